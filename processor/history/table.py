"""A CSV or .xlsx file as a header and rows of text."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import date
from itertools import islice
from typing import Final, NamedTuple

from processor.errors import FdrstreamError
from processor.history.columns import STATISTICS, plain, spellings
from processor.history.decoding import decode_text
from processor.history.options import ReadOptions

XLSX_MARK: Final = b"PK\x03\x04"
XLS_MARK: Final = b"\xd0\xcf\x11\xe0"
HEADER_WITHIN_ROWS: Final = 100
MAX_XLSX_BYTES: Final = 2**30
_DELIMITERS: Final = "\t;,| "
_DATA_CELL: Final = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|NA", re.IGNORECASE)
_NO_HEADER: Final = (
    f"found no p-value column in the first {HEADER_WITHIN_ROWS} rows; "
    "give the file a header with p_value, or name the column with --column p_value=HEADER"
)


class Row(NamedTuple):
    number: int  # As a spreadsheet shows it.
    cells: list[str]


class _HeaderMatch(NamedTuple):
    known_columns: int = 0
    width: int = 0
    number: int = 0


class Table(NamedTuple):
    header_number: int
    header: list[str]
    rows: list[Row]
    delimiter: str | None  # None for a workbook.


def _best_header(rows: Iterable[Row], options: ReadOptions) -> _HeaderMatch:
    """The row that is most like a header."""
    known = spellings(options)
    best = _HeaderMatch()
    for number, cells in islice(rows, HEADER_WITHIN_ROWS):
        names = {known[spelling][0] for spelling in map(plain, cells) if spelling in known}
        is_data = best.known_columns and any(map(_DATA_CELL.fullmatch, cells))
        if names.intersection(STATISTICS) and not is_data and len(names) >= best.known_columns:
            best = _HeaderMatch(known_columns=len(names), width=len(cells), number=number)
    return best


def _split(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            yield Row(number, [cell.strip() for cell in cells])
    except csv.Error as error:
        if strict:
            raise FdrstreamError(f"row {number + 1} is not valid CSV ({error}); check its quotes") from None


def _read_text(data: bytes, options: ReadOptions) -> Table:
    text = decode_text(data, options).rstrip("\x1a")
    beginning = text[:200_000]
    found = {each: _best_header(_split(beginning, delimiter=each, strict=False), options) for each in _DELIMITERS}
    delimiter = max(found, key=lambda each: (found[each].known_columns, each != " ", found[each].width))
    if not found[delimiter].known_columns:
        raise FdrstreamError(_NO_HEADER)
    # The strict reader would refuse a space between a closing quote and the delimiter.
    strict = delimiter == " " or not re.search(f'" +[{re.escape(delimiter)}\r\n]', text) or text.count('"') % 2 == 1
    return _table(list(_split(text, delimiter, strict)), found[delimiter].number, delimiter)


def _cell_text(value: object) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value).strip()


def _read_workbook(data: bytes, options: ReadOptions) -> Table:
    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_XLSX_BYTES:
            raise FdrstreamError("the workbook unpacks to more than 1 GiB; save it as CSV")
        with warnings.catch_warnings(action="ignore"):
            sheets = {}
            for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                if options.sheet in (None, sheet.title):
                    sheet.reset_dimensions()  # Some writers state a wrong size.
                    numbered = enumerate(sheet.values, 1)
                    sheets[sheet.title] = [Row(number, list(map(_cell_text, row))) for number, row in numbered]
    except FdrstreamError:
        raise
    except Exception as error:
        raise FdrstreamError(f"the file is not a readable .xlsx workbook ({error}); save it as CSV") from None
    if not sheets:
        raise FdrstreamError(f"the workbook has no sheet named {options.sheet!r}")
    matches = {title: _best_header(rows, options) for title, rows in sheets.items()}
    headers = {title: match.number for title, match in matches.items() if match.known_columns}
    if len(headers) > 1:
        raise FdrstreamError(f"the sheets {', '.join(map(repr, headers))} all have p-values; choose one with --sheet")
    if not headers:
        raise FdrstreamError(_NO_HEADER)
    title, number = headers.popitem()
    return _table(sheets[title], header_number=number, delimiter=None)


def _has_unnamed_row_names(header: list[str], body: list[Row], delimiter: str) -> bool:
    """As R's write.table leaves them."""
    first_cells = {row.cells[0] for row in body}
    return (
        all(len(row.cells) == len(header) + 1 for row in body)
        and any(row.cells[-1] for row in body)
        and len(first_cells) == len(body)
        and (delimiter != "," or all(map(str.isdigit, first_cells)))
    )


def _table(rows: list[Row], header_number: int, delimiter: str | None) -> Table:
    header = rows[header_number - 1].cells
    body = [row for row in rows[header_number:] if any(row.cells) and row.cells != header]
    if delimiter and _has_unnamed_row_names(header, body, delimiter):
        header = ["", *header]
    for number, cells in body:
        if delimiter and any(cells[len(header) :]):
            raise FdrstreamError(
                f"row {number} has {len(cells)} cells and the header {len(header)}; "
                f"put quotes around any cell that holds {delimiter!r}"
            )
        cells += [""] * (len(header) - len(cells))
    return Table(header_number=header_number, header=header, rows=body, delimiter=delimiter)


def read_table(data: bytes, options: ReadOptions) -> Table:
    if data.startswith(XLS_MARK):
        raise FdrstreamError("the file is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    return _read_workbook(data, options) if data.startswith(XLSX_MARK) else _read_text(data, options)
