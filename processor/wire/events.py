"""Events from bytes and to bytes."""

from __future__ import annotations

import re
from datetime import datetime
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Final

import msgspec

from processor.engine.events import BODIES, CONFIGURED, Body, Event, Unusable
from processor.procedures.inputs import Design, Refusal
from processor.text import quoted
from processor.times import epoch_milliseconds
from processor.wire import schemas
from processor.wire.payload import Malformed, read_fields

if TYPE_CHECKING:
    from processor.wire.registry import Registry

MAX_EVENT_BYTES: Final = 64 * 1024
MAX_NAME_BYTES: Final = 512
MAX_LABELS: Final = 64
# An event too large to take is still read up to this size, to learn its stream.
_MAX_READ_BYTES: Final = 256 * 1024
_TIMES: Final = range(-62_135_596_800_000, 253_402_300_800_000)  # The years 1 to 9999.
_TYPES: Final = {body: kind for kind, body in BODIES.items()}


def decode_event(data: bytes | None, registry: Registry | None = None) -> Event:
    """Never fails on bad input, which becomes an `Unusable` event. Raises `Unavailable` in a registry outage."""
    size = len(data or b"")
    if size > _MAX_READ_BYTES:
        return Event(None, None, _too_large(size, False))
    try:
        fields = read_fields(data, registry)
    except Malformed as error:
        return Event(
            None, None, _too_large(size, False) if size > MAX_EVENT_BYTES else Unusable("malformed", str(error))
        )
    event = event_from_fields(fields)
    if size > MAX_EVENT_BYTES:
        event.body = _too_large(size, fields.get("type") == CONFIGURED)
    return event


def _too_large(size: int, is_configuration: bool) -> Unusable:
    return Unusable(
        "too-large", f"the event has {size:,} bytes, and the limit is {MAX_EVENT_BYTES:,}", is_configuration
    )


def event_from_fields(fields: dict[str, Any]) -> Event:
    kind = fields.get("type")
    stream = experiment_id = None
    try:
        stream = _name("stream", fields.get("stream"))
        if kind != CONFIGURED:
            experiment_id = _name("experiment_id", _whole_as_text(fields.get("experiment_id")))
        time, acknowledge = fields.get("time"), fields.get("acknowledge")
        if acknowledge is not None and not isinstance(acknowledge, bool):
            raise Refusal("invalid", f"acknowledge must be true or false, not {quoted(acknowledge)}")
        if isinstance(kind, str) and kind in BODIES:
            body = _body(fields, BODIES[kind])
            return Event(stream, experiment_id, body, None if time is None else _time(time), bool(acknowledge))
    except Refusal as refusal:
        if isinstance(kind, str) and kind in BODIES:
            return Event(stream, experiment_id, Unusable(refusal.code, refusal.message, kind == CONFIGURED))
    return Event(stream, experiment_id, Unusable("malformed", f"type {quoted(kind)} is none of {', '.join(BODIES)}"))


def _name(field: str, value: object) -> str:
    if not isinstance(value, str):
        raise Refusal(
            "invalid", f"{field} is missing" if value is None else f"{field} must be text, not {quoted(value)}"
        )
    if not value or value.isspace():
        raise Refusal("invalid", f"{field} is empty")
    if len(value) > MAX_NAME_BYTES // 4 and len(value.encode()) > MAX_NAME_BYTES:
        raise Refusal("too-large", f"{field} is longer than {MAX_NAME_BYTES} bytes")
    return value


def _as_whole(value: object) -> object:
    return int(value) if type(value) is float and value.is_integer() and abs(value) <= 2**53 else value


def _whole_as_text(value: object) -> object:
    return str(value) if type(value) is not str and type(value := _as_whole(value)) is int else value


def _time(value: object) -> int:
    if type(value) is int and _TIMES.start <= value < _TIMES.stop:
        return value
    try:
        moment = datetime.fromisoformat(value) if isinstance(value, str) else value
        if isinstance(moment, datetime):
            moment = epoch_milliseconds(moment)
        if isinstance(moment, int | float) and not isinstance(moment, bool) and int(moment) in _TIMES:
            return int(moment)
    except (ValueError, OverflowError):
        pass
    raise Refusal("invalid", f"time must be ISO 8601 or epoch milliseconds, not {quoted(value)}")


def _body(fields: dict[str, Any], kind: type[Body]) -> Body:
    try:
        body: Body = msgspec.convert(fields, kind)
    except msgspec.ValidationError:
        try:
            body = msgspec.convert(_loosened(fields), kind)
        except msgspec.ValidationError as error:
            raise Refusal("invalid", _naming_the_field(str(error), fields)) from None
    if isinstance(body, Design):
        if len(body.labels) > MAX_LABELS:
            raise Refusal("too-large", f"there are {len(body.labels):,} labels, and the limit is {MAX_LABELS}")
        if body.batch is not None:
            _name("batch", body.batch)
    return body


def _loosened(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields as their writer must have meant them: null for absent, 3.0 for 3, a number for its text."""
    loose = {
        name: {key: _as_whole(each) for key, each in value.items() if each is not None}
        if isinstance(value, dict)
        else _as_whole(value)
        for name, value in fields.items()
        if value is not None
    }
    loose["batch"] = _whole_as_text(loose.get("batch"))
    if isinstance(labels := loose.get("labels"), dict):
        loose["labels"] = {
            key: str(each).lower() if isinstance(each, int | float) else each for key, each in labels.items()
        }
    return loose


def _naming_the_field(error: str, fields: dict[str, Any]) -> str:
    problem, _, path = error.replace("`", "").partition(" - at $.")
    problem = re.sub(r"\bfloat\b", "a number", re.sub(r"\bint\b", "a whole number", problem.replace(" | null", "")))
    problem = problem[:1].lower() + problem[1:]
    if not path:
        return problem
    return f"{path} is {quoted(fields[path])}: {problem}" if path in fields else f"{path}: {problem}"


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
    return fields


def encode_event(event: Event, prefix: bytes | None = None) -> bytes:
    """A usable event as single-object Avro, or with another prefix."""
    schema = schemas.current(_TYPES[type(event.body)])
    fields = SimpleNamespace(**msgspec.structs.asdict(event), **msgspec.structs.asdict(event.body))
    return schema.write(prefix or schema.header, fields)
