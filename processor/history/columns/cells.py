"""A table's cells by field, as values. Every error names its row and column."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, Final, TypeVar

from processor.common.errors import FdrstreamError
from processor.common.text import counted, quoted
from processor.history.columns.arm_names import is_never_an_arm
from processor.history.columns.header_names import FINISH_FIELDS
from processor.history.columns.layout import ROWS_SHOWING_A_COLUMN, Layout
from processor.history.columns.numbers import decimal_mark, is_missing, is_null, parse_count, parse_list, parse_number
from processor.history.columns.report_rows import without_furniture
from processor.history.columns.spelling import plain
from processor.history.columns.suggestions import likely_columns, likely_flags
from processor.history.columns.table import ROWS_BEFORE_STREAMING, Table, TableRow
from processor.history.columns.units import sign_of, with_sign
from processor.history.read_options import BadCell, ReadOptions, some_of

T = TypeVar("T")
_PROBABILITIES: Final = ("local_fdr", "prior_null", "rate")
_WHOLE: Final = ("lag", "batch_size", "deadline", "max_samples", "decision_times", "count", "conversions", "max_count")


def required(cell: str) -> str:
    if is_null(cell):
        raise BadCell("is empty; fill it in")
    return cell


def bad_cell(row_number: int, header: str, cell: str, problem: str) -> FdrstreamError:
    return FdrstreamError(f"row {row_number}, column {quoted(header)}: {quoted(cell)} {problem}")


def decimal_mark_of(table: Table, places: Collection[int], options: ReadOptions) -> str | None:
    """None if nothing shows it."""
    shown = decimal_mark(row.cells[place] for row in table.rows[:ROWS_BEFORE_STREAMING] for place in places)
    return options.decimal or shown or ("." if table.delimiter in (None, ",") else None)


def check_calculated(table: Table, places: Iterable[int]) -> None:
    """A program that writes a formula cannot know its result, and stores 0 or nothing."""
    if cells := [cell for place in sorted(set(places)) for cell in table.uncalculated.get(place, ())]:
        raise FdrstreamError(
            f"the workbook has {counted(len(cells), 'formula')} with no calculated result: {some_of(cells)}; open "
            "it in a spreadsheet, calculate it (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice), and save it"
        )


class Cells:
    """`columns` gives each field's place in a row, and `measures` those of each arm's own numbers."""

    def __init__(self, table: Table, layout: Layout, options: ReadOptions) -> None:
        self.header = table.header
        self.columns = dict(layout.columns)
        self._table = table
        self._layout = layout
        self._options = options
        self._labels = layout.labels
        self.left_out_arms: dict[str, None] = {}
        self.measures = [each for each in layout.measures if each.arm is None or self._is_an_arm(each.arm)]
        check_calculated(table, [*self.columns.values(), *self._labels.values(), *self._counts])
        numeric = {place for field, place in self.columns.items() if field in FINISH_FIELDS and field != "support"}
        numeric |= {place for measure in self.measures for place in measure.places.values()}
        dates = {self.columns[field] for field in ("started_at", "finished_at") if field in self.columns}
        self.rows = without_furniture(table.rows, self.columns, numeric=numeric | dates, options=options)
        self._leave_out_rows()
        if not self.rows:
            raise FdrstreamError("there are no rows of experiments under the header")
        self._sample = [row.cells for row in self.rows[:ROWS_SHOWING_A_COLUMN]]
        self._decimal_mark = layout.decimal_mark or decimal_mark_of(table._replace(rows=self.rows), numeric, options)

    @property
    def _counts(self) -> set[int]:
        return {measure.places["count"] for measure in self.measures}

    def _is_an_arm(self, name: str) -> bool:
        if is_never_an_arm(name, self._options):
            self.left_out_arms[name] = None
        return name not in self.left_out_arms

    def _leave_out_rows(self) -> None:
        if (place := self.columns.get("variant")) is not None:
            arms = set(filter(self._is_an_arm, dict.fromkeys(row.cells[place] for row in self.rows)))
            self.rows = [row for row in self.rows if row.cells[place] in arms]

    def unused(self) -> list[int]:
        """The columns that have a header, and no meaning."""
        measured = (place for each in self.measures for place in each.places.values())
        taken = {*self.columns.values(), *self._labels.values(), *measured}
        return [place for place, cell in enumerate(self.header) if cell and place not in taken]

    def likely(self, field: str) -> list[int]:
        """The columns that no field has, and that could hold this one."""
        taken = set(range(len(self.header))).difference(self.unused())
        return likely_columns(field, self.header, self._sample, used=taken)

    def describe_use(self, used: dict[str, int]) -> str:
        """`used` gives the place of each column that is read, by what it is read as."""
        described = self._layout.descriptions
        uses = [(place, field) for field, place in used.items() if place not in described]
        uses += [*described.items(), *((place, f"the label {name}") for name, place in self._labels.items())]
        shortest = dict(sorted(uses, key=lambda each: (each[0], -len(each[1]))))  # Metrics can share a count.
        named = (f"{quoted(self.header[place] or '(row names)')} as {use}" for place, use in shortest.items() if use)
        return ", ".join(named)

    def point_out_unused(self, used: dict[str, int], left_out: Collection[int], advice: str) -> None:
        places = {*used.values(), *left_out, *self._labels.values(), *self._layout.descriptions}
        if ignored := [quoted(cell) for place, cell in enumerate(self.header) if cell and place not in places]:
            wanted = ("started_at", "finished_at", "effect") if "p_value" in used else ("started_at", "finished_at")
            flags = likely_flags(self.header, self._sample, found=used, used=places)
            remedy = " ".join(flag for field, flag in flags.items() if field in wanted)
            hint = "; ".join(filter(None, (remedy and f"to read the likely ones, pass {remedy}", advice)))
            self._options.warn(
                f"ignoring {counted(len(ignored), 'column')}: {some_of(ignored)} ({hint or 'see --column'})"
            )

    def was_chosen(self, field: str) -> bool:
        """Whether the user named the field's column."""
        return field in self._layout.chosen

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
        return self.error_at(row, self.columns[field], problem)

    def error_at(self, row: TableRow, place: int, problem: str) -> FdrstreamError:
        return bad_cell(row.number, header=self.header[place], cell=row.cells[place], problem=problem)

    def parsed(self, field: str, parse: Callable[[str], T], place: int | None = None) -> list[T]:
        """A value for each row, or none at all if the table has no such column."""
        place = self.columns.get(field) if place is None else place
        if place is None:
            return []
        check_calculated(self._table, [place])
        column = [row.cells[place] for row in self.rows]
        known: dict[str, T] = {}  # Dates and counts repeat, and are slow to read.
        for cell in dict.fromkeys(column):
            try:
                known[cell] = parse(cell)
            except BadCell as error:
                raise self.error_at(self.rows[column.index(cell)], place, problem=str(error)) from None
        return list(map(known.__getitem__, column))

    def values(self, field: str, place: int | None = None) -> list[Any]:
        """As the field's own type, with None for a cell that is missing. p_values.py reads the p-values."""
        place = self.columns.get(field) if place is None else place
        # The other numbers are compared only with their like, so their unit changes nothing.
        sign = sign_of(self.header[place]) if place is not None and field in _PROBABILITIES else ""

        def parse(cell: str) -> object:
            if field == "batch":
                return None if is_null(cell) or plain(cell) == "na" else cell
            if is_missing(cell):
                return None
            if field == "support":
                return parse_list(cell)
            if field in _WHOLE:
                return parse_count(cell, self._decimal_mark)
            return parse_number(with_sign(cell, sign), self._decimal_mark, at_most_one=field in _PROBABILITIES)

        return self.parsed(field, parse, place)
