"""An experiment's phases as the poller sees them. Phases have no ids, and deleting one renumbers the later ones."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count
from math import inf
from typing import Final, Literal

from processor.connectors.growthbook import edits
from processor.connectors.growthbook.api_types import GrowthBookExperiment, time_in
from processor.connectors.growthbook.tags import max_count_in
from processor.connectors.platform import Edited, Listed, Started, Undecided

_PHASE: Final = ":phase-"

StartedPhases = Mapping[int, Started]  # One experiment's, by the number in their ids.


def _id_of(experiment: GrowthBookExperiment, number: int) -> str:
    return f"{experiment.id}{_PHASE}{number}" if number > 1 else experiment.id


def by_experiment(started: Mapping[str, Started]) -> Mapping[str, StartedPhases]:
    found: defaultdict[str, dict[int, Started]] = defaultdict(dict)
    for name, start in started.items():
        experiment_id, has_number, number = name.rpartition(_PHASE)
        if has_number and number.isdecimal():
            found[experiment_id][int(number)] = start
        else:
            found[name][1] = start
    return found


def _numbers_by_date(experiment: GrowthBookExperiment, started: StartedPhases) -> dict[int, int]:
    """By its place, each phase's number. An exact date goes first, since two phases can begin in one minute."""
    numbers: dict[int, int] = {}
    for is_alike in (lambda first, second: first == second, edits.in_one_minute):
        for place, phase in enumerate(experiment.phases):
            free = (number for number in sorted(started) if number not in numbers.values())
            alike = next((number for number in free if is_alike(started[number].started, phase.started)), None)
            if alike and place not in numbers:
                numbers[place] = alike
    return numbers


def _may_be_the_same(experiment: GrowthBookExperiment, place: int, start: Started) -> bool:
    """Otherwise moving a start date would earn a second level on the same users."""
    begins_after_its_end = start.ended is not None and (experiment.phases[place].started or 0) >= start.ended
    return not (begins_after_its_end or edits.has_another_seed(experiment, place, start.design))


def _numbers_of(experiment: GrowthBookExperiment, started: StartedPhases) -> list[int]:
    """A phase that was started keeps its number. No other ever gets that number."""
    known = _numbers_by_date(experiment, started)
    numbers: list[int] = []
    for place in range(len(experiment.phases)):
        previous = numbers[-1] if numbers else 0
        following = min((number for at, number in known.items() if at > place), default=inf)
        lost = (number for number in sorted(started) if previous < number < following and number not in known.values())
        moved = next((number for number in lost if _may_be_the_same(experiment, place, started[number])), None)
        unused = next(number for number in count(previous + 1) if number not in started and number not in numbers)
        numbers.append(known.get(place) or moved or unused)
    return numbers


def _problem(experiment: GrowthBookExperiment, place: int, state: str) -> Undecided | None:
    weights = experiment.weights(place)
    if experiment.archived and state == "running":
        return Undecided("it is archived, and was never stopped", "stop it, or take it out of the archive")
    if not experiment.settings.goals:
        return Undecided("it has no goal metric", "add one before you look at its results")
    if _was_reordered_later(experiment, place):
        cause = "a later phase has its variations in another order, so GrowthBook gives its results the wrong names"
        return Edited(cause, "delete this phase")
    if len(weights) < 2 or experiment.variations[0].variation_id not in weights:
        return Undecided("its split compares no variation with the control", "begin a phase that does")
    return None


def _was_reordered_later(experiment: GrowthBookExperiment, place: int) -> bool:
    own = [each.variation_id for each in experiment.phases[place].traffic_split]
    orders = (
        [each.variation_id for each in now] for now in (experiment.phases[-1].traffic_split, experiment.variations)
    )
    return place + 1 < len(experiment.phases) and any(order[: len(own)] != own for order in orders)


def _listed(experiment: GrowthBookExperiment, place: int, number: int, start: Started | None) -> Listed:
    phase = experiment.phases[place]
    later = experiment.phases[place + 1 :]
    ends = [time_in(phase.date_ended), *(each.started for each in later[:1])]
    state: Literal["running", "stopped", "unfinished"] = "stopped"
    if experiment.status == "running" and not later:
        state = "running"
    elif experiment.status == "stopped" and experiment.result_summary and experiment.result_summary.status == "dnf":
        state = "unfinished"
    edit = start and edits.edit_since(start, experiment, place)
    return Listed(
        id=_id_of(experiment, number),
        name=f"{experiment.name}, phase {number}" if number > 1 else experiment.name,
        stream=None,
        state=state,
        started=phase.started,
        ended=None if state == "running" else max(filter(None, ends), default=None),
        changed=time_in(experiment.date_updated) or 0,
        fingerprint=edits.fingerprint_of(experiment, place, edit),
        problem=edit or _problem(experiment, place, state),
        is_superseded=bool(later),
        # The tags of a past phase may have been set by one who knew its results.
        max_count=max_count_in(experiment.tags) if state == "running" else None,
    )


def phases_of(experiment: GrowthBookExperiment, started: StartedPhases, stream: str | None) -> list[Listed]:
    """In their order."""
    numbers = enumerate(_numbers_of(experiment, started))
    return [
        replace(_listed(experiment, place, number, started.get(number)), stream=stream) for place, number in numbers
    ]


def deleted_phases(experiment: GrowthBookExperiment, started: StartedPhases, listed: list[Listed]) -> Iterator[Listed]:
    changed = time_in(experiment.date_updated) or 0
    for number, start in started.items():
        if (name := _id_of(experiment, number)) not in {each.id for each in listed}:
            title = start.design.labels.get("name", name)
            yield Listed(
                name, title, stream=None, state="deleted", started=start.started, ended=changed, changed=changed
            )
