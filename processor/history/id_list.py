"""A list of experiments: one id on each line, or a CSV with the column experiment_id, such as the pages' export."""

import csv
from itertools import product
from typing import Final

from processor.common.errors import FdrstreamError
from processor.common.text import quoted

_DELIMITERS: Final = ",;\t|"
_MOST_TITLE_LINES: Final = 10
_ID: Final = "experiment_id"


def _names_in(cells: list[str]) -> list[str]:
    return [cell.strip().lower().replace(" ", "_") for cell in cells]


def ids_in(text: str, stream: str) -> list[str]:
    """Each once. A row of another stream is refused, since an id can be in both."""
    lines = text.splitlines()
    try:
        for (place, line), delimiter in product(enumerate(lines[:_MOST_TITLE_LINES]), _DELIMITERS):
            if _ID in _names_in(next(csv.reader([line], delimiter=delimiter))):
                table = ["" if at < place or each.startswith("```") else each for at, each in enumerate(lines)]
                return _ids_in_table(table, delimiter, stream)
    except csv.Error as error:
        raise FdrstreamError(f"the list is no valid CSV: {error}") from None
    return list(dict.fromkeys(line.strip() for line in lines if line.strip()))


def _ids_in_table(lines: list[str], delimiter: str, stream: str) -> list[str]:
    reader = csv.reader(lines, delimiter=delimiter, strict=True)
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
