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
_NO_HEADER: Final = (
    f"found no p-value column in the first {HEADER_WITHIN_ROWS} rows; "
    "give the file a header with p_value, or name the column with --column p_value=HEADER"
)

Row = tuple[int, list[str]]  # The number that a spreadsheet shows, and the cells.


class Table(NamedTuple):
    header_number: int
    header: list[str]
    rows: list[Row]
    delimiter: str | None  # None for a workbook.


def _best_header(rows: Iterable[Row], options: ReadOptions) -> tuple[int, int, int]:
    """The count of known columns, the width and the number of the row that is most like a header."""
    known, best = spellings(options), (0, 0, 0)
    for number, cells in islice(rows, HEADER_WITHIN_ROWS):
        names = {known[spelling][0] for spelling in map(plain, cells) if spelling in known}
        is_data = best[0] and any(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?|NA", cell, re.IGNORECASE) for cell in cells)
        if names.intersection(STATISTICS) and not is_data and len(names) >= best[0]:
            best = (len(names), len(cells), number)
    return best


def _split(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            yield number, [cell.strip() for cell in cells]
    except csv.Error as error:
        if strict:
            raise FdrstreamError(f"row {number + 1} is not valid CSV ({error}); check its quotes") from None


def _read_text(data: bytes, options: ReadOptions) -> Table:
    text = decode_text(data, options).rstrip("\x1a")
    found = {delimiter: _best_header(_split(text[:200_000], delimiter, False), options) for delimiter in _DELIMITERS}
    delimiter = max(found, key=lambda each: (found[each][0], each != " ", found[each][1]))
    if not found[delimiter][0]:
        raise FdrstreamError(_NO_HEADER)
    # The strict reader would refuse a space between a closing quote and the delimiter.
    strict = delimiter == " " or not re.search(f'" +[{re.escape(delimiter)}\r\n]', text) or text.count('"') % 2 == 1
    return _table(list(_split(text, delimiter, strict)), found[delimiter][2], delimiter)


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
                    sheets[sheet.title] = list(enumerate(([*map(_cell_text, row)] for row in sheet.values), 1))
    except FdrstreamError:
        raise
    except Exception as error:
        raise FdrstreamError(f"the file is not a readable .xlsx workbook ({error}); save it as CSV") from None
    if not sheets:
        raise FdrstreamError(f"the workbook has no sheet named {options.sheet!r}")
    headers = {title: found[2] for title, rows in sheets.items() if (found := _best_header(rows, options))[0]}
    if len(headers) > 1:
        raise FdrstreamError(f"the sheets {', '.join(map(repr, headers))} all have p-values; choose one with --sheet")
    if not headers:
        raise FdrstreamError(_NO_HEADER)
    title, number = headers.popitem()
    return _table(sheets[title], number, None)


def _table(rows: list[Row], header_number: int, delimiter: str | None) -> Table:
    header = rows[header_number - 1][1]
    body = [row for row in rows[header_number:] if any(row[1]) and row[1] != header]
    first_cells = {cells[0] for _, cells in body}
    # R's write.table leaves the row names without a header.
    if (
        delimiter
        and all(len(cells) == len(header) + 1 for _, cells in body)
        and any(cells[-1] for _, cells in body)
        and len(first_cells) == len(body)
        and (delimiter != "," or all(map(str.isdigit, first_cells)))
    ):
        header = ["", *header]
    for number, cells in body:
        if delimiter and any(cells[len(header) :]):
            raise FdrstreamError(
                f"row {number} has {len(cells)} cells and the header {len(header)}; "
                f"put quotes around any cell that holds {delimiter!r}"
            )
        cells += [""] * (len(header) - len(cells))
    return Table(header_number, header, body, delimiter)


def read_table(data: bytes, options: ReadOptions) -> Table:
    if data.startswith(XLS_MARK):
        raise FdrstreamError("the file is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    return _read_workbook(data, options) if data.startswith(XLSX_MARK) else _read_text(data, options)
