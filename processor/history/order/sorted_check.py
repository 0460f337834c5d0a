"""Notices a table that is sorted by its results, which voids the guarantee: early discoveries pay for the rest."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Final

from processor.common.errors import FdrstreamError
from processor.history.experiments.grouping import TableExperiment
from processor.history.experiments.result_source import SortKey
from processor.history.read_options import ReadOptions

LEAST_DISTINCT: Final = 8  # By chance, so many are sorted once in 20,160 times.
# So among thousands of days or streams one is. It counts only if it is long, or if enough others are sorted too.
_SURELY_NO_CHANCE: Final = 12
_LEAST_SHARE_OF_RUNS: Final = 0.01


def _distinct_if_sorted(values: Iterable[float | None]) -> int:
    """0 if they are not. It stops at the first value that shows so, since one can be costly to work out."""
    directions: set[bool] = set()
    distinct = 0
    previous = None
    for value in values:
        if value is not None and value != previous:
            distinct += 1
            if previous is not None:
                directions.add(value > previous)
            if len(directions) > 1:
                return 0
            previous = value
    return distinct


def _runs(in_turn: list[TableExperiment]) -> list[list[TableExperiment]]:
    """The tests of each stream that start at one time, those of each stream, and all."""
    tied: defaultdict[tuple[str, int | None], list[TableExperiment]] = defaultdict(list)
    by_stream: defaultdict[str, list[TableExperiment]] = defaultdict(list)
    for each in in_turn:
        tied[each.stream, each.start].append(each)
        by_stream[each.stream].append(each)
    return [run for run in (*tied.values(), *by_stream.values(), in_turn) if len(run) >= LEAST_DISTINCT]


def _sorted_run(runs: list[list[TableExperiment]], result: SortKey) -> list[TableExperiment] | None:
    lengths = [_distinct_if_sorted(map(result, run)) for run in runs]
    are_many = sum(length >= LEAST_DISTINCT for length in lengths) >= _LEAST_SHARE_OF_RUNS * len(runs)
    least = LEAST_DISTINCT if are_many else _SURELY_NO_CHANCE
    return next((run for run, length in zip(runs, lengths, strict=True) if length >= least), None)


def check_order(in_turn: list[TableExperiment], results: Mapping[str, SortKey], options: ReadOptions) -> None:
    """`results` has each thing by which the table could be sorted, under its name."""
    if options.keep_order or options.shuffle is not None:
        return
    runs = _runs(in_turn)
    for name, result in results.items():
        if run := _sorted_run(runs, result):
            where = f"from row {run[0].row_number} on, the tests would run in the order of their {name}"
            remedy = "if that was their real order, pass --keep-order"
            if len({each.start for each in run}) < len(run):
                remedy += "; otherwise give each its start time, or pass --shuffle 1 for a random order"
            if name != "effects":  # Sizes say little without their standard errors.
                raise FdrstreamError(f"{where}, which gives discoveries that no guarantee covers; {remedy}")
            options.warn(f"{where}; {remedy}")
