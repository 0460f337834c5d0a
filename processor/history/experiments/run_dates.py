"""When each experiment began and ended, and whether it has."""

import time
from typing import Final, cast

from processor.common.errors import FdrstreamError
from processor.common.text import counted, quoted
from processor.history.columns.cells import Cells
from processor.history.columns.dates import DateReader
from processor.history.columns.header_names import STATISTICS
from processor.history.columns.numbers import is_missing
from processor.history.columns.spelling import plain
from processor.history.columns.statuses import state_of
from processor.history.experiments.grouping import TableExperiment, rows_of
from processor.history.experiments.periods import Period, latest_rows, start_with_first_periods
from processor.history.read_options import ReadOptions, listed

_NO_DATE_YET: Final = frozenset({"present", "current", "now", "tbd", "tba", "pending"})
_DAY: Final = 86_400_000


def with_spans(
    experiments: list[TableExperiment], cells: Cells, periods: list[Period | None], options: ReadOptions
) -> list[TableExperiment]:
    """Fills in each one's times and state, and leaves out those that have not started."""
    _check_columns(cells)
    if not periods and cells.columns.keys().isdisjoint(("started_at", "status")):
        return experiments
    places = [cells.columns[field] for field in ("started_at", "finished_at") if field in cells.columns]
    dates = DateReader(dict.fromkeys(row.cells[place] for row in cells.rows for place in places), options)
    starts, ends = (
        cells.parsed(field, lambda cell: None if _is_no_date(cell) else dates.milliseconds(cell))
        for field in ("started_at", "finished_at")
    )
    statuses = cells.parsed("status", state_of)
    if starts and ends:
        _end_days_late(starts, ends, cells, dates)
    if not ends:
        _point_out_unknown_statuses(cells, statuses, options)
    now = time.time() * 1000
    started = []
    not_started = []
    for experiment in experiments:
        latest = latest_rows(experiment, periods)
        stated = {statuses[place] for place in latest} if statuses else set()
        if starts:
            _take_times(experiment, starts, ends, cells, latest=latest)
        if stated == {"not started"} or (starts and _is_yet_to_start(experiment, cells, now)):
            not_started.append(experiment)
            continue
        started.append(experiment)
        is_open = bool(ends) and (experiment.end > now if experiment.end is not None else "ended" not in stated)
        if stated == {"cancelled"}:
            experiment.state = "cancelled"
        elif "running" in stated or is_open:
            experiment.state = "running"
        if experiment.end is not None and experiment.end > now:
            experiment.end = None
        if options.rows == "cumulative" and periods and (period := periods[latest[0]]):
            experiment.last_totals_at = period.time
        has_status = bool(statuses) and not all(is_missing(cells.text_of(cells.rows[n], "status")) for n in latest)
        experiment.is_said_to_have_ended = experiment.state == "ended" and (has_status or bool(ends))
    if periods and not starts:
        start_with_first_periods(started, periods)
    if not_started:
        tests = counted(len(not_started), "test")
        options.warn(f"{listed(rows_of(not_started))}: {tests} not started yet, by status or by date, and left out")
    return started


def _is_no_date(cell: str) -> bool:
    return is_missing(cell) or plain(cell) in _NO_DATE_YET or state_of(cell) == "running"


def _end_days_late(starts: list[int | None], ends: list[int | None], cells: Cells, dates: DateReader) -> None:
    """An end with no time, on the day of the start, is that day's end."""
    for place, (start, end) in enumerate(zip(starts, ends, strict=True)):
        is_that_day = start is not None and end is not None and 0 < start - end < _DAY
        if end is not None and is_that_day and dates.is_a_whole_day(cells.text_of(cells.rows[place], "finished_at")):
            ends[place] = end + _DAY - 1


def _point_out_unknown_statuses(cells: Cells, statuses: list[str | None], options: ReadOptions) -> None:
    rows = [cells.rows[place] for place, status in enumerate(statuses) if status is None]
    if unknown := [row for row in rows if not is_missing(cells.text_of(row, "status"))]:
        options.warn(
            f"{listed(row.number for row in unknown)}: a status such as {quoted(cells.text_of(unknown[0], 'status'))} "
            "is not known, and is taken as ended; if a test is still running, give it the status running"
        )


def _take_times(
    experiment: TableExperiment, starts: list[int | None], ends: list[int | None], cells: Cells, latest: list[int]
) -> None:
    """Variants can join and leave at different times. A row with no end keeps the whole experiment open."""
    places = experiment.places
    for place in places if ends else ():
        start = starts[place]
        end = ends[place]
        if start is not None and end is not None and end < start:
            began = quoted(cells.text_of(cells.rows[place], "started_at"))
            problem = f"is before the start, {began}; correct it, or check --date-format"
            raise cells.error(cells.rows[place], field="finished_at", problem=problem)
    known_starts = [start for place in places if (start := starts[place]) is not None]
    experiment.start = min(known_starts) if known_starts else None
    dated = [ends[place] for place in latest if starts[place] is not None] if ends else []
    if dated and None not in dated:
        experiment.end = max(cast(list[int], dated))


def _is_yet_to_start(experiment: TableExperiment, cells: Cells, now: float) -> bool:
    if experiment.start is not None:
        return experiment.start > now
    results = [cells.columns[field] for field in STATISTICS if field in cells.columns]
    results += [measure.places["count"] for measure in cells.measures]
    row = cells.rows[experiment.places[0]]
    if not all(is_missing(row.cells[place]) for place in results):
        raise cells.error(row, field="started_at", problem="is empty, though the test has a result; fill it in")
    return True


def _check_columns(cells: Cells) -> None:
    if "finished_at" not in cells.columns:
        return
    if "started_at" not in cells.columns:
        remedy = "name them with --column started_at=HEADER, or leave the ends out with --column finished_at="
        raise FdrstreamError(f"the history has end times but no start times; {remedy}")
    if "decision_times" in cells.columns:
        raise FdrstreamError("the history has both end times and decision.times; drop one, as in --column finished_at=")
