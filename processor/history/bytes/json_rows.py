"""JSON that holds a table: an array of objects, an object on each line, or what pandas and BI tools write."""

import json
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, Final

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.columns.table import ROWS_BEFORE_STREAMING, Table, TableRow, named_columns
from processor.history.read_options import ReadOptions

MAX_COLUMNS: Final = 1000
_MAX_DEPTH: Final = 3


def parse_keeping_digits(text: str | bytes) -> Any:
    """Numbers stay text, whose digits show how a column was rounded."""
    return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)


def records_in(document: Any) -> list[Any] | None:
    """The objects in a document that holds several. None if it is one object by itself."""
    if isinstance(document, list):
        if document and all(isinstance(each, list) for each in document):
            return [dict(zip(map(str, document[0]), each, strict=False)) for each in document[1:]]
        return document
    if not isinstance(document, dict) or not document:
        return None
    if isinstance(columns := document.get("columns"), list) and isinstance(data := document.get("data"), list):
        return records_in([columns, *data])
    if all(isinstance(each, dict) for each in document.values()):
        return _from_mappings(document)
    lists = [each for each in document.values() if isinstance(each, list) and each]
    if len(lists) == len(document) and not any(isinstance(each[0], dict | list) for each in lists):
        return [dict(zip(document, cells, strict=False)) for cells in zip(*lists, strict=False)]
    wrapped = [each for each in lists if isinstance(each[0], dict)]
    return wrapped[0] if len(wrapped) == 1 else None


def _from_mappings(document: dict[str, dict[str, Any]]) -> list[Any] | None:
    """pandas writes each column as a mapping from the rows' numbers."""
    numbers = list(next(iter(document.values())))
    if numbers and all(map(str.isdigit, numbers)):
        return [{name: column.get(number) for name, column in document.items()} for number in numbers]
    return [{"": name, **fields} for name, fields in document.items()]


def _flattened(fields: dict[str, Any], prefix: str = "", depth: int = 1) -> Iterator[tuple[str, str]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.", depth + 1) if depth < _MAX_DEPTH else ()
        elif isinstance(value, list):
            yield prefix + name, " ".join(each for each in value if isinstance(each, str))
        else:
            yield prefix + name, "" if value is None else str(value).strip()


def _rows(records: Iterable[tuple[int, Any]], places: dict[str, int]) -> Iterator[TableRow]:
    """`places` gets each new key."""
    for number, record in records:
        if not isinstance(record, dict):
            raise FdrstreamError(f"row {number} is {quoted(record)}, where the others are JSON objects")
        cells = dict(_flattened(record))
        for name in cells:
            places.setdefault(name, len(places))
        if len(places) > MAX_COLUMNS:
            raise FdrstreamError(f"by row {number} the objects have more than {MAX_COLUMNS:,} different keys")
        row = TableRow(number, [cells.get(name, "") for name in places])
        try:
            "".join((*cells, *row.cells)).encode()
        except UnicodeEncodeError:
            raise FdrstreamError(f"row {number} has half of a character, as an escape such as \\ud83d") from None
        yield row


def table_of(records: Iterable[tuple[int, Any]], options: ReadOptions) -> Table:
    """Each record comes with its number. In a table of users, the first rows show the keys."""
    places: dict[str, int] = {}
    rows = _rows(records, places)
    first = list(islice(rows, ROWS_BEFORE_STREAMING if options.rows == "per-user" else None))
    for row in first:
        row.cells.extend([""] * (len(places) - len(row.cells)))
    options.note("It is JSON, with an object for each row.")
    return named_columns(list(places), first, options)._replace(
        more=((row.number, row.cells) for row in rows if any(row.cells))
    )
