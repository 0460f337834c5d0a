"""Excel's .xlsx."""

import io
import warnings
import zipfile
from datetime import date
from typing import Final

from processor.common.errors import FdrstreamError
from processor.history.columns.table import Table, TableRow, table_among
from processor.history.read_options import ReadOptions

MAX_XLSX_BYTES: Final = 2**30


def _cell_text(value: object) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value).strip()


def read_workbook(data: bytes, options: ReadOptions) -> Table:
    import openpyxl

    sheets: dict[str, list[TableRow]] = {}
    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_XLSX_BYTES:
            raise FdrstreamError("the workbook unpacks to more than 1 GiB; save it as CSV")
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some writers state a wrong size.
                values = sheet.values if options.sheet in (None, sheet.title) else ()
                sheets[sheet.title] = [
                    TableRow(number, list(map(_cell_text, row))) for number, row in enumerate(values, 1)
                ]
    except FdrstreamError:
        raise
    except Exception as error:
        raise FdrstreamError(f"the file is not a readable .xlsx workbook ({error}); save it as CSV") from None
    if not sheets:
        raise FdrstreamError("the workbook has no sheet of cells")
    options.note("It is an Excel workbook.")
    return table_among(sheets, noun="sheet", options=options)
