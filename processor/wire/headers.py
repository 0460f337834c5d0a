"""An input's headers, and how they change its reading. Where a name comes twice, the first counts."""

from collections.abc import Sequence
from hashlib import sha256
from typing import Final

import msgspec

from processor.common.revisions import FIRST_REVISION, REVISION, REVISIONS
from processor.engine.events import Event
from processor.wire import carried_refusals
from processor.wire.event_codec import MAX_READ_BYTES, decode_event
from processor.wire.payload import SchemaSource, is_framed, names_own_encoding

FORWARDED_FROM: Final = "fdrstream-forwarded-from"
REVISION_HEADER: Final = "fdrstream-revision"
IMPORT: Final = "fdrstream-import"
REFUSED: Final = "fdrstream-refused"
SCHEMA_ID: Final = "__value_schema_id"  # Confluent's.
_EARLIER: Final = {b"%d" % revision: revision for revision in range(FIRST_REVISION, REVISION)}
_MAX_REFUSAL_BYTES: Final = 16 * 1024
_MARK_BYTES: Final = 16

Header = tuple[str, bytes | None]
Headers = Sequence[Header]


def value_of(headers: Headers, name: str) -> bytes | None:
    for found, value in headers:
        if found == name and value:
            return value
    return None


def requested_revision(headers: Headers) -> int:
    return _EARLIER.get(value_of(headers, REVISION_HEADER) or b"", REVISION)


def import_header(source: bytes) -> Header:
    """For every input of one import. It is the same when the import is tried again."""
    return IMPORT, sha256(source).hexdigest()[:_MARK_BYTES].encode()


def import_mark(headers: Headers) -> bytes | None:
    """None for ordinary input. Release 0.2 marked an import only by asking for a revision."""
    if mark := value_of(headers, IMPORT):
        return mark[:_MARK_BYTES]
    return b"" if requested_revision(headers) < REVISION else None


def forwarded_from(headers: Headers) -> tuple[int, int] | None:
    """The partition and offset of the misplaced input of which this is the copy."""
    value = value_of(headers, FORWARDED_FROM) or b""
    partition, _, offset = value.partition(b":")
    if partition.isdigit() and offset.isdigit() and len(value) < 40:
        return int(partition), int(offset)
    return None


def _schema_id(data: bytes | None, headers: Headers, revision: int) -> bytes | None:
    """The one in the headers, if the message needs it."""
    schema_id = value_of(headers, SCHEMA_ID)
    if not (schema_id and data) or not REVISIONS[revision].reads_all_schema_ids or len(data) > MAX_READ_BYTES:
        return None
    return None if names_own_encoding(data) else schema_id


def needs_registry(data: bytes | None, headers: Headers, revision: int = REVISION) -> bool:
    if len(data or b"") > MAX_READ_BYTES or _carried_refusal(headers, revision):
        return False
    return is_framed(data, revision) or _schema_id(data, headers, revision) is not None


def _carried_refusal(headers: Headers, revision: int) -> Event | None:
    value = value_of(headers, REFUSED)
    if value is None or len(value) > _MAX_REFUSAL_BYTES:
        return None
    try:
        fields = msgspec.json.decode(value, type=dict[str, str | int | bool | None])
    except ValueError:
        return None
    return carried_refusals.refusal_from(fields, revision)


def decode_input(data: bytes | None, headers: Headers, registry: SchemaSource | None, revision: int) -> Event:
    if not headers:
        return decode_event(data, registry, revision)
    schema_id = _schema_id(data, headers, revision)
    return _carried_refusal(headers, revision) or decode_event(data, registry, revision, schema_id=schema_id)


def headers_for(event: Event, data: bytes | None = None, original: Headers = ()) -> list[Header]:
    """What makes a worker read a copy of the input as this event. `data` is needed only with `original` headers."""
    headers: list[Header] = []
    if event.revision < REVISION:
        headers.append((REVISION_HEADER, b"%d" % event.revision))
    if carried_refusals.is_carried(event):
        headers.append((REFUSED, msgspec.json.encode(carried_refusals.refusal_fields(event))))
    if original and (schema_id := _schema_id(data, original, event.revision)):
        headers.append((SCHEMA_ID, schema_id))
    return headers


def meaning_of(data: bytes | None, headers: Headers) -> tuple[object, ...]:
    """All that the headers add to the input."""
    revision = requested_revision(headers)
    return revision, _carried_refusal(headers, revision), _schema_id(data, headers, revision)
