"""Records as the model keeps them: without the names of their fields, and needing no registry."""

from typing import Final

from msgspec import msgpack, structs

from processor.engine.records import Decision, LevelAssigned, Notice, Record


class _Level(LevelAssigned, array_like=True, tag=False):
    pass


class _Decision(Decision, array_like=True, tag=False):
    pass


class _Notice(Notice, array_like=True, tag=False):
    pass


_encode: Final = msgpack.Encoder().encode
unpack_level: Final = msgpack.Decoder(_Level).decode
unpack_decision: Final = msgpack.Decoder(_Decision).decode
unpack_notice: Final = msgpack.Decoder(_Notice).decode


def pack(record: Record) -> bytes:
    return _encode(structs.astuple(record))
