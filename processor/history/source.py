"""A file that is either a history or JSON Lines, as the inputs that `run`, `publish` and `demo` share."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Final, cast

from processor.engine.events import Configuration, Event, Unusable
from processor.errors import FdrstreamError
from processor.history.decoding import declared_encoding, utf8_lines
from processor.history.options import ReadOptions
from processor.history.reader import History
from processor.history.table import XLS_MARK, XLSX_MARK, read_table
from processor.procedures.inputs import Design
from processor.wire.events import encode_event
from processor.wire.export import import_input

EXAMPLES: Final = Path(__file__).with_name("examples")
EXAMPLE_PREFIX: Final = "example:"
_EVENT_SUFFIXES: Final = (".jsonl", ".ndjson", ".json")

Input = tuple[Event, bytes]


def _locate(name: str) -> Path:
    if not name.startswith(EXAMPLE_PREFIX):
        return Path(name)
    examples = {path.stem: path for path in EXAMPLES.iterdir()}
    if name.removeprefix(EXAMPLE_PREFIX) not in examples:
        raise FdrstreamError(
            f"there is no {name}; the examples are {', '.join(EXAMPLE_PREFIX + each for each in examples)}"
        )
    return examples[name.removeprefix(EXAMPLE_PREFIX)]


@contextmanager
def open_source(name: str, options: ReadOptions) -> Iterator[History | Iterator[Input]]:
    """A history, or else the inputs that a file of events holds. `-` is standard input."""
    path = _locate(name)
    try:
        source = cast(io.BufferedReader, sys.stdin.buffer) if name == "-" else path.open("rb")
    except OSError as error:
        raise FdrstreamError(f"cannot read {name}: {error.strerror}") from None
    with source:
        head = source.peek(4096)
        text = head.decode(declared_encoding(head, options) or "latin-1", "ignore").lstrip()
        if text.startswith("[") and text[1:].lstrip().startswith("{") and text.rstrip()[-1:] != "}":
            raise FdrstreamError(f"{name} is a JSON array; write one event on each line, as `jq -c '.[]'` does")
        has_events = any(line.lstrip().startswith("{") for line in text.splitlines()[:5]) or (name == "-" and not text)
        if not head.startswith((XLSX_MARK, XLS_MARK)) and (has_events or path.suffix.lower() in _EVENT_SUFFIXES):
            yield map(import_input, utf8_lines(source, options))
        else:
            stem = "stdin" if name == "-" else path.stem.encode(errors="replace").decode()
            yield History(read_table(source.read(), options), stem, options)


def inputs_of(source: History | Iterator[Input], configuration: Configuration | None) -> Iterator[Input]:
    """`configuration` is for the streams that the source does not configure before their first start."""
    if isinstance(source, History):
        return ((event, encode_event(event)) for event in source.events(configuration))
    return _configured(source, configuration)


def _configured(inputs: Iterator[Input], configuration: Configuration | None) -> Iterator[Input]:
    configured: set[str | None] = set()
    for event, data in inputs:
        body = event.body
        if configuration and event.stream not in configured:
            if isinstance(body, Design):
                settings = Event(stream=event.stream, experiment_id=None, body=configuration)
                yield settings, encode_event(settings)
            if isinstance(body, Design | Configuration) or (isinstance(body, Unusable) and body.is_configuration):
                configured.add(event.stream)
        yield event, data
