"""CSV, with any of the usual separators."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Final

from processor.common.errors import FdrstreamError
from processor.history.columns.table import (
    HEADER_WITHIN_ROWS,
    HeaderMatch,
    Table,
    TableRow,
    best_header,
    no_header,
    table_from,
)
from processor.history.read_options import ReadOptions

_DELIMITERS: Final = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_BEGINNING: Final = 200_000


def _split(text: str, delimiter: str, strict: bool) -> Iterator[TableRow]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            yield TableRow(number, [cell.strip() for cell in cells])
    except csv.Error as error:
        if strict:
            raise FdrstreamError(f"row {number + 1} is not valid CSV ({error}); check its quotes") from None


def _rank(match: HeaderMatch, delimiter: str) -> tuple[object, ...]:
    return match.usable, match.known_columns, delimiter != " ", match.width


def _is_cut_from_another_header(found: dict[str, HeaderMatch]) -> bool:
    """Spaces cut a title, or a header such as "Lift p value", into words that can look like a header."""
    by_spaces = found[" "]
    others = (match for delimiter, match in found.items() if delimiter != " " and match.width > 1)
    return any(match.known_columns >= by_spaces.known_columns or match.number == by_spaces.number for match in others)


def read_delimited(text: str, options: ReadOptions) -> Table:
    beginnings = {
        each: list(islice(_split(text[:_BEGINNING], delimiter=each, strict=False), 2 * HEADER_WITHIN_ROWS))
        for each in _DELIMITERS
    }
    found = {each: best_header(rows, options) for each, rows in beginnings.items()}
    if _is_cut_from_another_header(found):
        del found[" "]
    delimiter = max(found, key=lambda each: _rank(found[each], each))
    if not found[delimiter].known_columns:
        delimiter = max("\t;,|", key=text[:_BEGINNING].count)
    if not found[delimiter].usable:
        raise no_header(beginnings[delimiter], found[delimiter])
    options.note(
        f"It is text, with {_DELIMITERS[delimiter]} between cells and a header in row {found[delimiter].number}."
    )
    # The strict reader would refuse a space between a closing quote and the delimiter.
    strict = delimiter == " " or not re.search(f'" +[{re.escape(delimiter)}\r\n]', text) or text.count('"') % 2 == 1
    rows = list(_split(text, delimiter, strict))
    return table_from(rows, header_number=found[delimiter].number, delimiter=delimiter, options=options)
