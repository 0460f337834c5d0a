"""The stored format: a version byte and MessagePack. What grows is cut into keys of bounded size."""

from collections.abc import Callable
from functools import cache
from typing import Any, Final, Generic, TypeVar

import numpy as np
from msgspec import msgpack
from numpy.typing import NDArray

from processor.common.revisions import REVISION

# It rises with each revision. A partition's position has it, so a worker never goes on from a later release's state.
FORMAT_VERSION: Final = REVISION
# What release 0.2 can still make sense of keeps this version, since its gateways read plans and settings.
SHARED_FORMAT: Final = 2
ROWS_PER_CHUNK: Final = 32
_SHARED_BYTE: Final = bytes([SHARED_FORMAT])
_NEWEST_BYTE: Final = bytes([FORMAT_VERSION])
_encode: Final = msgpack.Encoder().encode

Floats = NDArray[np.float64]
Read = Callable[[bytes], bytes | None]
Changes = dict[bytes, bytes | None]
T = TypeVar("T")


class NewerState(Exception):
    """The stored state needs a later release."""

    def __init__(self, version: int) -> None:
        super().__init__(f"the state has format {version}, and this release reads formats up to {FORMAT_VERSION}")


def pack(value: object) -> bytes:
    return _SHARED_BYTE + _encode(value)


def pack_as_newest(value: object) -> bytes:
    """For what an earlier release must not read."""
    return _NEWEST_BYTE + _encode(value)


@cache
def _decoder(kind: Any) -> msgpack.Decoder[Any]:
    return msgpack.Decoder(kind)


def unpack(stored: bytes, kind: type[T]) -> T:
    if stored[0] > FORMAT_VERSION:
        raise NewerState(stored[0])
    value: T = _decoder(kind).decode(stored[1:])  # type: ignore[arg-type]
    return value


class StoredMap(Generic[T]):
    """A mapping with one stored key for each entry. An entry that is changed in place must be put again."""

    def __init__(self, read: Read, prefix: bytes, kind: type[T], packed: Callable[[T], bytes] = pack) -> None:
        self._packed = packed
        self._read = read
        self._prefix = prefix
        self._kind = kind
        self._changed: dict[str, T | None] = {}
        self._sealed: Changes = {}

    def get(self, name: str) -> T | None:
        if name in self._changed:
            return self._changed[name]
        key = self._prefix + name.encode()
        stored = self._sealed.get(key) or self._read(key)
        return None if stored is None else unpack(stored, self._kind)

    def put(self, name: str, value: T) -> None:
        self._changed[name] = value

    def seal(self, name: str) -> None:
        """Packs an entry that will hardly change again. That is far quicker now, while it is in the CPU's cache.

        A map in which this is used must never `pop`.
        """
        if (value := self._changed.pop(name, None)) is not None:
            self._sealed[self._prefix + name.encode()] = self._packed(value)

    def pop(self, name: str) -> T:
        value = self.get(name)
        if value is None:
            raise KeyError(name)
        if self._read(self._prefix + name.encode()) is None:
            del self._changed[name]
        else:
            self._changed[name] = None
        return value

    def save(self, changes: Changes) -> None:
        if self._sealed:
            changes |= self._sealed
            self._sealed.clear()
        for name, value in self._changed.items():
            changes[self._prefix + name.encode()] = None if value is None else self._packed(value)
        self._changed.clear()


class StoredArray:
    """A growing table of floats, held as columns and stored as chunks of rows."""

    def __init__(self, read: Read, prefix: bytes, width: int) -> None:
        self._prefix = prefix
        chunks: list[bytes] = []
        while (stored := read(prefix + b"%d" % len(chunks))) is not None:
            chunks.append(unpack(stored, bytes))
        self._columns: Floats = np.frombuffer(b"".join(chunks), "<f8").reshape(-1, width).T.copy()
        self._length: int = self._columns.shape[1]
        self._changed: set[int] = set()

    def __len__(self) -> int:
        return self._length

    def column(self, column: int, start: int = 0) -> Floats:
        return self._columns[column, start : self._length]

    def get(self, row: int, column: int) -> float:
        return self._columns.item(column, row)

    def set(self, row: int, column: int, value: float) -> None:
        self._columns[column, row] = value
        self._changed.add(row // ROWS_PER_CHUNK)

    def append(self, *values: float) -> None:
        if self._length == self._columns.shape[1]:
            self._columns = np.pad(self._columns, ((0, 0), (0, max(8, self._length))))
        self._columns[:, self._length] = values
        self._changed.add(self._length // ROWS_PER_CHUNK)
        self._length += 1

    def save(self, changes: Changes) -> None:
        for chunk in self._changed:
            start = chunk * ROWS_PER_CHUNK
            rows = self._columns[:, start : min(start + ROWS_PER_CHUNK, self._length)].T
            changes[self._prefix + b"%d" % chunk] = pack(rows.astype("<f8").tobytes())
        self._changed.clear()


class StreamStore:
    """One stream's corner of the store."""

    def __init__(self, read: Read, prefix: bytes) -> None:
        self._read = read
        self._prefix = prefix
        self._parts: list[StoredMap[Any] | StoredArray] = []

    def stored_map(self, name: str, kind: type[T], packed: Callable[[T], bytes] = pack) -> StoredMap[T]:
        stored_map = StoredMap(self._read, self._prefix + name.encode() + b"/", kind, packed=packed)
        self._parts.append(stored_map)
        return stored_map

    def stored_array(self, name: str, width: int) -> StoredArray:
        stored_array = StoredArray(self._read, self._prefix + name.encode() + b"/", width)
        self._parts.append(stored_array)
        return stored_array

    def save(self, changes: Changes) -> None:
        for part in self._parts:
            part.save(changes)
