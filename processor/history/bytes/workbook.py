"""Excel's .xlsx."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import Any, Final

from processor.common.errors import FdrstreamError
from processor.history.columns.table import HEADER_WITHIN_ROWS, Table, TableRow, table_among
from processor.history.columns.units import sign_of
from processor.history.read_options import ReadOptions

MAX_XLSX_BYTES: Final = 2**30
# A program that cannot calculate asks the next one to. A spreadsheet drops the request when it saves.
_ASKS_FOR_CALCULATION: Final = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")

Formulas = dict[tuple[int, int], str]  # By row number and place: the cell's name.


def _cell_text(value: object) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value).strip()


def _sheets(data: bytes, with_results: bool) -> Iterator[Any]:
    import openpyxl

    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=with_results).worksheets:
        sheet.reset_dimensions()  # Some writers state a wrong size.
        yield sheet


def _may_lack_a_result(cell: Any, asks_for_calculation: bool) -> bool:
    """If it is a formula. One whose result is empty text has another type, and a cell that is not stored has no row."""
    is_blank = cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
    return is_blank or (asks_for_calculation and cell.value == 0)


def _rows_of(sheet: Any, asks_for_calculation: bool) -> tuple[list[TableRow], set[tuple[int, int]]]:
    """Also the cells that would lack a result, if they were formulas."""
    rows = []
    blanks = set()
    under_percent: set[int] = set()
    for number, cells in enumerate(sheet.iter_rows(), 1):
        texts = [_cell_text(cell.value) for cell in cells]
        for place, cell in enumerate(cells):
            if _may_lack_a_result(cell, asks_for_calculation):
                blanks.add((number, place))
            elif isinstance(cell.value, str) and number <= HEADER_WITHIN_ROWS and sign_of(cell.value):
                under_percent.add(place)
            elif place in under_percent and isinstance(cell.value, int | float) and "%" in cell.number_format:
                # It shows 4.5% and stores 0.045, to which its header's unit must not be applied again.
                texts[place] = f"{Decimal(repr(cell.value)).scaleb(2):f}%"
        rows.append(TableRow(number, texts))
    return rows, blanks


def _formulas_among(blanks: set[tuple[int, int]], data: bytes, title: str) -> Formulas:
    sheet = next(each for each in _sheets(data, with_results=False) if each.title == title)
    return {
        (number, place): cell.coordinate
        for number, cells in enumerate(sheet.iter_rows(), 1)
        for place, cell in enumerate(cells)
        if cell.data_type == "f" and (number, place) in blanks
    }


def _read_sheets(data: bytes, options: ReadOptions) -> tuple[dict[str, list[TableRow]], dict[str, Formulas]]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > MAX_XLSX_BYTES:
        raise FdrstreamError("the workbook unpacks to more than 1 GiB; save it as CSV")
    books = (archive.read(name) for name in archive.namelist() if name.endswith("/workbook.xml"))
    asks_for_calculation = any(map(_ASKS_FOR_CALCULATION.search, books))
    sheets: dict[str, list[TableRow]] = {}
    formulas = {}
    for sheet in _sheets(data, with_results=True):
        is_wanted = options.sheet in (None, sheet.title)
        sheets[sheet.title], blanks = _rows_of(sheet, asks_for_calculation) if is_wanted else ([], set())
        formulas[sheet.title] = _formulas_among(blanks, data, title=sheet.title) if blanks else {}
    return sheets, formulas


def read_workbook(data: bytes, options: ReadOptions) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets, formulas = _read_sheets(data, options)
    except FdrstreamError:
        raise
    except Exception as error:
        raise FdrstreamError(f"the file is not a readable .xlsx workbook ({error}); save it as CSV") from None
    if not sheets:
        raise FdrstreamError("the workbook has no sheet of cells")
    options.note("It is an Excel workbook.")
    title, table = table_among(sheets, noun="sheet", options=options)
    uncalculated = defaultdict(list)
    for (number, place), name in formulas[title].items():
        if number > table.header_number:
            uncalculated[place].append(name)
    return table._replace(uncalculated=dict(uncalculated))
