"""The order of a history's events."""

from collections import defaultdict
from collections.abc import Iterable
from hashlib import blake2b
from math import inf

from processor.common.errors import FdrstreamError
from processor.history.columns.cells import Cells
from processor.history.experiments.grouping import TableExperiment
from processor.history.order.interleave import by_time, interleave
from processor.history.read_options import ReadOptions

Step = tuple[int, bool]  # An experiment's place in the list, and whether it is ending.


def shuffled(experiments: list[TableExperiment], cells: Cells, seed: int) -> list[TableExperiment]:
    """By name, so that neither the file's order nor its later growth changes the order of any two."""
    for field in ("lag", "decision_times", "deadline"):
        if field in cells.columns:
            remedy = f"pass --keep-order instead, or add --column {field}="
            raise FdrstreamError(
                f"the column {cells.header_of(field)} counts rows, so --shuffle would change it; {remedy}"
            )
    return sorted(experiments, key=lambda each: blake2b(repr((seed, each.stream, each.id)).encode()).digest())


def order_of(experiments: list[TableExperiment], cells: Cells, options: ReadOptions) -> list[Step]:
    """A test that is still running has a start alone."""
    if "finished_at" in cells.columns:
        options.note("Tests start and end in the order of their dates.")
        ends = [inf if each.end is None else each.end for each in experiments]
        steps: Iterable[Step] = by_time([each.start or 0 for each in experiments], ends)
    else:
        order = "the file's order" if options.shuffle is None else f"an order drawn with seed {options.shuffle}"
        order = "the order of their dates" if "started_at" in cells.columns else order
        options.note(f"Tests start in {order}. The file has no end times, so it cannot show how they overlapped.")
        steps = _by_starts(experiments, cells)
    return [(place, ending) for place, ending in steps if not ending or experiments[place].state != "running"]


def _by_starts(experiments: list[TableExperiment], cells: Cells) -> Iterable[Step]:
    """Without end times, a test finishes right after some start: by default its own."""
    places = sorted(range(len(experiments)), key=lambda place: experiments[place].start or 0)
    in_turn = [experiments[place] for place in places]
    if decision_times := cells.values("decision_times"):
        finish_after = _at_decision_times(in_turn, decision_times, cells)
    elif batches := cells.values("batch"):
        finish_after = _with_their_batches(in_turn, batches)
    else:
        finish_after = list(range(len(places)))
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
