"""The commonest inputs, read and checked in one pass: a start or a finish in JSON, with no unusual field.

It is only a short cut. Whatever it does not take, for any cause, goes the long way, which also words the refusal.
"""

from collections.abc import Callable
from typing import Annotated, Final, final

from msgspec import Meta, Struct, json

from processor.common.ranges import NonNegative, Probability, Real
from processor.engine.events import FINISHED, STARTED, Event
from processor.procedures.inputs import Design, Evidence
from processor.wire.event_bodies import EARLIEST_TIME, LATEST_TIME, MAX_LABELS, MAX_NAME_BYTES

_Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_BYTES // 4)]  # A character has up to 4 bytes.


class _Envelope(Struct, forbid_unknown_fields=True, gc=False):
    stream: _Name
    experiment_id: _Name
    time: Annotated[int, Meta(ge=EARLIEST_TIME, le=LATEST_TIME)] | None = None


@final
class _Start(_Envelope, tag=STARTED):
    labels: Annotated[dict[str, str], Meta(max_length=MAX_LABELS)] = {}


@final
class _Finish(_Envelope, tag=FINISHED):
    p_value: Probability | None = None
    effect: Real | None = None
    standard_error: NonNegative | None = None


_decode: Final[Callable[[bytes], _Start | _Finish]] = json.Decoder(_Start | _Finish).decode


def read_plain(data: bytes, revision: int) -> Event | None:
    try:
        plain = _decode(data)
    except (ValueError, RecursionError):
        return None
    if plain.stream.isspace() or plain.experiment_id.isspace():
        return None
    body: Design | Evidence
    if type(plain) is _Start:
        body = Design(labels=plain.labels)
    else:
        body = Evidence(p_value=plain.p_value, effect=plain.effect, standard_error=plain.standard_error)
    return Event(stream=plain.stream, experiment_id=plain.experiment_id, body=body, time=plain.time, revision=revision)
