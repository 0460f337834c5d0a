"""Output records to bytes and from bytes. Each is written in the oldest version of its schema that holds it."""

import json
from collections.abc import Callable
from functools import cache
from operator import attrgetter
from typing import Any, Final

import msgspec

from processor.common.revisions import REVISION
from processor.engine.records import RECORD_TYPES, Record
from processor.wire import schemas
from processor.wire.payload import Malformed, SchemaSource, body_start, is_framed, read_fields, read_json
from processor.wire.schema_additions import Additions
from processor.wire.schemas import OwnSchema

_KINDS: Final = {record_type: kind for kind, record_type in RECORD_TYPES.items()}
_encode_json: Final = msgspec.json.Encoder().encode

Encoder = Callable[[Record], bytes]


def avro_encoder(prefix_of: Callable[[OwnSchema], bytes] = attrgetter("header")) -> Encoder:
    """Single-object Avro, or Avro behind another prefix for each schema."""
    writers = {
        record_type: [
            (schema.additions.are_unused_in, prefix_of(schema), schema.write) for schema in schemas.versions(kind)
        ]
        for kind, record_type in RECORD_TYPES.items()
    }

    def encode(record: Record) -> bytes:
        for holds, prefix, write in writers[type(record)]:
            if holds(record):
                return prefix + write(record)
        raise AssertionError("the newest schema holds every record")

    return encode


@cache
def _superseded(record_type: type[Record]) -> list[tuple[Additions, int]]:
    """For each superseded version, what came later, and the bytes that its defaults take at the end of the JSON."""
    *superseded, _ = schemas.versions(_KINDS[record_type])
    return [(schema.additions, len(_encode_json(schema.additions.defaults))) for schema in superseded]


def to_json(record: Record) -> bytes:
    for additions, ending_bytes in _superseded(type(record)):
        if additions.are_unused_in(record):
            # Cutting the text is far quicker than leaving fields out. Nested classes leave out their own.
            return _encode_json(record)[:-ending_bytes] + b"}" if additions.defaults else _encode_json(record)
    return _encode_json(record)


def decode_record(data: bytes | None, registry: SchemaSource | None = None) -> Record:
    """Reads any of the encodings that a worker writes. Raises `Malformed`, or `Unavailable` in a registry outage."""
    fields = read_fields(data, registry)
    try:
        record: Record = msgspec.convert(fields, RECORD_TYPES[fields["type"]])
    except (KeyError, TypeError, msgspec.ValidationError) as error:
        raise Malformed(f"the message is no record of ours: {error}") from None
    return record


def may_be_a_record(key: bytes | None, data: bytes | None) -> bool:
    """For a message that cannot be read. In any schema, a record has its stream both in its key and in its body."""
    if not (key and data):
        return False
    if is_framed(data) or data.startswith(schemas.SINGLE_OBJECT_MARKER):
        return key in data and data[: schemas.SINGLE_OBJECT_HEADER_BYTES] not in schemas.by_header()
    try:
        fields = read_json(data)
    except Malformed:
        return False
    revision = fields.get("revision")
    return str(fields.get("type")) in RECORD_TYPES and isinstance(revision, int) and revision > REVISION


def check_spelling(record: Record, data: bytes) -> None:
    """Raises `Malformed` unless a worker would write the record so. Readers can differ over any other spelling."""
    if not data.startswith(b"{"):
        same = schemas.oldest_for(_KINDS[type(record)], record).write(record) == data[body_start(data) :]
    else:
        # Releases of msgspec differ in how they spell numbers.
        same = data == (due := to_json(record)) or _json_pairs(data) == _json_pairs(due)
    if not same:
        raise Malformed("no worker spells a record so: it has a field twice, a field too many or one too few")


def _json_pairs(text: bytes) -> Any:
    return json.loads(text, object_pairs_hook=list)
