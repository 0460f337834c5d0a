"""A checkpoint's file: a ZIP archive with `manifest.json`, and the replay's state for each partition.

The manifest has the hashes of the log and of the states, so its own hash, the digest, stands for all of it.
"""

import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Final
from zipfile import BadZipFile, ZipFile

import msgspec
from msgspec import Struct, msgpack

from processor.audit.accepted import Accepted
from processor.audit.log_hashes import Covered
from processor.audit.replay_state import ReplayState
from processor.common.durable_files import replacing
from processor.common.errors import FdrstreamError
from processor.common.revisions import REVISION
from processor.common.text import quoted

_MANIFEST: Final = "manifest.json"
_DIGEST: Final = "digest"
_DIGEST_LENGTH: Final = 32  # Hexadecimal digits.
_MOST_MANIFEST_BYTES: Final = 2**24
_SIGNS_OF_DAMAGE: Final = (BadZipFile, KeyError, EOFError, ValueError, RuntimeError, zlib.error, msgspec.DecodeError)


class CoveredPartition(Struct):
    """`logs` are by each topic's short name. `state_sha256` is the hash of this partition's state in the archive."""

    logs: dict[str, Covered]
    state_sha256: str


class CheckpointManifest(Struct):
    revision: int
    namespace: str
    partitions: list[CoveredPartition]
    strays: list[tuple[str, int, int]]  # Those in the covered part that the auditor accepted.


class _Revision(Struct):
    revision: int


@dataclass(frozen=True)
class Checkpoint:
    """The file, and what it held when the audit began, if it existed. New states wait in `folder` for the verdict."""

    path: Path
    folder: Path
    earlier: CheckpointManifest | None = None
    earlier_digest: str | None = None

    def covered(self, partition: int) -> Mapping[str, Covered]:
        return self.earlier.partitions[partition].logs if self.earlier else {}

    def with_its_strays(self, accepted: Accepted) -> Accepted:
        return Accepted(accepted.refusals, strays=accepted.strays.union(self.earlier.strays if self.earlier else ()))

    def state_of(self, partition: int) -> ReplayState:
        if self.earlier is None:
            return ReplayState()
        with _reading(self.path) as archive:
            packed = archive.read(_state_name(partition))
            if sha256(packed).hexdigest() != self.earlier.partitions[partition].state_sha256:
                raise BadZipFile(f"the state of partition {partition} does not have its hash")
            return msgpack.decode(packed, type=ReplayState)

    def keep_state(self, partition: int, state: ReplayState) -> str:
        """Returns its hash."""
        packed = msgpack.encode(state)
        with _writing(self.path):
            (self.folder / _state_name(partition)).write_bytes(packed)
        return sha256(packed).hexdigest()

    def write(self, manifest: CheckpointManifest) -> str:
        """Returns the digest."""
        text = msgspec.json.format(msgspec.json.encode(manifest))
        with _writing(self.path), replacing(self.path) as file, ZipFile(file, "w") as archive:
            archive.writestr(_MANIFEST, text)
            archive.writestr(_DIGEST, _digest_of(text))
            for name in map(_state_name, range(len(manifest.partitions))):
                archive.write(self.folder / name, arcname=name)
        return _digest_of(text)


def _state_name(partition: int) -> str:
    return f"state-{partition}.msgpack"


def _digest_of(manifest: bytes) -> str:
    return sha256(manifest).hexdigest()[:_DIGEST_LENGTH]


@contextmanager
def _reading(path: Path) -> Iterator[ZipFile]:
    try:
        with path.open("rb") as file:
            try:
                with ZipFile(file) as archive:
                    yield archive
            except (*_SIGNS_OF_DAMAGE, OSError) as error:  # A damaged place makes a seek fail.
                remedy = "bring back a copy, or name a new file, with which the audit starts from nothing"
                raise FdrstreamError(f"{path} is damaged, or is no checkpoint: {quoted(error)}; {remedy}") from None
    except OSError as error:
        raise FdrstreamError(f"cannot read the checkpoint {path}: {error.strerror}") from None


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FdrstreamError(f"cannot write the checkpoint {path}: {error.strerror}") from None


def _read_manifest(path: Path) -> tuple[CheckpointManifest, str]:
    with _reading(path) as archive, archive.open(_MANIFEST) as member, archive.open(_DIGEST) as stated:
        text = member.read(_MOST_MANIFEST_BYTES)
        digest = _digest_of(text)
        if stated.read(_DIGEST_LENGTH + 1) != digest.encode():
            raise BadZipFile("its manifest does not have its digest")
        if msgspec.json.decode(text, type=_Revision).revision > REVISION:
            raise FdrstreamError(f"the checkpoint {path} was written by a newer release; upgrade fdrstream")
        return msgspec.json.decode(text, type=CheckpointManifest), digest


def _name_of(namespace: str) -> str:
    return f"the namespace {quoted(namespace)}" if namespace else "the default namespace"


@contextmanager
def open_checkpoint(path: Path, namespace: str, digest: str | None = None) -> Iterator[Checkpoint]:
    """`digest` is the one that the file must have. A state's hash is checked only when the state is read."""
    earlier, found = _read_manifest(path) if digest is not None or path.exists() else (None, None)
    if earlier and earlier.namespace != namespace:
        both = f"{_name_of(earlier.namespace)}, and this audit is of {_name_of(namespace)}"
        raise FdrstreamError(f"the checkpoint {path} is of {both}; give each namespace a file of its own")
    if digest is not None and digest.strip().lower() != found:
        both = f"the digest {found}, and not {quoted(digest)}"
        raise FdrstreamError(f"the checkpoint {path} has {both}: it is from another pass, or someone has changed it")
    with _writing(path):
        folder = tempfile.TemporaryDirectory(prefix=f"{path.name}.", suffix=".unfinished", dir=path.parent)
    with folder:
        yield Checkpoint(path, folder=Path(folder.name), earlier=earlier, earlier_digest=found)
