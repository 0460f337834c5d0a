"""Which day or other period each row is for, under `--rows daily` and `--rows cumulative`."""

import re
from typing import Final, NamedTuple

from processor.common.errors import FdrstreamError
from processor.history.columns.cells import Cells
from processor.history.columns.dates import DateReader
from processor.history.columns.numbers import is_missing
from processor.history.experiments.grouping import TableExperiment
from processor.history.read_options import ReadOptions

_LIKE_A_DATE: Final = re.compile(r"\d+([-/.])\d+\1\d+")


class Period(NamedTuple):
    """They sort in their order. One such as "week 3" has no time."""

    order: tuple[int, ...]
    time: int | None


def _dated(cells: Cells, texts: dict[str, None], options: ReadOptions) -> list[Period | None]:
    dates = DateReader(texts, options)
    times = cells.parsed("period", lambda cell: None if is_missing(cell) else dates.milliseconds(cell))
    return [None if time is None else Period(order=(time,), time=time) for time in times]


def _numbered(cells: Cells, texts: dict[str, None]) -> list[Period | None]:
    """By the numbers in them, and else by the file's order."""
    periods = {
        text: Period(order=(*map(int, re.findall(r"\d{1,18}", text)), place), time=None)
        for place, text in enumerate(texts)
    }
    return cells.parsed("period", periods.get)


def read_periods(cells: Cells, experiments: list[TableExperiment], options: ReadOptions) -> list[Period | None]:
    """For each row, or none at all where no column has them."""
    if not (options.has_periods and "period" in cells.columns):
        return []
    texts = dict.fromkeys(text for row in cells.rows if not is_missing(text := cells.text_of(row, "period")))
    try:
        return _dated(cells, texts, options)
    except FdrstreamError:
        # One test's total is the same in any order.
        order_matters = options.rows == "cumulative" or len(experiments) > 1
        if options.date_format or (order_matters and any(map(_LIKE_A_DATE.match, texts))):
            raise
        return _numbered(cells, texts)


def latest_rows(experiment: TableExperiment, periods: list[Period | None]) -> list[int]:
    """The places of the rows that say how it stands now."""
    latest = max(filter(None, (periods[place] for place in experiment.places)), default=None) if periods else None
    return [place for place in experiment.places if periods[place] == latest] if latest else experiment.places


def start_with_first_periods(experiments: list[TableExperiment], periods: list[Period | None]) -> None:
    """A test with no users yet starts last."""
    times = [period and period.time for period in periods]
    last = max(filter(None, times), default=None)
    for each in experiments if last else ():
        each.start = min(filter(None, (times[place] for place in each.places)), default=last)
