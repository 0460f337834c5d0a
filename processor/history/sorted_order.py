"""Notices a table that is sorted by its results, which voids the guarantee: early discoveries pay for the rest."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Final

from processor.errors import FdrstreamError
from processor.history.experiments import Experiment
from processor.history.options import ReadOptions

LEAST_DISTINCT: Final = 8  # By chance, so many are sorted once in 20,160 times.

Result = Callable[[Experiment], float | None]


def _is_sorted(values: Iterable[float | None]) -> bool:
    """It stops at the first value that shows otherwise, since one can be costly to work out."""
    directions: set[bool] = set()
    distinct = 0
    previous = None
    for value in values:
        if value is not None and value != previous:
            distinct += 1
            if previous is not None:
                directions.add(value > previous)
            if len(directions) > 1:
                return False
            previous = value
    return distinct >= LEAST_DISTINCT


def _runs(in_turn: list[Experiment]) -> Iterator[list[Experiment]]:
    """The tests of each stream that start at one time, those of each stream, and all."""
    tied: defaultdict[tuple[str, int | None], list[Experiment]] = defaultdict(list)
    by_stream: defaultdict[str, list[Experiment]] = defaultdict(list)
    for each in in_turn:
        tied[each.stream, each.start].append(each)
        by_stream[each.stream].append(each)
    yield from (run for run in (*tied.values(), *by_stream.values(), in_turn) if len(run) >= LEAST_DISTINCT)


def check_order(in_turn: list[Experiment], results: Mapping[str, Result], options: ReadOptions) -> None:
    """`results` has each thing by which the table could be sorted, under its name."""
    if options.keep_order or options.shuffle is not None:
        return None
    for run in _runs(in_turn):
        for name, result in results.items():
            if not _is_sorted(map(result, run)):
                continue
            where = f"from row {run[0].row_number} on, the tests would run in the order of their {name}"
            remedy = "if that was their real order, pass --keep-order"
            if len({each.start for each in run}) < len(run):
                remedy += "; otherwise give each its start time, or pass --shuffle 1 for a random order"
            if name == "effects":  # Sizes say little without their standard errors.
                return options.warn(f"{where}; {remedy}")
            raise FdrstreamError(f"{where}, which gives discoveries that no guarantee covers; {remedy}")
    return None
