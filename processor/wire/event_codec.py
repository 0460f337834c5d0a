"""Events from bytes and to bytes."""

import re
from datetime import datetime
from types import SimpleNamespace
from typing import Any, Final

import msgspec
from msgspec import structs

from processor.common.errors import Refusal
from processor.common.revisions import REVISION, REVISIONS
from processor.common.text import quoted
from processor.common.times import epoch_milliseconds
from processor.engine.events import CONFIGURED, EVENT_TYPES, Body, Configuration, Event, Look, Unusable
from processor.inference.difference import Arm
from processor.procedures.inputs import Design
from processor.wire import schemas
from processor.wire.event_bodies import (
    EARLIEST_TIME,
    LATEST_TIME,
    NO_ARM,
    NO_EFFECT_SCALE,
    checked_actor,
    checked_name,
    reader_of,
    whole_as_text,
)
from processor.wire.payload import Malformed, SchemaSource, read_fields, read_fields_by_id
from processor.wire.plain_json import read_plain
from processor.wire.warehouse import as_meant

_EPOCH_AS_TEXT: Final = re.compile(r"[0-9]{9,15}(\.[0-9]+)?")
MAX_EVENT_BYTES: Final = 64 * 1024
# An event too large to take is still read up to this size, to learn its stream.
MAX_READ_BYTES: Final = 256 * 1024
_OPENING_BRACE: Final = ord("{")
_TYPES: Final = {each.body: kind for kind, each in EVENT_TYPES.items()}
_NO_ARM: Final = msgspec.convert(NO_ARM, Arm)
_READERS: Final = {
    revision: {kind: reader_of(each.body) for kind, each in EVENT_TYPES.items() if each.since <= revision}
    for revision in REVISIONS
}


def decode_event(
    data: bytes | None, registry: SchemaSource | None = None, revision: int = REVISION, schema_id: bytes | None = None
) -> Event:
    """Never fails on bad input, which becomes an `Unusable` event. Raises `Unavailable` in a registry outage."""
    event = None
    if data and data[0] == _OPENING_BRACE and len(data) <= MAX_EVENT_BYTES and not schema_id:
        event = read_plain(data, revision)
    return event or decode_in_full(data, registry, revision, schema_id)


def decode_in_full(data: bytes | None, registry: SchemaSource | None, revision: int, schema_id: bytes | None) -> Event:
    size = len(data or b"")
    if size > MAX_READ_BYTES:
        return Event(stream=None, experiment_id=None, body=_too_large(size), revision=revision)
    try:
        if schema_id and data:
            fields = read_fields_by_id(data, schema_id, registry, revision)
        else:
            fields = read_fields(data, registry, revision)
    except Malformed as error:
        problem = _too_large(size) if size > MAX_EVENT_BYTES else Unusable("malformed", str(error))
        return Event(stream=None, experiment_id=None, body=problem, revision=revision)
    event = event_from_fields(fields, revision)
    # Most events need none of this. A configuration's parameters are checked only later, so it always does.
    if isinstance(event.body, (Unusable, Configuration)) and REVISIONS[revision].reads_warehouse_forms:
        fields = as_meant(fields)
        event = event_from_fields(fields, revision)
    if size > MAX_EVENT_BYTES:
        event.body = _too_large(size, is_configuration=fields.get("type") == CONFIGURED)
    return event


def _too_large(size: int, is_configuration: bool = False) -> Unusable:
    message = f"the event has {size:,} bytes, and the limit is {MAX_EVENT_BYTES:,}"
    return Unusable("too-large", message, is_configuration=is_configuration)


def event_from_fields(fields: dict[str, Any], revision: int = REVISION) -> Event:
    kind = fields.get("type")
    read_body = _READERS[revision].get(kind) if isinstance(kind, str) else None
    stream = None
    experiment_id = None
    try:
        stream = checked_name("stream", fields.get("stream"))
        if kind != CONFIGURED:
            given_id = fields.get("experiment_id")
            experiment_id = checked_name(
                "experiment_id", given_id if type(given_id) is str else whole_as_text(given_id)
            )
        acknowledge = fields.get("acknowledge")
        if acknowledge is not None and not isinstance(acknowledge, bool):
            raise Refusal("invalid", f"acknowledge must be true or false, not {quoted(acknowledge)}")
        if read_body:
            if revision < REVISION:
                fields = schemas.newest_known_to(str(kind), revision).additions.disguised_in(fields)
            return Event(
                stream=stream,
                experiment_id=experiment_id,
                body=read_body(fields),
                time=_time(fields.get("time"), revision),
                acknowledge=acknowledge or False,
                revision=revision,
                actor=checked_actor(fields.get("actor")),
            )
    except Refusal as refusal:
        problem = Unusable(refusal.code, refusal.message, is_configuration=kind == CONFIGURED)
    if read_body is None:
        problem = Unusable("malformed", f"type {quoted(kind)} is none of {', '.join(_READERS[revision])}")
    return Event(stream=stream, experiment_id=experiment_id, body=problem, revision=revision)


def _time(value: object, revision: int) -> int | None:
    if value is None or (type(value) is int and EARLIEST_TIME <= value <= LATEST_TIME):
        return value
    if isinstance(value, str) and REVISIONS[revision].reads_warehouse_forms and _EPOCH_AS_TEXT.fullmatch(value):
        value = float(value)  # Some of these would pass for a date and a time in ISO 8601's short form.
    try:
        moment = datetime.fromisoformat(value) if isinstance(value, str) else value
        if isinstance(moment, datetime):
            moment = epoch_milliseconds(moment)
        if isinstance(moment, int | float) and not isinstance(moment, bool):
            milliseconds = int(moment)
            if EARLIEST_TIME <= milliseconds <= LATEST_TIME:
                return milliseconds
    except (ValueError, OverflowError):
        pass
    raise Refusal("invalid", f"time must be ISO 8601 or epoch milliseconds, not {quoted(value)}")


def fields_of(event: Event) -> dict[str, Any]:
    """A usable event in its JSON form."""
    fields: dict[str, Any] = {"type": _TYPES[type(event.body)], "stream": event.stream}
    if event.experiment_id is not None:
        fields["experiment_id"] = event.experiment_id
    fields |= msgspec.to_builtins(event.body)
    if event.time is not None:
        fields["time"] = event.time
    if event.acknowledge:
        fields["acknowledge"] = True
    if event.actor is not None:
        fields["actor"] = event.actor
    return fields


def encode_event(event: Event) -> bytes:
    """A usable event as single-object Avro, in the oldest version of its schema that holds it."""
    record = SimpleNamespace(**structs.asdict(event), **structs.asdict(_with_stand_ins(event.body)))
    schema = schemas.oldest_for(_TYPES[type(event.body)], record)
    return schema.header + schema.write(record)


def _with_stand_ins(body: Body) -> Body:
    if isinstance(body, Look) and body.results:
        return structs.replace(body, control=_NO_ARM, treatment=_NO_ARM)
    if isinstance(body, Design) and body.sequential and body.sequential.effect_scale is None:
        return structs.replace(body, sequential=structs.replace(body.sequential, effect_scale=NO_EFFECT_SCALE))
    return body
