"""Which rows make one experiment, and what it is called."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from processor.common.text import quoted
from processor.history.columns.arm_names import controls_in
from processor.history.columns.cells import Cells, required
from processor.history.columns.header_names import NAME, column_flag, turns_off
from processor.history.columns.numbers import is_missing, is_null
from processor.history.columns.spelling import two_spellings
from processor.history.columns.stream_spelling import SpellingWatch
from processor.history.experiments.repeated_rows import check_rows_are_experiments
from processor.history.read_options import ReadOptions


class TableExperiment(Struct, gc=False):
    stream: str
    id: str
    places: list[int]  # Of its rows in the table.
    row_number: int  # Of the first of them.
    start: int | None = None
    end: int | None = None
    state: Literal["ended", "running", "cancelled"] = "ended"
    last_totals_at: int | None = None  # The date of its latest running totals.
    is_said_to_have_ended: bool = False  # By a date or a status, and not only for want of either.


def rows_of(experiments: Iterable[TableExperiment]) -> Iterable[int]:
    return (each.row_number for each in experiments)


def find_experiments(cells: Cells, name: str, options: ReadOptions) -> list[TableExperiment]:
    """`name` is the file's, for a table with no ids."""
    streams = cells.parsed("stream", required) or [options.stream] * len(cells.rows)
    watch = SpellingWatch(options.warn)
    for stream in dict.fromkeys(streams):
        watch.see(stream)
    _promote_names(cells, streams, options)
    ids = cells.parsed("experiment_id", required) or _made_up_ids(cells, streams, name, options)
    if cells.columns.keys() & {"variant", "metric"} and (both := two_spellings(dict.fromkeys(ids))):
        options.warn(f"{quoted(both[0])} and {quoted(both[1])} are two experiments; if they are one, spell them alike")
    experiments: dict[tuple[str, str], TableExperiment] = {}
    for place, key in enumerate(zip(streams, ids, strict=True)):
        if experiment := experiments.get(key):
            experiment.places.append(place)
        else:
            experiments[key] = TableExperiment(
                stream=key[0], id=key[1], places=[place], row_number=cells.rows[place].number
            )
    return list(experiments.values())


def tells_rows_apart(cells: Cells, *others: list[str]) -> bool:
    keys = zip(cells.texts("variant"), cells.texts("metric"), *others, strict=True)
    return len(set(keys)) == len(cells.rows)


def _promote_names(cells: Cells, streams: list[str], options: ReadOptions) -> None:
    if NAME not in cells.columns:
        return
    place = cells.columns.pop(NAME)
    if "experiment_id" in cells.columns:
        return
    names = [row.cells[place] for row in cells.rows]
    has_parts = "variant" in cells.columns and "p_value" not in cells.columns
    is_wide = any(each.arm for each in cells.measures)  # Then a name that repeats is one test's, on several rows.
    if (
        has_parts
        or options.has_periods
        or (is_wide and not any(map(is_null, names)))
        or (not any(map(is_null, names)) and tells_rows_apart(cells, streams, names))
    ):
        cells.columns["experiment_id"] = place
    else:
        header = cells.header[place]
        flag = column_flag("experiment_id", header or "HEADER")
        options.warn(f"{quoted(header)} has repeated or empty names, so the rows are numbered; to use it, pass {flag}")


def _made_up_ids(cells: Cells, streams: list[str], name: str, options: ReadOptions) -> list[str]:
    has_counts = "variant" in cells.columns and any(each.arm is None for each in cells.measures)
    has_only_counts = has_counts and "p_value" not in cells.columns
    has_control = bool(controls_in(cells.rows, cells.columns, options))
    has_arm_rows = has_only_counts or (has_control and (has_counts or _has_rows_without_results(cells)))
    is_one = options.rows != "totals" or (has_arm_rows and (has_only_counts or tells_rows_apart(cells, streams)))
    if not turns_off("experiment_id", options):
        if is_one:
            options.warn(
                f"no column has ids, so the table is one experiment, {quoted(name)}; a column experiment names it"
            )
            return [name] * len(cells.rows)
        check_rows_are_experiments(cells)
    return [f"{name}-{number}" for number in range(1, len(cells.rows) + 1)]


def _has_rows_without_results(cells: Cells) -> bool:
    """As a control's are, in a table of comparisons with it."""
    return "p_value" in cells.columns and any(is_missing(cells.text_of(row, "p_value")) for row in cells.rows)
