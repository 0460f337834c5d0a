"""A table's cells by field, as values. Every error names its row and column."""

from collections.abc import Callable, Collection
from typing import Any, Final, TypeVar

from processor.common.errors import FdrstreamError
from processor.common.text import counted, quoted
from processor.history.columns.control_arm import shows_a_control
from processor.history.columns.header_names import FINISH_FIELDS, NAME, label_name, match_columns, plain, turns_off_ids
from processor.history.columns.measures import find_measures
from processor.history.columns.numbers import decimal_mark, is_missing, is_null, parse_count, parse_list, parse_number
from processor.history.columns.report_rows import without_furniture
from processor.history.columns.suggestions import likely_columns, likely_flags
from processor.history.columns.table import Table, TableRow
from processor.history.read_options import BadCell, ReadOptions

T = TypeVar("T")
_PROBABILITIES: Final = ("local_fdr", "prior_null", "rate")
_WHOLE: Final = ("lag", "batch_size", "deadline", "max_samples", "decision_times", "count", "conversions")
_ROWS_SHOWING_THE_DECIMAL_MARK: Final = 2000
_ROWS_SHOWING_A_COLUMN: Final = 100
_PANDAS_INDEX: Final = ("", "unnamed0", "indexlevel0")


def required(cell: str) -> str:
    if is_null(cell):
        raise BadCell("is empty; fill it in")
    return cell


class Cells:
    """`columns` gives each field's place in a row, and `measures` those of each arm's own numbers."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.header = table.header
        self.columns = match_columns(table.header, options)
        self._options = options
        self._labels = {label: place for place, cell in enumerate(table.header) if (label := label_name(cell))}
        self._take_row_names(table.rows)
        has_arm_rows = shows_a_control(table.rows[:_ROWS_SHOWING_A_COLUMN], self.columns, options)
        self.measures = find_measures(table.header, options, has_arm_rows=has_arm_rows)
        numeric = {place for field, place in self.columns.items() if field in FINISH_FIELDS and field != "support"}
        numeric |= {place for measure in self.measures for place in measure.places.values()}
        dates = {self.columns[field] for field in ("started_at", "finished_at") if field in self.columns}
        self.rows = without_furniture(table.rows, self.columns, numeric=numeric | dates, warn=options.warn)
        if not self.rows:
            raise FdrstreamError("there are no rows of experiments under the header")
        self._sample = [row.cells for row in self.rows[:_ROWS_SHOWING_A_COLUMN]]
        self._decimal_mark = options.decimal or self._find_decimal_mark(numeric, table.delimiter)

    def _take_row_names(self, rows: list[TableRow]) -> None:
        """R and pandas write them under an empty header. Mere numbers say no more than the rows' own."""
        if NAME in self.columns or turns_off_ids(self._options):
            return
        for place, cell in enumerate(self.header):
            is_index = plain(cell) in _PANDAS_INDEX and (place == 0 or plain(cell))
            if is_index and not all(row.cells[place].isdigit() or not row.cells[place] for row in rows):
                self.columns[NAME] = place

    def _find_decimal_mark(self, numeric: Collection[int], delimiter: str | None) -> str | None:
        rows = self.rows[:_ROWS_SHOWING_THE_DECIMAL_MARK]
        shown = decimal_mark(row.cells[place] for row in rows for place in numeric)
        return shown or ("." if delimiter in (None, ",") else None)

    def likely(self, field: str) -> list[int]:
        """The columns that no field has, and that could hold this one."""
        taken = {*self.columns.values(), *(place for each in self.measures for place in each.places.values())}
        return likely_columns(field, self.header, self._sample, used=taken)

    def report_use(self, used: dict[str, int], advice: str = "") -> None:
        """`used` gives the place of each column that is read, by what it is read as."""
        uses = (f"{quoted(self.header[place] or '(row names)')} as {field}" for field, place in used.items())
        self._options.note(f"Columns: {', '.join(uses)}.")
        places = {*used.values(), *self._labels.values()}
        if ignored := [quoted(cell) for place, cell in enumerate(self.header) if cell and place not in places]:
            wanted = ("started_at", "finished_at", "effect") if "p_value" in used else ("started_at", "finished_at")
            flags = likely_flags(self.header, self._sample, found=used, used=places)
            remedy = " ".join(flag for field, flag in flags.items() if field in wanted)
            hint = "; ".join(filter(None, (remedy and f"to read the likely ones, pass {remedy}", advice)))
            self._options.warn(
                f"ignoring {counted(len(ignored), 'column')}: {', '.join(ignored[:10])} ({hint or 'see --column'})"
            )

    def was_chosen(self, field: str) -> bool:
        """Whether the user named the field's column."""
        chosen = map(plain, self._options.columns.values())
        return field in self.columns and plain(self.header[self.columns[field]]) in chosen

    @property
    def label_names(self) -> Collection[str]:
        return self._labels.keys()

    def labels_of(self, row: TableRow) -> dict[str, str]:
        return {label: row.cells[place] for label, place in self._labels.items() if not is_null(row.cells[place])}

    def header_of(self, field: str) -> str:
        return quoted(self.header[self.columns[field]])

    def text_of(self, row: TableRow, field: str) -> str:
        return row.cells[self.columns[field]]

    def texts(self, field: str) -> list[str]:
        """For each row, and empty where there is no such column."""
        return self.parsed(field, lambda cell: "" if is_null(cell) else cell) or [""] * len(self.rows)

    def error(self, row: TableRow, field: str, problem: str) -> FdrstreamError:
        return self._error_at(row, self.columns[field], problem)

    def _error_at(self, row: TableRow, place: int, problem: str) -> FdrstreamError:
        return FdrstreamError(
            f"row {row.number}, column {quoted(self.header[place])}: {quoted(row.cells[place])} {problem}"
        )

    def parsed(self, field: str, parse: Callable[[str], T], place: int | None = None) -> list[T]:
        """A value for each row, or none at all if the table has no such column."""
        place = self.columns.get(field) if place is None else place
        if place is None:
            return []
        known: dict[str, T] = {}  # Dates and counts repeat, and are slow to read.
        for row in self.rows:
            cell = row.cells[place]
            if cell not in known:
                try:
                    known[cell] = parse(cell)
                except BadCell as error:
                    raise self._error_at(row, place, problem=str(error)) from None
        return [known[row.cells[place]] for row in self.rows]

    def values(self, field: str, place: int | None = None) -> list[Any]:
        """As the field's own type, with None for a cell that is missing. p_values.py reads the p-values."""

        def parse(cell: str) -> object:
            if field == "batch":
                return None if is_null(cell) or plain(cell) == "na" else cell
            if is_missing(cell):
                return None
            if field == "support":
                return parse_list(cell)
            if field in _WHOLE:
                return parse_count(cell, self._decimal_mark)
            return parse_number(cell, self._decimal_mark, at_most_one=field in _PROBABILITIES)

        return self.parsed(field, parse, place)
