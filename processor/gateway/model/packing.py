"""Records as the model keeps them: without the names of their fields, and needing no registry."""

from typing import Final, NamedTuple

from msgspec import msgpack, structs

from processor.engine.records import Decision, LevelAssigned, Notice, Record


class _Level(LevelAssigned, array_like=True, tag=False):
    pass


class _Decision(Decision, array_like=True, tag=False):
    pass


class _Notice(Notice, array_like=True, tag=False):
    pass


class Entry(NamedTuple):
    """A record, with its own place in its topic and the time at which it was published."""

    record: Record
    packed: bytes
    partition: int
    offset: int
    published_at: int

    @property
    def kind(self) -> str:
        """The name of its topic in `Topics`."""
        if isinstance(self.record, LevelAssigned):
            return "levels"
        return "decisions" if isinstance(self.record, Decision) else "notices"

    @property
    def time(self) -> int:
        return self.published_at if self.record.time is None else self.record.time


_encode: Final = msgpack.Encoder().encode
unpack_level: Final = msgpack.Decoder(_Level).decode
unpack_decision: Final = msgpack.Decoder(_Decision).decode
unpack_notice: Final = msgpack.Decoder(_Notice).decode


def pack(record: Record) -> bytes:
    return _encode(structs.astuple(record))
