"""A message's bytes as a mapping of fields, whichever of the three encodings it has."""

import json
import re
from codecs import BOM_UTF8
from itertools import accumulate
from typing import Any, Final, Protocol

import msgspec

from processor.engine.revisions import REVISION
from processor.wire.schemas import SINGLE_OBJECT_HEADER_BYTES, SINGLE_OBJECT_MARKER, by_header

MAX_DEPTH: Final = 32
FRAME_HEADER_BYTES: Final = 5
_NOT_BRACKETS: Final = re.compile(rb'"(?:[^"\\]++|\\.?)*+"?|[^"\[\]{}]++', re.DOTALL)
_decode_json: Final = msgspec.json.Decoder().decode


class Malformed(Exception):
    """The bytes are no message of ours, and never will be."""


class WriterSchema(Protocol):
    type: str

    def read(self, data: bytes, start: int) -> dict[str, Any]: ...


class SchemaSource(Protocol):
    """What reading needs of a schema registry."""

    def schema(self, schema_id: int) -> WriterSchema: ...


def read_fields(data: bytes | None, registry: SchemaSource | None = None, revision: int = REVISION) -> dict[str, Any]:
    """Raises `Malformed`, or `Unavailable` if the registry must be asked and does not answer."""
    if not data:
        raise Malformed("the message is a tombstone or is empty")
    if data[0] == 0:
        if registry is None:
            raise Malformed("the message has a schema registry's framing, but no --schema-registry is set")
        if len(data) < FRAME_HEADER_BYTES:
            raise Malformed("the message ends inside its schema id")
        schema = registry.schema(int.from_bytes(data[1:FRAME_HEADER_BYTES]))
        start = FRAME_HEADER_BYTES
    elif data[0] == SINGLE_OBJECT_MARKER[0] and data.startswith(SINGLE_OBJECT_MARKER):
        own = by_header().get(data[:SINGLE_OBJECT_HEADER_BYTES])
        if own is None or own.since > revision:
            raise Malformed("the Avro fingerprint is that of no schema in this release")
        schema = own
        start = SINGLE_OBJECT_HEADER_BYTES
    else:
        return _read_json(data)
    try:
        fields = schema.read(data, start)
    except Exception:  # Broken Avro fails in many ways, and none of them may stop a stream.
        raise Malformed(f"the message is not valid Avro for {schema.type}: it is cut short or damaged") from None
    fields["type"] = schema.type
    return fields


def _read_json(data: bytes) -> dict[str, Any]:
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
