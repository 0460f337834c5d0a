"""A list of experiments: one id on each line, or a CSV with the column experiment_id, such as the pages' export."""

import csv
import io
from typing import Final

from processor.common.errors import FdrstreamError
from processor.common.text import quoted

_DELIMITERS: Final = ",;\t|"
_ID: Final = "experiment_id"


def _names_in(cells: list[str]) -> list[str]:
    return [cell.strip().lower().replace(" ", "_") for cell in cells]


def ids_in(text: str, stream: str) -> list[str]:
    """Each once. A row of another stream is refused, since an id can be in both."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    try:
        for delimiter in _DELIMITERS:
            if lines and _ID in _names_in(next(csv.reader(lines[:1], delimiter=delimiter))):
                return _ids_in_table(text, delimiter, stream)
    except csv.Error as error:
        raise FdrstreamError(f"the list is no valid CSV: {error}") from None
    return list(dict.fromkeys(lines))


def _ids_in_table(text: str, delimiter: str, stream: str) -> list[str]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    rows = (cells for cells in reader if any(map(str.strip, cells)))
    header = _names_in(next(rows))
    ids: dict[str, None] = {}
    for cells in rows:
        row = dict(zip(header, map(str.strip, cells), strict=False))
        if not row.get(_ID):
            raise FdrstreamError(f"line {reader.line_num} of the list has no {_ID}")
        if row.get("stream", stream) != stream:
            other = f"line {reader.line_num} of the list is of the stream {quoted(row['stream'])}"
            raise FdrstreamError(f"{other}, and not of {quoted(stream)}; make a list for each stream")
        ids[row[_ID]] = None
    return list(ids)
