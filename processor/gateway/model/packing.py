"""Records as the model keeps them: without the names of their fields, and needing no registry."""

from collections.abc import Callable, Iterable
from typing import Final, TypeVar

import cramjam
from msgspec import DecodeError, Struct, msgpack, structs

from processor.engine.records import Correction, Decision, LevelAssigned, Notice, Progress, Record
from processor.inference.advice import LookComparison
from processor.outcomes.corrected import DatedCorrection
from processor.outcomes.experiment_state import DatedLook, Looks

REVISION_OF_0_2: Final = 2
PAGE_BYTES: Final = 2**20  # A page ends with the item that passes this, by the items' size in the model.
T = TypeVar("T")


class _Level(LevelAssigned, array_like=True, tag=False):
    pass


class _Decision(Decision, array_like=True, tag=False):
    pass


class _Notice(Notice, array_like=True, tag=False):
    pass


class _Progress(Progress, array_like=True, tag=False):
    pass


class _Correction(Correction, array_like=True, tag=False):
    pass


class Entry(Struct, gc=False):
    """A record, with its own place in its topic and the time at which it was published."""

    record: Record
    packed: bytes
    partition: int
    offset: int
    published_at: int
    is_beyond_0_2: bool = False  # That release could not read it.

    @property
    def time(self) -> int:
        return self.published_at if self.record.time is None else self.record.time


_encode: Final = msgpack.Encoder().encode
unpack_level: Final = msgpack.Decoder(_Level).decode
unpack_decision: Final = msgpack.Decoder(_Decision).decode
unpack_notice: Final = msgpack.Decoder(_Notice).decode
_unpack_progress: Final = msgpack.Decoder(_Progress).decode
_unpack_correction: Final = msgpack.Decoder(_Correction).decode
_UNPACK: Final[dict[str, Callable[[bytes], Record]]] = {
    "level-assigned": unpack_level,
    "decision": unpack_decision,
    "notice": unpack_notice,
    "progress": _unpack_progress,
    "correction": _unpack_correction,
}
_decode_corrections: Final = msgpack.Decoder(list[tuple[_Correction, int]]).decode
_decode_looks: Final = msgpack.Decoder(tuple[_Progress, int, DatedLook | None, tuple[LookComparison, ...], bool]).decode


def pack(record: Record) -> bytes:
    return _encode(structs.astuple(record))


def compressed(packed: bytes) -> bytes:
    """For updates, which are most of a model. Their comparisons repeat the fields' names, so a third remains."""
    return bytes(cramjam.lz4.compress_block(packed))


def _decompressed(stored: bytes) -> bytes:
    try:
        return bytes(cramjam.lz4.decompress_block(stored))
    except cramjam.DecompressionError as error:
        raise DecodeError(str(error)) from None


def size_decompressed(stored: bytes) -> int:
    return int.from_bytes(stored[:4], "little")


def unpack_look(stored: bytes) -> Progress:
    return _unpack_progress(_decompressed(stored))


def unpack_update(stored: bytes, is_correction: bool) -> Progress | Correction:
    return _unpack_correction(_decompressed(stored)) if is_correction else unpack_look(stored)


def pack_entries(entries: Iterable[Entry]) -> bytes:
    """For another process. Pickle would take several times as long."""
    return _encode([(each.record.__struct_config__.tag, *structs.astuple(each)[1:]) for each in entries])


def unpack_entries(packed: bytes) -> list[Entry]:
    return [
        Entry(_UNPACK[kind](record), record, partition, offset, published_at, is_beyond_0_2)
        for kind, record, partition, offset, published_at, is_beyond_0_2 in msgpack.decode(packed)
    ]


def one_page_of(items: Iterable[T], size_of: Callable[[T], int], page_bytes: int = PAGE_BYTES) -> list[T]:
    """No item past the page is asked for."""
    page = []
    size = 0
    for item in items:
        page.append(item)
        size += size_of(item)
        if size >= page_bytes:
            break
    return page


def pack_looks(looks: Looks) -> bytes:
    return _encode((structs.astuple(looks.latest), looks.latest_at, looks.best, looks.dropped, looks.caught_harm))


def unpack_looks(packed: bytes) -> Looks:
    return Looks(*_decode_looks(packed))


def pack_corrections(corrections: Iterable[DatedCorrection]) -> bytes:
    return _encode([(structs.astuple(each.record), each.time) for each in corrections])


def unpack_corrections(packed: bytes) -> tuple[DatedCorrection, ...]:
    return tuple(DatedCorrection(record, time) for record, time in _decode_corrections(packed))
