"""JSON, told to be events or the rows of a table, on many lines or as one document."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, dropwhile, islice
from typing import Any, Final

from processor.common.errors import FdrstreamError
from processor.history.bytes.archives import MAX_UNPACKED_BYTES, not_streamed
from processor.history.bytes.event_file import is_event, read_events
from processor.history.bytes.json_rows import parse_keeping_digits, records_in, table_of
from processor.history.columns.suggestions import could_be_p_values
from processor.history.columns.table import CODE_FENCE, Table
from processor.history.file_input import Input
from processor.history.read_options import ReadOptions

_LINES_SHOWING_EVENTS: Final = 100
_BYTES_AROUND_A_LINE: Final = 100  # That Python needs to hold one.
_FENCE: Final = CODE_FENCE.encode()


def _parsed(line: bytes) -> Any:
    with suppress(ValueError, RecursionError):
        return parse_keeping_digits(line)
    return None


def read_json(lines: Iterator[tuple[int, bytes]], options: ReadOptions) -> Table | Iterator[Input]:
    """Events are passed on as soon as one shows, since their writer may not be done."""
    seen = []
    for number, line in islice(lines, _LINES_SHOWING_EVENTS):
        seen.append((number, line))
        if is_event(_parsed(line)) and not seen[0][1].startswith(b"[") and not seen[0][1].endswith((b"{", b"[")):
            return read_events(chain(seen, lines), options)
    body = _without_title(seen)
    first = _parsed(body[0][1]) if len(body) > 1 else None
    if not isinstance(first, dict):  # Only an object on each line can be streamed.
        seen += _within_limit(lines) if options.rows == "per-user" else lines
        body = _without_title(seen)
        if body[-1][1] == _FENCE:
            body.pop()
        first = _parsed(body[0][1])
    elif body[1][1] == _FENCE:
        body.pop(1)
    if isinstance(first, dict) and (len(body) > 1 or records_in(first) is None):
        if "type" in first and "stream" in first and not any(map(could_be_p_values, first)):
            return read_events(chain(seen, lines), options)  # Of some unknown type, as their notices will say.
        objects = ((number, _object_in(number, line)) for number, line in chain(body, lines) if line != _FENCE)
        return table_of(objects, options)
    return _read_document(body, seen, options)


def _without_title(lines: list[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
    return list(dropwhile(lambda each: not each[1].startswith((b"{", b"[")), lines))


def _within_limit(lines: Iterable[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    size = 0
    for number, line in lines:
        size += len(line) + _BYTES_AROUND_A_LINE
        if size > MAX_UNPACKED_BYTES:
            raise not_streamed("the JSON document")
        yield number, line


def _object_in(number: int, line: bytes) -> Any:
    try:
        return parse_keeping_digits(line)
    except (ValueError, RecursionError) as error:
        raise FdrstreamError(f"line {number} is not valid JSON: {getattr(error, 'msg', 'it is damaged')}") from None


def _read_document(
    body: list[tuple[int, bytes]], seen: Iterable[tuple[int, bytes]], options: ReadOptions
) -> Table | Iterator[Input]:
    text = b"\n".join(line for _, line in body)
    try:
        document = parse_keeping_digits(text)
    except (ValueError, RecursionError) as error:
        if any(is_event(_parsed(line)) for _, line in body):
            return read_events(seen, options)
        line = body[getattr(error, "lineno", 1) - 1][0]
        raise FdrstreamError(f"line {line} is not valid JSON: {getattr(error, 'msg', 'it is damaged')}") from None
    records = [document] if is_event(document) else records_in(document)
    if records == []:
        raise FdrstreamError("the file has no experiment: its JSON array is empty")
    if any(map(is_event, records or ())):
        events = [json.loads(text)] if is_event(document) else records_in(json.loads(text)) or []
        return read_events(enumerate((json.dumps(each).encode() for each in events), 1), options, unit="item")
    return table_of(enumerate(records or [document], 1), options)
