"""The commonest inputs, read and checked in one pass: a start, a look or a finish in JSON, with no unusual field.

It is only a short cut. Whatever it does not take, for any cause, goes the long way, which also words the refusal.
"""

from collections.abc import Callable
from typing import Annotated, Any, Final, final

from msgspec import Meta, Struct, ValidationError, convert, json, structs

from processor.common.ranges import NonNegative, Positive, Probability, Real
from processor.common.revisions import REVISION
from processor.engine.events import FINISHED, OBSERVED, STARTED, Event, Look
from processor.inference.plan import Sequential
from processor.inference.results import Results
from processor.procedures.inputs import Design, Evidence
from processor.wire.event_bodies import EARLIEST_TIME, LATEST_TIME, MAX_LABELS, MAX_NAME_BYTES, without_defaults

_LONGEST_NAME: Final = MAX_NAME_BYTES // 4  # A character has up to 4 bytes.
_Name = Annotated[str, Meta(min_length=1, max_length=_LONGEST_NAME)]


class _Envelope(Struct, forbid_unknown_fields=True, gc=False):
    stream: _Name
    experiment_id: _Name
    time: Annotated[int, Meta(ge=EARLIEST_TIME, le=LATEST_TIME)] | None = None
    acknowledge: bool = False
    actor: _Name | None = None


class _Sequential(Sequential, forbid_unknown_fields=True, gc=False):
    pass


@final
class _Start(_Envelope, tag=STARTED):
    labels: Annotated[dict[str, str], Meta(max_length=MAX_LABELS)] = {}
    backfill: bool = False
    goals: dict[str, str] | None = None
    variants: tuple[str, ...] | None = None
    control: str | None = None
    guardrails: dict[str, str] | None = None
    traffic: dict[str, Positive] | None = None
    margins: dict[str, float] | None = None
    sequential: _Sequential | None = None


@final
class _Finish(_Envelope, tag=FINISHED):
    p_value: Probability | None = None
    effect: Real | None = None
    standard_error: NonNegative | None = None
    results: Results | None = None


@final
class _Look(_Envelope, tag=OBSERVED, kw_only=True):
    results: Results


_Plain = _Start | _Finish | _Look
_BY_TYPE: Final[dict[str, type[_Plain]]] = {STARTED: _Start, FINISHED: _Finish, OBSERVED: _Look}
_decode: Final[Callable[[bytes], _Plain]] = json.Decoder(_Plain).decode
_NO_PLAN: Final = (None,) * 6


def _design_in(start: _Start) -> Design | None:
    """None for a part of a plan with no goals."""
    design = Design(labels=start.labels, backfill=start.backfill, goals=start.goals)
    if (start.variants, start.control, start.guardrails, start.traffic, start.margins, start.sequential) == _NO_PLAN:
        return design
    design.variants = start.variants
    design.control = start.control
    design.guardrails = start.guardrails
    design.traffic = start.traffic
    design.margins = start.margins
    design.sequential = start.sequential and Sequential(*structs.astuple(start.sequential))
    return None if start.goals is None else without_defaults(design)


def _is_of_the_first_revision(event: Event) -> bool:
    """An earlier revision passes over fields that it did not know, which only the long way can do."""
    body = event.body
    is_newer = body.goals is not None or body.backfill if type(body) is Design else getattr(body, "results", None)
    return not (is_newer or event.actor)


def read_plain(data: bytes, revision: int) -> Event | None:
    try:
        plain = _decode(data)
    except (ValueError, RecursionError):
        return None
    return _event_in(plain, revision)


def plain_event_from(fields: dict[str, Any]) -> Event | None:
    """The same short cut, for the newest revision and fields that are at hand."""
    try:
        plain = convert(fields, _BY_TYPE[fields["type"]])
    except (KeyError, ValidationError):
        return None
    return _event_in(plain, REVISION)


def alike(event: Event, stream: str, experiment_id: str, time: int | None) -> Event | None:
    """A checked event's body in the same stream, for another experiment. None if that needs the long way."""
    is_plain = 0 < len(experiment_id) <= _LONGEST_NAME and not experiment_id.isspace() and stream == event.stream
    is_in_time = time is None or (type(time) is int and EARLIEST_TIME <= time <= LATEST_TIME)
    return Event(stream, experiment_id, event.body, time) if is_plain and is_in_time else None


def _event_in(plain: _Plain, revision: int) -> Event | None:
    body: Design | Evidence | Look | None
    if type(plain) is _Start:
        body = _design_in(plain)
    elif type(plain) is _Finish:
        body = Evidence(
            p_value=plain.p_value, effect=plain.effect, standard_error=plain.standard_error, results=plain.results
        )
    else:
        body = Look(results=plain.results)
    actor = plain.actor
    if body is None or plain.stream.isspace() or plain.experiment_id.isspace() or (actor and actor.isspace()):
        return None
    event = Event(plain.stream, plain.experiment_id, body, plain.time, plain.acknowledge, revision, actor)
    return event if revision == REVISION or _is_of_the_first_revision(event) else None
