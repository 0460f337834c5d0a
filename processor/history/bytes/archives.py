"""Compressed files and zip archives, unpacked up to a limit."""

import bz2
import gzip
import io
import lzma
import shlex
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO, Any, Final

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.read_options import ReadOptions

MAX_UNPACKED_BYTES: Final = 256 * 2**20
MAX_COPIED_BYTES: Final = 2**30
ZIP_MARKS: Final = (b"PK\x03\x04", b"PK\x05\x06")  # The second begins an empty one.
_COMPRESSIONS: Final[dict[tuple[bytes, ...], tuple[str, Callable[[IO[bytes]], Any]]]] = {
    (b"\x1f\x8b",): ("gzip", gzip.open),
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): ("bzip2", bz2.open),
    (b"\xfd7zXZ\0",): ("xz", lzma.open),
}
_DAMAGE: Final = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_TABLE_SUFFIXES: Final = (".csv", ".tsv", ".xlsx", ".parquet", ".json", ".jsonl", ".ndjson", ".gz")
_MEMBERS_NAMED: Final = 5


def too_large(what: str) -> FdrstreamError:
    return FdrstreamError(
        f"{what} unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB; unpack it yourself, or split it"
    )


def not_streamed(what: str) -> FdrstreamError:
    return FdrstreamError(
        f"{what} needs more than {MAX_UNPACKED_BYTES // 2**20} MiB; save it as CSV, which is streamed"
    )


def is_packed(head: bytes) -> bool:
    return head.startswith(ZIP_MARKS) or any(map(head.startswith, _COMPRESSIONS))


@contextmanager
def _naming_damage(what: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE:
        raise FdrstreamError(f"{what} is damaged or cut short; download or pack it again") from None


class _Unpacking(io.RawIOBase):
    def __init__(self, source: IO[bytes], what: str) -> None:
        self._source = source
        self._what = what

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _naming_damage(self._what):
            data = self._source.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def seekable(file: IO[bytes]) -> IO[bytes]:
    """What comes through a pipe goes to a temporary file, and not into memory."""
    if file.seekable():
        return file
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    while part := file.read(2**20):
        copy.write(part)
        if copy.tell() > MAX_COPIED_BYTES:
            raise FdrstreamError(
                f"the piped or packed file has more than {MAX_COPIED_BYTES // 2**30} GiB; save it first"
            )
    copy.seek(0)
    return copy


def unpack(file: io.BufferedReader, name: str, options: ReadOptions) -> tuple[IO[bytes], str | None]:
    """The one file inside, and its name. A workbook is a zip archive too, and comes back as it is, with no name.

    A table of users is unpacked as it is read, so it has no limit.
    """
    is_streamed = options.rows == "per-user"
    for marks, (kind, opener) in _COMPRESSIONS.items():
        if file.peek(16).startswith(marks):
            options.note(f"The file is compressed with {kind}.")
            path = PurePosixPath(name)
            inner = path.stem if path.suffix.lower() in (".gz", ".gzip", ".bz2", ".xz") else name
            if is_streamed:
                return _streamed(opener(file), what=f"the {kind} file"), inner
            data = file.read()
            return _read_within_limit(lambda: opener(io.BytesIO(data)), what=f"the {kind} file"), inner  # noqa: B023
    whole = seekable(file) if is_streamed else io.BytesIO(file.read())
    try:
        archive = zipfile.ZipFile(whole)
    except (*_DAMAGE, NotImplementedError):
        raise FdrstreamError("the file is a damaged zip archive or workbook; download or save it again") from None
    if "[Content_Types].xml" in archive.namelist():
        whole.seek(0)
        return whole, None
    member = _choose_member(archive, options)
    if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # Python would unpack the other methods with no limit on memory.
        raise FdrstreamError("the zip archive has a password, or an unusual compression; unpack it yourself")
    options.note(f"The file is a zip archive, of which {quoted(member.filename)} was read.")
    inner = PurePosixPath(member.filename).name
    if is_streamed:
        with _naming_damage("the zip archive"):
            return _streamed(archive.open(member), what="the zip archive"), inner
    return _read_within_limit(lambda: archive.open(member), what="the zip archive"), inner


def _streamed(source: IO[bytes], what: str) -> IO[bytes]:
    return io.BufferedReader(_Unpacking(source, what))


def _read_within_limit(open_it: Callable[[], IO[bytes]], what: str) -> IO[bytes]:
    """It is measured first, with nothing kept, since a stated size can lie."""
    with _naming_damage(what):
        size = 0
        with open_it() as source:
            while part := source.read(2**20):
                size += len(part)
                if size > MAX_UNPACKED_BYTES:
                    raise too_large(what)
        with open_it() as source:
            return io.BytesIO(source.read(size))


def read_all(file: IO[bytes], what: str) -> bytes:
    """For a table of users in a format that cannot be streamed."""
    data = file.read(MAX_UNPACKED_BYTES + 1)
    if len(data) > MAX_UNPACKED_BYTES:
        raise not_streamed(what)
    return data


def _is_clutter(path: PurePosixPath) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in path.parts) or path.name.lower() in (
        "thumbs.db",
        "_success",
    )


def _choose_member(archive: zipfile.ZipFile, options: ReadOptions) -> zipfile.ZipInfo:
    if "META-INF/manifest.xml" in archive.namelist():
        raise FdrstreamError("the file is an OpenDocument workbook; save it as .xlsx or CSV")
    files = [each for each in archive.infolist() if not each.is_dir() and not _is_clutter(PurePosixPath(each.filename))]
    if not files:
        raise FdrstreamError("the zip archive holds no file")
    tables = [each for each in files if each.filename.lower().endswith(_TABLE_SUFFIXES)] or files
    chosen = [each for each in files if each.filename == options.member] if options.member else tables
    if len(chosen) != 1:
        flags = " or ".join(f"--member {shlex.quote(each.filename)}" for each in tables[:_MEMBERS_NAMED])
        problem = f"has no file {quoted(options.member)}" if options.member else f"holds {len(tables):,} files"
        raise FdrstreamError(f"the zip archive {problem}; choose one with {flags}")
    return chosen[0]
