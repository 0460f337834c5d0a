"""A file, told by its content to be a history or events, as the inputs that `run`, `publish` and `demo` share."""

import io
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, Any, Final, cast

from processor.common.errors import FdrstreamError
from processor.engine.events import Configuration
from processor.engine.records import Record
from processor.history.bytes import archives
from processor.history.bytes.decoding import BLOCK_BYTES, declared_encoding, decode_in_blocks, decode_text, utf8_lines
from processor.history.bytes.delimited import read_delimited, stream_delimited
from processor.history.bytes.event_file import configured
from processor.history.bytes.json_file import read_json
from processor.history.bytes.markdown import has_markdown_table, read_markdown
from processor.history.bytes.parquet import PARQUET_MARK, read_parquet
from processor.history.bytes.workbook import read_workbook
from processor.history.columns.table import Table
from processor.history.file_input import Input
from processor.history.offline_run import OfflineRun
from processor.history.read_options import ReadOptions
from processor.history.reader import History
from processor.wire.event_codec import encode_event

EXAMPLES: Final = Path(__file__).with_name("examples")
EXAMPLE_PREFIX: Final = "example:"
_EVENT_SUFFIXES: Final = (".jsonl", ".ndjson", ".json")
_MOST_LAYERS: Final = 2
_UNREADABLE: Final = {
    b"\xd0\xcf\x11\xe0": "an old .xls or an encrypted workbook; save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"Obj\x01": "an Avro container; export it as Parquet, CSV or JSON",
    b"ARROW1": "an Arrow file; export it as Parquet or CSV",
    b"%PDF-": "a PDF; export its table as CSV",
}
_JSON_ARRAY: Final = re.compile(r"\[\s*([{\]]|\[\s*\"|$)")

Source = History | Iterator[Input]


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
def open_source(name: str, options: ReadOptions) -> Iterator[Source]:
    """A history, or else the inputs that a file of events holds, as they arrive. `-` is standard input."""
    path = _locate(name)
    try:
        file = cast(io.BufferedReader, sys.stdin.buffer) if name == "-" else path.open("rb")
    except OSError as error:
        raise FdrstreamError(f"cannot read {name}: {error.strerror}") from None
    with file:
        found, inner_name = _read(file, "stdin" if name == "-" else path.name, options)
        stem = PurePosixPath(inner_name).stem.encode(errors="replace").decode()
        yield History(found, stem, options) if isinstance(found, Table) else found


def _buffered(file: IO[bytes]) -> io.BufferedReader:
    return file if isinstance(file, io.BufferedReader) else io.BufferedReader(cast(Any, file))


def _whole(file: IO[bytes], what: str, options: ReadOptions) -> bytes:
    return archives.read_all(file, what) if options.rows == "per-user" else file.read()


def _read(file: io.BufferedReader, name: str, options: ReadOptions) -> tuple[Table | Iterator[Input], str]:
    for _ in range(_MOST_LAYERS + 1):
        if not archives.is_packed(file.peek(16)):
            return _read_unpacked(file, name, options), name
        inner, inner_name = archives.unpack(file, name, options)
        if inner_name is None:
            return read_workbook(_whole(inner, what="the workbook", options=options), options), name
        file = _buffered(inner)
        name = inner_name
    raise FdrstreamError(f"the file is packed more than {_MOST_LAYERS} times over; unpack it yourself")


def _read_unpacked(file: io.BufferedReader, name: str, options: ReadOptions) -> Table | Iterator[Input]:
    head = file.peek(4096)
    for mark, what in _UNREADABLE.items():
        if head.startswith(mark):
            raise FdrstreamError(f"the file is {what}")
    if head[257:262] == b"ustar":
        raise FdrstreamError("the file is a tar archive; unpack it first")
    if head.startswith(PARQUET_MARK) and b"\0" in head:
        return read_parquet(file, options)
    beginning = head.decode(declared_encoding(head, options) or "latin-1", "ignore").lstrip()
    lines = [line.strip() for line in beginning.splitlines() if line.strip()][:5]
    if _JSON_ARRAY.match(beginning) or any(line.startswith(("{", "[{")) or line == "[" for line in lines):
        return read_json(utf8_lines(file, options), options)
    data = file.read(BLOCK_BYTES) if options.rows == "per-user" else file.read()
    if options.rows == "per-user" and len(data) == BLOCK_BYTES:
        if not has_markdown_table(beginning):
            blocks = decode_in_blocks(data, file, options)
            first = next(blocks)
            return stream_delimited(first, chain.from_iterable(map(_lines_in, blocks)), options)
        data += archives.read_all(file, what="the Markdown table")
    text = decode_text(data, options).rstrip("\x1a")
    if name.lower().endswith(_EVENT_SUFFIXES) and re.search(r"^\s*{", text, re.MULTILINE):
        return read_json(utf8_lines(_buffered(io.BytesIO(text.encode())), replace(options, encoding=None)), options)
    return read_markdown(text, options) if has_markdown_table(text) else read_delimited(text, options)


def _lines_in(block: str) -> Iterator[str]:
    return io.StringIO(block, newline="")


def inputs_of(source: Source, configuration: Configuration | None) -> Iterator[Input]:
    """`configuration` is for the streams that the source does not configure before their first start."""
    if isinstance(source, History):
        numbered = source.numbered_events(configuration)
        return (Input(event=event, data=encode_event(event), number=number) for event, number in numbered)
    return configured(source, configuration)


def records_of(source: Source, configuration: Configuration | None, run: OfflineRun) -> Iterable[Record]:
    """What the engine makes of `inputs_of`."""
    if isinstance(source, History):
        return source.records(configuration, run)
    return (record for each in configured(source, configuration) for record in run.handle(each.event, each.data))
