"""Output records to bytes and from bytes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Final

import msgspec

from processor.engine.records import Decision, LevelAssigned, Notice, Record
from processor.wire import schemas
from processor.wire.payload import Malformed, read_fields

if TYPE_CHECKING:
    from processor.wire.registry import Registry

RECORD_TYPES: Final[dict[type[Record], str]] = {LevelAssigned: "level-assigned", Decision: "decision", Notice: "notice"}
_CLASSES: Final = {kind: record for record, kind in RECORD_TYPES.items()}

Encoder = Callable[[Record], bytes]
to_json: Final[Encoder] = msgspec.json.Encoder().encode


def avro_encoder(prefixes: Mapping[str, bytes] | None = None) -> Encoder:
    """Single-object Avro, or Avro behind the given prefix for each type of record."""
    writers = {
        record: (schemas.current(kind).write, prefixes[kind] if prefixes else schemas.current(kind).header)
        for record, kind in RECORD_TYPES.items()
    }

    def encode(record: Record) -> bytes:
        write, prefix = writers[type(record)]
        return write(prefix, record)

    return encode


def decode_record(data: bytes | None, registry: Registry | None = None) -> Record:
    """Reads any of the encodings that a worker writes. Raises `Malformed`, or `Unavailable` in a registry outage."""
    fields = read_fields(data, registry)
    try:
        record: Record = msgspec.convert(fields, _CLASSES[fields["type"]])
    except (KeyError, TypeError, msgspec.ValidationError) as error:
        raise Malformed(f"the message is no level, decision or notice: {error}") from None
    return record
