"""What to do where several rows could be one experiment's periods or segments, or its users."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Final

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.cells import Cells
from processor.history.columns.header_advice import PER_USER
from processor.history.columns.header_names import STATISTICS, column_flag, field_of
from processor.history.columns.table import TableRow
from processor.history.read_options import ReadOptions

_ROWS_SHOWING_GROWTH: Final = 4
_PERIODS: Final = "if each user is in only one row, pass --rows daily to total them"
_RUNNING_TOTALS: Final = "if they are running totals, pass --rows cumulative"


def never_falls(counts: Sequence[int]) -> bool:
    """In one direction or the other, since an export can have the latest row first."""
    steps = {later > earlier for earlier, later in pairwise(counts) if later != earlier}
    return len(steps) == 1


def period_place(cells: Cells) -> int | None:
    """The column that `--rows` would take for the periods."""
    return next((place for place, cell in enumerate(cells.header) if field_of(cell, rows="daily") == "period"), None)


def differing_text(cells: Cells, one: TableRow, other: TableRow) -> int | None:
    """A column with no meaning, whose words tell the two apart."""
    return next((n for n in cells.unused() if one.cells[n] != other.cells[n] and one.cells[n][:1].isalpha()), None)


def by_kind_of_row(counts: Sequence[int]) -> str:
    return f"{_RUNNING_TOTALS}; {_PERIODS}" if never_falls(counts) else _PERIODS


def check_rows_are_experiments(cells: Cells) -> None:
    """For counts with no ids. One test's days or segments, run as many tests, would each be a discovery."""
    rows = cells.rows
    if not cells.measures or len(rows) < 2:
        return
    if cells.measures[0].arm is None and cells.columns.keys().isdisjoint(STATISTICS):
        return  # Its rows are arms, and the next message asks for their column.
    counts = [count for count in cells.values("count", cells.measures[0].places["count"]) if count is not None]
    period = period_place(cells)
    place = period if period is not None and len({row.cells[period] for row in rows}) > 1 else None
    remedies = [by_kind_of_row(counts), "if each row is a test, pass --column experiment_id="]
    if place is None and "p_value" not in cells.columns:
        place = next((found for pair in pairwise(rows) if (found := differing_text(cells, *pair)) is not None), None)
        if place is not None:
            remedies = [f"if it names the tests, pass {column_flag('experiment_id', cells.header[place])}", _PERIODS]
    if place is not None:
        raise FdrstreamError(
            f"no column has ids, and the rows differ in {quoted(cells.header[place])}; {'; '.join(remedies)}"
        )
    has_ends = "finished_at" in cells.columns and len(set(cells.texts("started_at"))) > 1
    if len(counts) >= _ROWS_SHOWING_GROWTH and never_falls(counts) and len(set(counts)) == len(counts) and not has_ends:
        raise FdrstreamError(f"no column has ids, and the counts grow from row to row; {'; '.join(remedies)}")


def remedy_for_repeats(
    cells: Cells, one: TableRow, other: TableRow, counts: Sequence[int], options: ReadOptions
) -> str:
    """For two rows of one arm on one metric. `counts` are those of all such rows, in the file's order."""
    if "user" in cells.columns and options.rows == "totals":
        return PER_USER
    period = period_place(cells)
    if options.rows == "totals" and period is not None and one.cells[period] != other.cells[period]:
        in_turn = by_kind_of_row(counts) if len(counts) > 1 else _RUNNING_TOTALS
        return f"they differ in {quoted(cells.header[period])}; {in_turn}"
    remedies = []
    text = differing_text(cells, one, other)
    if text is not None:
        header = cells.header[text]
        free = [field for field in ("metric", "variant", "experiment_id") if field not in cells.columns]
        remedies += [
            f"if {quoted(header)} names the {field.removesuffix('_id')}, pass {column_flag(field, header)}"
            for field in free
        ]
    elif "experiment_id" not in cells.columns and options.has_periods:
        remedies.append("if they are two tests, add a column of ids")
    if options.rows == "totals" and counts and all(counts):
        remedies.append(_PERIODS if text is not None else by_kind_of_row(counts))
    if options.rows == "daily":
        remedies.append("if no user is in both, pass --column period= to add up every row")
    return "; ".join([*remedies, "or else keep one row" if remedies else "keep one row"])
