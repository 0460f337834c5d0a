"""CSV, with any of the usual separators."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Final

from processor.common.errors import FdrstreamError
from processor.history.columns.table import (
    HEADER_WITHIN_ROWS,
    ROWS_BEFORE_STREAMING,
    HeaderMatch,
    Table,
    TableRow,
    best_header,
    no_header,
    rest_of,
    table_from,
)
from processor.history.read_options import ReadOptions

_DELIMITERS: Final = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_BEGINNING: Final = 200_000


def _cut(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    number = 0
    try:
        for number, cells in enumerate(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict), 1):
            yield number, cells
    except csv.Error as error:
        if strict:
            raise FdrstreamError(f"row {number + 1} is not valid CSV ({error}); check its quotes") from None


def _stripped(rows: Iterable[tuple[int, list[str]]]) -> Iterator[TableRow]:
    return (TableRow(number, [*map(str.strip, cells)]) for number, cells in rows)


def _split(text: str, delimiter: str, strict: bool) -> Iterator[TableRow]:
    return _stripped(_cut(io.StringIO(text, newline=""), delimiter, strict))


def _rank(match: HeaderMatch, delimiter: str) -> tuple[object, ...]:
    return match.usable, match.known_columns, delimiter != " ", match.width


def _is_cut_from_another_header(found: dict[str, HeaderMatch]) -> bool:
    """Spaces cut a title, or a header such as "Lift p value", into words that can look like a header."""
    by_spaces = found[" "]
    others = (match for delimiter, match in found.items() if delimiter != " " and match.width > 1)
    return any(match.known_columns >= by_spaces.known_columns or match.number == by_spaces.number for match in others)


def _find_header(text: str, options: ReadOptions) -> tuple[str, int]:
    """The delimiter, and the header's row."""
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
        raise no_header(beginnings[delimiter], found[delimiter], options)
    options.note(
        f"It is text, with {_DELIMITERS[delimiter]} between cells and a header in row {found[delimiter].number}."
    )
    return delimiter, found[delimiter].number


def read_delimited(text: str, options: ReadOptions) -> Table:
    delimiter, header_number = _find_header(text, options)
    # The strict reader would refuse a space between a closing quote and the delimiter.
    strict = delimiter == " " or not re.search(f'" +[{re.escape(delimiter)}\r\n]', text) or text.count('"') % 2 == 1
    rows = list(_split(text, delimiter, strict))
    return table_from(rows, header_number=header_number, delimiter=delimiter, options=options)


def stream_delimited(beginning: str, rest: Iterable[str], options: ReadOptions) -> Table:
    """`beginning` has whole lines. It is always strict: a lenient reader would end at a damaged row, in silence."""
    delimiter, header_number = _find_header(beginning, options)
    rows = _cut(chain(io.StringIO(beginning, newline=""), rest), delimiter, strict=True)
    first = list(_stripped(islice(rows, ROWS_BEFORE_STREAMING)))
    table = table_from(first, header_number=header_number, delimiter=delimiter, options=options)
    return table._replace(more=rest_of(table, rows, options))
