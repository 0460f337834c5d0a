"""Inputs as lines of JSON that replay exactly as the inputs did."""

import json
from base64 import b64decode, b64encode
from contextlib import suppress
from typing import Any, Final

from processor.common.errors import FdrstreamError
from processor.common.revisions import FIRST_REVISION, REVISION, REVISIONS
from processor.common.text import quoted
from processor.engine.events import Event, Unusable
from processor.wire import carried_refusals
from processor.wire.event_codec import decode_event, encode_event, fields_of
from processor.wire.headers import Headers, needs_registry

RAW_INPUT: Final = "raw-input"
# On the line of an input that an earlier revision answered.
ANSWERED_BY: Final = "answered_by_revision"
# On the line of an input whose bytes alone would not get the same refusal.
REFUSED: Final = "refused"


def json_line(fields: object) -> bytes:
    """ASCII only, so that no label can drive a terminal."""
    return json.dumps(fields, separators=(",", ":")).encode()


def export_input(event: Event, data: bytes | None, headers: Headers = (), names_revision: bool = False) -> bytes:
    """The event's JSON form where that means the same, and otherwise its bytes in a `raw-input` wrapper.

    With `names_revision` even the newest is named, so that the line means the same to a later release.
    """
    fields = _replayable_fields(event, data or b"", registered=needs_registry(data, headers, event.revision))
    if event.revision < REVISION or names_revision:
        fields[ANSWERED_BY] = event.revision
    return json_line(fields)


def _replayable_fields(event: Event, data: bytes, registered: bool) -> dict[str, Any]:
    """`registered` says that it took a registry to read the data. A replay has none."""
    body = event.body
    if not isinstance(body, Unusable):
        with suppress(TypeError):
            fields = fields_of(event)
            if decode_event(json_line(fields), revision=event.revision) == event:
                return fields
        if registered:
            data = encode_event(event)
    fields = {
        "type": RAW_INPUT,
        "stream": event.stream,
        "experiment_id": event.experiment_id,
        "problem": body.message if isinstance(body, Unusable) else None,
        "base64": b64encode(data).decode(),
    }
    if isinstance(body, Unusable) and (registered or body.is_carried):
        fields[REFUSED] = carried_refusals.refusal_fields(event)
    return fields


def import_input(line: bytes) -> tuple[Event, bytes]:
    """The event that a line stands for, and the input that gives it."""
    data = line
    revision = REVISION
    if RAW_INPUT.encode() in line or ANSWERED_BY.encode() in line:
        with suppress(ValueError, KeyError, TypeError, RecursionError):
            fields = json.loads(line)
            if isinstance(fields, dict) and ANSWERED_BY in fields:
                revision = _known_revision(fields.pop(ANSWERED_BY))
                data = json_line(fields)
            if fields["type"] == RAW_INPUT:
                data = b64decode(fields["base64"], validate=True)
                if refused := carried_refusals.refusal_from(fields.get(REFUSED), revision):
                    return refused, data
    return decode_event(data, revision=revision), data


def _known_revision(value: object) -> int:
    if type(value) is not int or value not in REVISIONS:
        known = f"this release knows the revisions {FIRST_REVISION} to {REVISION}"
        raise FdrstreamError(f"a line has {ANSWERED_BY} {quoted(value)}, and {known}; upgrade fdrstream")
    return value
