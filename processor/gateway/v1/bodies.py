"""A write's body as an event. Whatever can be seen to be wrong without the stream's state is refused here."""

import time
from typing import Annotated, Any, Final, Literal

from msgspec import NODEFAULT, Meta, Struct, defstruct, structs

from processor.api.requests import Request
from processor.common.errors import Refusal
from processor.common.ranges import Positive
from processor.engine import planned
from processor.engine.admission import check_fields
from processor.engine.events import (
    ABANDONED,
    CONFIGURED,
    CORRECTED,
    EVENT_TYPES,
    FINISHED,
    OBSERVED,
    STARTED,
    Configuration,
    Look,
    Unusable,
)
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call, refuse_unknown
from processor.inference.difference import Arm
from processor.inference.plan import Sequential, check_plan
from processor.inference.results import check_forms
from processor.procedures.catalogue import CATALOGUE, resolve_settings
from processor.procedures.inputs import PLAN_FIELDS, Design, Evidence

FORBID_WIN: Final = "forbid_win"
_Directions = dict[str, Literal["increase", "decrease"]] | None
_Time = Annotated[int | str | None, Meta(description="ISO 8601 or epoch milliseconds. By default, now.")]
# The engine checks these later than their types, to give a better message.
_NARROWER: Final[dict[str, Any]] = {
    "goals": _Directions,
    "guardrails": _Directions,
    "margins": dict[str, Positive] | None,
}
_NAMES: Final = {
    CONFIGURED: "Configure",
    STARTED: "Start",
    FINISHED: "Finish",
    ABANDONED: "Abandon",
    OBSERVED: "Look",
    CORRECTED: "Correct",
}
_NESTED: Final[dict[str, dict[str, type[Struct]]]] = {
    STARTED: {"sequential": Sequential},
    OBSERVED: {"control": Arm, "treatment": Arm},
    CORRECTED: {"control": Arm, "treatment": Arm},
}


def _body_type(kind: str) -> type:
    """The engine's own fields, and the event's `time`."""
    fields: list[Any] = [
        (field.name, _NARROWER.get(field.name, field.type), *_default_of(field))
        for field in structs.fields(EVENT_TYPES[kind].body)
        if field.name != FORBID_WIN
    ]
    return defstruct(_NAMES[kind], [*fields, ("time", _Time, None)], forbid_unknown_fields=True)


def _default_of(field: structs.FieldInfo) -> tuple[Any, ...]:
    return () if field.required else ({} if field.default is NODEFAULT else field.default,)


BODY_TYPES: Final[dict[str, Any]] = {kind: _body_type(kind) for kind in _NAMES}


def request_for(kind: str, call: Call, fields: dict[str, Any], totals: StreamTotals | None) -> Request:
    fields.pop("acknowledge", None)
    _check_names(kind, fields)
    if call.rights.name:
        fields["actor"] = call.rights.name
    if kind == CORRECTED and not call.rights.admin.sees(call.stream):
        fields[FORBID_WIN] = True  # Only the worker knows what the verdict would be.
    if fields.get("time") is None:
        fields["time"] = time.time_ns() // 1_000_000
    if kind in (CONFIGURED, OBSERVED, CORRECTED):  # Otherwise they would be taken in silence.
        fields["acknowledge"] = True
    experiment_id = None if kind == CONFIGURED else call.experiment_id
    request = Request(kind, call.stream, experiment_id, fields=fields, timeout=None)
    try:
        _check_values(request, totals)
    except Refusal as refusal:
        raise Problem(refusal.code, refusal.message) from None
    return request


def _check_names(kind: str, fields: dict[str, Any]) -> None:
    """A worker ignores what it does not know, which would hide a typing mistake."""
    for name in ("type", "stream", "experiment_id"):
        if name in fields:
            raise Problem("invalid", f"the field {name!r} is given by the address; leave it out of the body")
    if "actor" in fields:
        raise Problem("invalid", "the field 'actor' is set from the token's name; leave it out of the body")
    refuse_unknown(fields, BODY_TYPES[kind].__struct_fields__, what="field")
    for name, inner in _NESTED.get(kind, {}).items():
        if isinstance(fields.get(name), dict):
            refuse_unknown(fields[name], inner.__struct_fields__, what=f"field of {name}")
    if kind == STARTED and fields.get("goals") is None:
        sequential = fields.get("sequential")
        given = fields | sequential if isinstance(sequential, dict) else fields
        for name in (*PLAN_FIELDS, "expected_count", "max_count"):
            if given.get(name) is not None:
                raise Problem("invalid", f"{name} is part of a plan, and needs goals")


def _check_values(request: Request, totals: StreamTotals | None) -> None:
    body = request.event.body
    if isinstance(body, Unusable):
        raise Refusal(body.code, body.message)
    if isinstance(body, Configuration):
        resolve_settings(body.procedure, body.alpha, body.params)
    elif isinstance(body, Design) and body.goals is not None:
        check_plan(body.plan())
    elif isinstance(body, Evidence) and body.results:
        planned.check_early_results(body)
    elif isinstance(body, Look) and body.results:
        check_forms(body.results)
    # Once a stream has started, its rule is fixed.
    if isinstance(body, Design | Evidence) and totals and totals.tests and totals.procedure in CATALOGUE:
        check_fields(CATALOGUE[totals.procedure], body)
