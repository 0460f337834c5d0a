"""A table's cells by field, as values. Every error names its row and column."""

from collections.abc import Callable
from typing import Any, Final, TypeVar

from processor.errors import FdrstreamError
from processor.history.columns import FINISH_FIELDS, label_name, match_columns
from processor.history.numbers import decimal_mark, is_missing, parse_list, parse_number
from processor.history.options import BadCell, ReadOptions
from processor.history.table import Row, Table
from processor.text import counted, quoted

T = TypeVar("T")
_PROBABILITIES: Final = ("p_value", "local_fdr", "prior_null")
_WHOLE: Final = ("lag", "batch_size", "deadline", "max_samples", "decision_times")
_ROWS_SHOWING_THE_DECIMAL_MARK: Final = 2000


def required(cell: str) -> str:
    if not cell:
        raise BadCell("is empty; fill it in")
    return cell


class Cells:
    """`columns` gives each field's place in a row."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.rows = table.rows
        self.columns = match_columns(table.header, table.header_number, options)
        self._header = table.header
        self._labels = {label: place for place, cell in enumerate(table.header) if (label := label_name(cell))}
        used = {*self.columns.values(), *self._labels.values()}
        if ignored := [quoted(cell) for place, cell in enumerate(table.header) if cell and place not in used]:
            options.warn(f"ignoring {counted(len(ignored), 'column')}: {', '.join(ignored[:10])} (see --column)")
        if not table.rows:
            raise FdrstreamError(f"there are no rows under the header in row {table.header_number}")
        self._decimal_mark = options.decimal or self._find_decimal_mark(table.delimiter)

    def _find_decimal_mark(self, delimiter: str | None) -> str | None:
        numeric = [place for field, place in self.columns.items() if field in FINISH_FIELDS and field != "support"]
        rows = self.rows[:_ROWS_SHOWING_THE_DECIMAL_MARK]
        shown = decimal_mark(row.cells[place] for row in rows for place in numeric)
        return shown or ("." if delimiter in (None, ",") else None)

    @property
    def has_labels(self) -> bool:
        return bool(self._labels)

    def labels_of(self, row: Row) -> dict[str, str]:
        return {label: row.cells[place] for label, place in self._labels.items() if row.cells[place]}

    def header_of(self, field: str) -> str:
        return quoted(self._header[self.columns[field]])

    def text_of(self, row: Row, field: str) -> str:
        return row.cells[self.columns[field]]

    def error(self, row: Row, field: str, problem: str) -> FdrstreamError:
        cell = quoted(self.text_of(row, field))
        return FdrstreamError(f"row {row.number}, column {self.header_of(field)}: {cell} {problem}")

    def parsed(self, field: str, parse: Callable[[str], T]) -> list[T]:
        """A value for each row, or none at all if the table has no such column."""
        if field not in self.columns:
            return []
        place = self.columns[field]
        values = []
        for row in self.rows:
            try:
                values.append(parse(row.cells[place]))
            except BadCell as error:
                raise self.error(row, field, problem=str(error)) from None
        return values

    def values(self, field: str) -> list[Any]:
        """As the field's own type, with None for a cell that is missing."""

        def parse(cell: str) -> object:
            if is_missing(cell):
                return None
            if field == "batch":
                return cell
            if field == "support":
                return parse_list(cell)
            number = parse_number(cell, self._decimal_mark, at_most_one=field in _PROBABILITIES)
            if field not in _WHOLE:
                return number
            if not number.is_integer():
                raise BadCell("is not a whole number")
            return int(number)

        return self.parsed(field, parse)
