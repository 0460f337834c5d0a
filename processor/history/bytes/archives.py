"""Compressed files and zip archives, unpacked up to a limit."""

import bz2
import gzip
import io
import lzma
import shlex
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any, Final

from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.read_options import ReadOptions

MAX_UNPACKED_BYTES: Final = 256 * 2**20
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


def is_packed(head: bytes) -> bool:
    return head.startswith(ZIP_MARKS) or any(map(head.startswith, _COMPRESSIONS))


def unpack(data: bytes, name: str, options: ReadOptions) -> tuple[bytes, str] | None:
    """The one file inside, and its name. None for a workbook, which is a zip archive too."""
    for marks, (kind, opener) in _COMPRESSIONS.items():
        if data.startswith(marks):
            options.note(f"The file is compressed with {kind}.")
            path = PurePosixPath(name)
            inner = path.stem if path.suffix.lower() in (".gz", ".gzip", ".bz2", ".xz") else name
            return _read_within_limit(lambda: opener(io.BytesIO(data)), what=f"the {kind} file"), inner  # noqa: B023
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except (*_DAMAGE, NotImplementedError):
        raise FdrstreamError("the file is a damaged zip archive or workbook; download or save it again") from None
    if "[Content_Types].xml" in archive.namelist():
        return None
    member = _choose_member(archive, options)
    if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # Python would unpack the other methods with no limit on memory.
        raise FdrstreamError("the zip archive has a password, or an unusual compression; unpack it yourself")
    options.note(f"The file is a zip archive, of which {quoted(member.filename)} was read.")
    return _read_within_limit(lambda: archive.open(member), what="the zip archive"), PurePosixPath(member.filename).name


def _read_within_limit(open_it: Callable[[], IO[bytes]], what: str) -> bytes:
    """It is measured first, with nothing kept, since a stated size can lie."""
    try:
        size = 0
        with open_it() as source:
            while part := source.read(2**20):
                size += len(part)
                if size > MAX_UNPACKED_BYTES:
                    raise too_large(what)
        with open_it() as source:
            return source.read(size)
    except _DAMAGE:
        raise FdrstreamError(f"{what} is damaged or cut short; download or pack it again") from None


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
