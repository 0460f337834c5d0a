"""A backup's table of contents. It is replaced last, so a backup is whatever the last finished run made it."""

from hashlib import file_digest, sha256
from pathlib import Path
from typing import Final

from msgspec import DecodeError, Raw, Struct, json

from processor.common.durable_files import replacing
from processor.common.errors import FdrstreamError
from processor.common.revisions import REVISION

MANIFEST: Final = "manifest.json"
FORMAT: Final = 1

# By a topic's short name, and then by partition.
TopicOffsets = dict[str, dict[int, int]]


class BackupFile(Struct, frozen=True):
    name: str
    lines: int
    bytes: int
    sha256: str


class Manifest(Struct, kw_only=True):
    """`offsets` and `revisions` say where the next run goes on. `groups` has where each reader was."""

    source: str  # The events topic's name.
    source_id: str
    partitions: int
    taken_at: int = 0
    output_format: str = "avro"
    max_input_bytes: int | None = None
    events: list[BackupFile] = []
    records: list[BackupFile] = []
    offsets: TopicOffsets = {}
    revisions: dict[int, int] = {}
    groups: dict[str, TopicOffsets] = {}
    namespace: str = ""
    revision: int  # The newest that the release which last added to it knew.


class _Sealed(Struct):
    format: int
    sha256: str
    manifest: Raw


def describe_file(path: Path, lines: int) -> BackupFile:
    with path.open("rb") as file:
        digest = file_digest(file, "sha256").hexdigest()
    return BackupFile(name=path.name, lines=lines, bytes=path.stat().st_size, sha256=digest)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    content = json.encode(manifest)
    with replacing(folder / MANIFEST) as file:
        file.write(json.encode(_Sealed(FORMAT, sha256(content).hexdigest(), Raw(content))) + b"\n")


def read_whole_backup(folder: Path) -> Manifest:
    """Every file is checked. Raises `FdrstreamError`, which names the first that is missing or damaged."""
    manifest = _read_manifest(folder)
    for due in (*manifest.events, *manifest.records):
        path = folder / due.name
        if not path.is_file():
            raise FdrstreamError(f"the backup is incomplete: {path} is missing")
        found = describe_file(path, lines=due.lines)
        if found.bytes < due.bytes:
            raise FdrstreamError(f"the backup is incomplete: {path} has {found.bytes:,} of {due.bytes:,} bytes")
        if found != due:
            raise FdrstreamError(f"the backup is damaged: {path} does not have its checksum")
    return manifest


def _read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise FdrstreamError(f"{folder} is no backup, or its first run did not finish: {path} is missing")
    try:
        sealed = json.decode(path.read_bytes(), type=_Sealed)
        if sealed.format > FORMAT:
            raise FdrstreamError(f"{path} was written by a newer release; upgrade fdrstream")
        if sha256(sealed.manifest).hexdigest() != sealed.sha256:
            raise DecodeError("it does not have its checksum")
        manifest = json.decode(sealed.manifest, type=Manifest)
    except (DecodeError, UnicodeError) as error:
        raise FdrstreamError(f"the backup is damaged: {path} cannot be read: {error}") from None
    if manifest.revision > REVISION:
        raise FdrstreamError(f"{path} was written by a newer release; upgrade fdrstream")
    return manifest
