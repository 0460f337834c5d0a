"""Refusals that an input's bytes do not explain, and that a replay or a copy must still repeat.

There are three kinds: an input that an operator set aside, one whose schema the registry did not know at the time, and
one that asked for an earlier revision in a namespace that was in use.
"""

from typing import Annotated, Any, Final, Literal

import msgspec
from msgspec import Meta, Struct

from processor.common.errors import Refusal
from processor.common.revisions import REVISION
from processor.engine.events import Configuration, Event, Unusable
from processor.engine.records import Notice
from processor.wire.event_bodies import checked_name

SET_ASIDE: Final = "set-aside"
SET_ASIDE_MESSAGE: Final = "a worker could not process this input, and an operator set it aside"
IN_USE_MESSAGE: Final = (
    "the input asks for an earlier revision, which only an import into a new namespace may; "
    "leave out the header fdrstream-revision, or publish the export into a new namespace"
)
_MAX_MESSAGE_LENGTH: Final = 500


class _Carried(Struct, omit_defaults=True):
    code: Literal["malformed", "invalid", "too-large", "set-aside"]
    message: Annotated[str, Meta(max_length=_MAX_MESSAGE_LENGTH)]
    stream: str | None = None
    experiment_id: str | None = None
    time: Annotated[int, Meta(ge=-(2**62), le=2**62)] | None = None
    is_configuration: bool = False


def is_carried(event: Event) -> bool:
    return isinstance(event.body, Unusable) and event.body.is_carried


def set_aside(event: Event) -> Event:
    """What is answered in the event's place. Starts must not go on without a configuration that was set aside."""
    body = Unusable(SET_ASIDE, SET_ASIDE_MESSAGE, is_configuration=_configures(event), is_carried=True)
    return msgspec.structs.replace(event, body=body)


def denied_its_revision(event: Event) -> Event:
    """It is refused, since the newest revision might answer it otherwise than its sender expects."""
    body = Unusable("invalid", IN_USE_MESSAGE, is_configuration=_configures(event), is_carried=True)
    return msgspec.structs.replace(event, body=body, revision=REVISION)


def denies_a_revision(notice: Notice) -> bool:
    return notice.code == "invalid" and notice.message == IN_USE_MESSAGE


def _configures(event: Event) -> bool:
    return isinstance(event.body, Configuration) or getattr(event.body, "is_configuration", False)


def unread(revision: int) -> Event:
    """Stands for an input that could not even be read, until it is set aside."""
    return Event(stream=None, experiment_id=None, body=Unusable("malformed", ""), revision=revision)


def blames_the_bytes(notice: Notice) -> bool:
    """Whether this is the notice of an input in which no event was found."""
    return notice.stream is None and notice.code in ("malformed", "too-large")


def may_be_carried(notice: Notice) -> bool:
    return notice.code == SET_ASIDE or blames_the_bytes(notice) or denies_a_revision(notice)


def as_refused(notice: Notice, revision: int) -> Event:
    """For a notice that `blames_the_bytes`."""
    code: Any = notice.code
    body = Unusable(code, notice.message, is_carried=True)
    return Event(stream=None, experiment_id=None, body=body, revision=revision)


def refusal_fields(event: Event) -> dict[str, Any]:
    body = event.body
    assert isinstance(body, Unusable)
    code: Any = body.code
    carried = _Carried(
        code=code,
        message=body.message[:_MAX_MESSAGE_LENGTH],
        stream=event.stream,
        experiment_id=event.experiment_id,
        time=event.time,
        is_configuration=body.is_configuration,
    )
    fields: dict[str, Any] = msgspec.to_builtins(carried)
    return fields


def refusal_from(fields: object, revision: int) -> Event | None:
    """None unless the fields are as `refusal_fields` gives them."""
    try:
        carried = msgspec.convert(fields, _Carried)
        for name in (carried.stream, carried.experiment_id):
            if name is not None:
                checked_name("name", name).encode()
        carried.message.encode()
    except (msgspec.ValidationError, Refusal, UnicodeError):
        return None
    return Event(
        stream=carried.stream,
        experiment_id=carried.experiment_id,
        body=Unusable(carried.code, carried.message, is_configuration=carried.is_configuration, is_carried=True),
        time=carried.time,
        revision=revision,
    )
