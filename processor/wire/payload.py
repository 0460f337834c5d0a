"""A message's bytes as a mapping of fields, whichever of the three encodings it has."""

import json
import re
from codecs import BOM_UTF8
from itertools import accumulate
from typing import Any, Final, Protocol

import msgspec

from processor.common.errors import Unavailable
from processor.common.revisions import REVISION, REVISIONS
from processor.wire.schemas import SINGLE_OBJECT_HEADER_BYTES, SINGLE_OBJECT_MARKER, by_header

MAX_DEPTH: Final = 32
# A registry names a schema by a marker byte, and then a number or a GUID. These are the sizes with the marker.
_ID_BYTES: Final = {0: 5, 1: 17}
_NOT_BRACKETS: Final = re.compile(rb'"(?:[^"\\]++|\\.?)*+"?|[^"\[\]{}]++', re.DOTALL)
_decode_json: Final = msgspec.json.Decoder().decode


class Malformed(Exception):
    """The bytes are no message of ours, and never will be."""


class NotKnownYet(Unavailable):
    """One of a registry's nodes can lag behind the one that gave out a schema id."""


class WriterSchema(Protocol):
    type: str

    def read(self, data: bytes, start: int) -> dict[str, Any]: ...


class SchemaSource(Protocol):
    """What reading needs of a schema registry."""

    def schema(self, schema_id: bytes, revision: int) -> WriterSchema: ...


def is_framed(data: bytes | None, revision: int = REVISION) -> bool:
    """Whether the message begins with a registry's id for its schema."""
    return bool(data and (data[0] == 0 or (data[0] == 1 and REVISIONS[revision].reads_all_schema_ids)))


def body_start(data: bytes) -> int:
    """Where the Avro begins, in a message with either kind of prefix."""
    return _ID_BYTES.get(data[0], SINGLE_OBJECT_HEADER_BYTES)


def read_fields(data: bytes | None, registry: SchemaSource | None = None, revision: int = REVISION) -> dict[str, Any]:
    """Raises `Malformed`, or `Unavailable` if the registry must be asked and does not answer."""
    if not data:
        raise Malformed("the message is a tombstone or is empty")
    if data[0] <= 1 and is_framed(data, revision):
        start = body_start(data)
        return _read_avro(_registered(data[:start], registry, revision), data, start)
    if data[0] == SINGLE_OBJECT_MARKER[0] and data.startswith(SINGLE_OBJECT_MARKER):
        own = by_header().get(data[:SINGLE_OBJECT_HEADER_BYTES])
        if own is None or own.since > revision:
            raise Malformed("the Avro fingerprint is that of no schema in this release")
        return _read_avro(own, data, SINGLE_OBJECT_HEADER_BYTES)
    return read_json(data)


def names_own_encoding(data: bytes) -> bool:
    """JSON and single-object Avro do, so that a schema id in a header, which may be a relic, is not needed."""
    if data[:SINGLE_OBJECT_HEADER_BYTES] in by_header():
        return True
    try:
        read_json(data)
    except Malformed:
        return False
    return True


def read_fields_by_id(data: bytes, schema_id: bytes, registry: SchemaSource | None, revision: int) -> dict[str, Any]:
    """For a message whose schema id came in a header. Some writers put the id before the message as well."""
    try:
        return _read_avro(_registered(schema_id, registry, revision), data, start=0)
    except Malformed:
        if not is_framed(data):
            raise
    return read_fields(data, registry, revision)


def _registered(schema_id: bytes, registry: SchemaSource | None, revision: int) -> WriterSchema:
    if registry is None:
        raise Malformed("the message has a schema registry's framing, but no --schema-registry is set")
    if len(schema_id) != _ID_BYTES.get(schema_id[0]):
        raise Malformed("the message's schema id is cut short or damaged")
    return registry.schema(schema_id, revision)


def _read_avro(schema: WriterSchema, data: bytes, start: int) -> dict[str, Any]:
    try:
        fields = schema.read(data, start)
    except Exception:  # Broken Avro fails in many ways, and none of them may stop a stream.
        raise Malformed(f"the message is not valid Avro for {schema.type}: it is cut short or damaged") from None
    fields["type"] = schema.type
    return fields


def read_json(data: bytes) -> dict[str, Any]:
    # A fixed limit, because the parsers' own depend on the Python version and a replay must agree.
    if data.count(b"[") + data.count(b"{") > MAX_DEPTH:
        steps = (1 if bracket in b"[{" else -1 for bracket in _NOT_BRACKETS.sub(b"", data))
        if any(depth > MAX_DEPTH for depth in accumulate(steps)):
            raise Malformed(f"the JSON is nested more than {MAX_DEPTH} deep")
    try:
        fields = _decode_json(data)
    except ValueError:
        try:  # Python and others write NaN, which is then an invalid field and not a malformed event.
            fields = json.loads(data.removeprefix(BOM_UTF8).decode())
            json.dumps(fields, ensure_ascii=False).encode()
        except UnicodeError:
            raise Malformed("the message is neither Avro nor valid UTF-8") from None
        except ValueError as error:
            raise Malformed(f"the message is neither Avro nor JSON: {error}") from None
    if not isinstance(fields, dict):
        raise Malformed("the JSON is not an object")
    return fields
