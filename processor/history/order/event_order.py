"""The order of a history's events."""

from collections import defaultdict
from collections.abc import Iterable
from hashlib import blake2b
from itertools import product
from math import inf
from typing import Final

from processor.common.errors import FdrstreamError
from processor.history.columns.cells import Cells
from processor.history.experiments.grouping import TableExperiment
from processor.history.experiments.result_source import TableLook
from processor.history.order.interleave import by_time, interleave
from processor.history.read_options import ReadOptions

START: Final = 0
END: Final = -1
Step = tuple[int, int]  # An experiment's place in the list, and `START`, `END` or the number of a look, from 1.


def shuffled(experiments: list[TableExperiment], cells: Cells, seed: int) -> list[TableExperiment]:
    """By name, so that neither the file's order nor its later growth changes the order of any two."""
    for field in ("lag", "decision_times", "deadline"):
        if field in cells.columns:
            remedy = f"pass --keep-order instead, or add --column {field}="
            raise FdrstreamError(
                f"the column {cells.header_of(field)} counts rows, so --shuffle would change it; {remedy}"
            )
    return sorted(experiments, key=lambda each: blake2b(repr((seed, each.stream, each.id)).encode()).digest())


def order_of(
    experiments: list[TableExperiment], looks: list[list[TableLook]], cells: Cells, options: ReadOptions
) -> list[Step]:
    """`looks` has each experiment's. A test that is still running has no end."""
    if any(each.last_totals_at is not None for each in experiments):
        options.note("Tests start, are looked at and end in the order of their dates.")
        steps = _with_dated_looks(experiments, looks)
    else:
        steps = _with_looks_at_ends(_starts_and_ends(experiments, cells, options), experiments, looks)
    endless = {(place, END) for place, each in enumerate(experiments) if each.state == "running"}
    return [step for step in steps if step not in endless] if endless else steps


def _starts_and_ends(
    experiments: list[TableExperiment], cells: Cells, options: ReadOptions
) -> Iterable[tuple[int, bool]]:
    if "finished_at" in cells.columns:
        options.note("Tests start and end in the order of their dates.")
        ends = [inf if each.end is None else each.end for each in experiments]
        return by_time([each.start or 0 for each in experiments], ends)
    order = "the file's order" if options.shuffle is None else f"an order drawn with seed {options.shuffle}"
    order = "the order of their dates" if experiments[0].start is not None else order
    options.note(f"Tests start in {order}. The file has no end times, so it cannot show how they overlapped.")
    return _by_starts(experiments, cells)


def _with_looks_at_ends(
    steps: Iterable[tuple[int, bool]], experiments: list[TableExperiment], looks: list[list[TableLook]]
) -> list[Step]:
    """A running test's come after every start, since nothing shows that they came earlier."""
    ordered: list[Step] = []
    last: list[Step] = []
    for place, is_ending in steps:
        if is_ending and looks[place]:
            own = ((place, number) for number in range(1, len(looks[place]) + 1))
            (last if experiments[place].state == "running" else ordered).extend(own)
        ordered.append((place, END if is_ending else START))
    return ordered + last


def time_of(look: TableLook, experiment: TableExperiment) -> int | None:
    """A day's totals are dated at its midnight, which can be before the start."""
    if look.time is None:
        return None
    return int(min(max(look.time, experiment.start or look.time), inf if experiment.end is None else experiment.end))


def _with_dated_looks(experiments: list[TableExperiment], looks: list[list[TableLook]]) -> list[Step]:
    """At an equal time, starts come first, then looks, then ends. With no end date, a test ends at its last totals."""
    moments: list[tuple[int, int, int, int]] = []
    for place, (experiment, own) in enumerate(zip(experiments, looks, strict=True)):
        times = [experiment.start or 0, *(time_of(look, experiment) or 0 for look in own)]
        moments += [(time, min(stage, 1), place, stage) for stage, time in enumerate(times)]
        end = max(times[-1], experiment.last_totals_at or 0) if experiment.end is None else experiment.end
        moments.append((end, 2, place, END))
    return [(place, stage) for _, _, place, stage in sorted(moments)]


def _by_starts(experiments: list[TableExperiment], cells: Cells) -> Iterable[tuple[int, bool]]:
    """Without end times, a test finishes right after some start: by default its own."""
    places = sorted(range(len(experiments)), key=lambda place: experiments[place].start or 0)
    in_turn = [experiments[place] for place in places]
    if decision_times := cells.values("decision_times"):
        finish_after = _at_decision_times(in_turn, decision_times, cells)
    elif batches := cells.values("batch"):
        finish_after = _with_their_batches(in_turn, batches)
    else:
        return product(places, (False, True))
    return ((places[turn], ending) for turn, ending in interleave(finish_after))


def _at_decision_times(in_turn: list[TableExperiment], decision_times: list[int | None], cells: Cells) -> list[int]:
    """A decision time counts the starts in the test's own stream."""
    turns_by_stream: defaultdict[str, list[int]] = defaultdict(list)
    for turn, experiment in enumerate(in_turn):
        turns_by_stream[experiment.stream].append(turn)
    finish_after = [0] * len(in_turn)
    for turns in turns_by_stream.values():
        for index, turn in enumerate(turns, 1):
            place = in_turn[turn].places[0]
            last = decision_times[place]
            if last is None or last < index:
                problem = f"must be at least {index}, the test's own place in its stream"
                raise cells.error(cells.rows[place], field="decision_times", problem=problem)
            finish_after[turn] = turns[min(last, len(turns)) - 1]
    return finish_after


def _with_their_batches(in_turn: list[TableExperiment], batches: list[str | None]) -> list[int]:
    keys = [(each.stream, batches[each.places[0]]) for each in in_turn]
    last_turn = {key: turn for turn, key in enumerate(keys)}
    return [last_turn[key] if key[1] else turn for turn, key in enumerate(keys)]
