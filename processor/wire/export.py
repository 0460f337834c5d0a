"""Inputs as lines of JSON that replay exactly as the inputs did."""

import json
from base64 import b64decode, b64encode
from contextlib import suppress
from typing import Final

from processor.engine.events import CONFIGURED, Event, Unusable
from processor.wire.events import decode_event, encode_event, fields_of

RAW_INPUT: Final = "raw-input"


def json_line(fields: object) -> bytes:
    """ASCII only, so that no label can drive a terminal."""
    return json.dumps(fields, separators=(",", ":")).encode()


def export_input(event: Event, data: bytes | None) -> bytes:
    """The event's JSON form where that means the same, and otherwise its bytes in a `raw-input` wrapper."""
    body, data = event.body, data or b""
    if not isinstance(body, Unusable):
        with suppress(TypeError):
            if decode_event(line := json_line(fields_of(event))) == event:
                return line
        if data.startswith(b"\0"):  # A replay has no registry.
            data = encode_event(event)
    elif body.is_configuration and data.startswith(b"\0"):
        # Without the registry these bytes would not be known as a configuration, and would leave no trace.
        return json_line({"type": CONFIGURED, "stream": event.stream, "params": body.message})
    fields = {"type": RAW_INPUT, "stream": event.stream, "experiment_id": event.experiment_id}
    return json_line(fields | {"problem": getattr(body, "message", None), "base64": b64encode(data).decode()})


def import_input(line: bytes) -> bytes:
    """The input that a line stands for."""
    if RAW_INPUT.encode() in line:
        with suppress(ValueError, KeyError, TypeError, RecursionError):
            if (fields := json.loads(line))["type"] == RAW_INPUT:
                return b64decode(fields["base64"], validate=True)
    return line
