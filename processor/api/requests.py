"""The calls of `Client`, `AsyncClient` and `Stream`. Each one's signature stands here, and makes a `Request`."""

import json
from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any, TypeGuard, Unpack

from processor.api.fields import ArmSummary, CorrectionFields, FinishFields, ResultRows, StartFields, Time
from processor.api.frames import number_of, rows_of
from processor.engine.events import (
    ABANDONED,
    CONFIGURED,
    CORRECTED,
    EVENT_TYPES,
    FINISHED,
    OBSERVED,
    STARTED,
    Look,
    Unusable,
)
from processor.engine.records import AnswerRecord, Decision, LevelAssigned, Notice, Record
from processor.procedures.catalogue import DEFAULT_PROCEDURE
from processor.procedures.inputs import PLAN_FIELDS
from processor.wire.event_codec import decode_event, encode_event


class Request:
    """An event, checked just as the worker will check it, and how many seconds to wait for its answer."""

    def __init__(
        self, kind: str, stream: str, experiment_id: str | int | None, fields: Mapping[str, Any], timeout: float | None
    ) -> None:
        # The service ignores unknown fields, which here would hide a typing mistake.
        if unknown := fields.keys() - {*EVENT_TYPES[kind].body.__struct_fields__, "time", "acknowledge", "actor"}:
            raise TypeError(f"{kind} has no field {unknown.pop()!r}")
        self.kind = kind
        self.timeout = timeout
        named = {"type": kind, "stream": stream, "experiment_id": experiment_id, **fields}
        self.data = json.dumps(named, default=_plain, ensure_ascii=False).encode(errors="surrogatepass")
        self.event = decode_event(self.data)
        if kind != CONFIGURED and not isinstance(self.event.body, Unusable):
            self.data = encode_event(self.event)

    @property
    def subject(self) -> tuple[str | None, str | None]:
        return self.event.stream, self.event.experiment_id

    @property
    def key(self) -> bytes:
        return (self.event.stream or "").encode()

    @property
    def is_planned_look(self) -> bool:
        return isinstance(self.event.body, Look) and self.event.body.results is not None

    def is_answered_by(self, record: Record) -> TypeGuard[AnswerRecord]:
        """Among the records that this event caused, those about other tests and held results are not its answer."""
        if record.experiment_id != self.event.experiment_id:
            return False
        if isinstance(record, Notice):
            return not record.held
        if self.kind == CORRECTED:  # Its notice comes last, and has the answer that stands.
            return False
        return isinstance(record, LevelAssigned if self.kind == STARTED else Decision)


def _plain(value: object) -> object:
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Decimal):
        return number_of(value)
    if (rows := rows_of(value)) is not None:
        return rows
    if hasattr(value, "tolist"):  # numpy's numbers and arrays.
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be sent in an event")


def configure(
    stream: str,
    procedure: str = DEFAULT_PROCEDURE,
    alpha: float = 0.05,
    params: Mapping[str, object] | None = None,
    *,
    actor: str | None = None,
    timeout: float | None = None,
) -> Request:
    """Choose a stream's rule, before its first start."""
    fields = {"procedure": procedure, "alpha": alpha, "params": params or {}, "acknowledge": True}
    fields |= {"actor": actor} if actor else {}
    return Request(CONFIGURED, stream, experiment_id=None, fields=fields, timeout=timeout)


def start(
    stream: str, experiment_id: str | int, *, timeout: float | None = None, **fields: Unpack[StartFields]
) -> Request:
    """Ask for a level, before the test has any data. The answer's `level` is None if the rule fixes it later."""
    if fields.get("goals") is None:
        for name in PLAN_FIELDS:
            if fields.get(name) is not None:
                raise TypeError(f"{name} is part of a plan, and needs goals")
    return Request(STARTED, stream, experiment_id, fields=fields, timeout=timeout)


def finish(
    stream: str,
    experiment_id: str | int,
    p_value: float | None = None,
    *,
    timeout: float | None = None,
    **fields: Unpack[FinishFields],
) -> Request:
    """Send the result. The answer's `outcome` is `pending` if the result is held or its decision must wait."""
    return Request(FINISHED, stream, experiment_id, fields={"p_value": p_value, **fields}, timeout=timeout)


def abandon(
    stream: str,
    experiment_id: str | int,
    reason: str | None = None,
    *,
    time: Time | None = None,
    actor: str | None = None,
    timeout: float | None = None,
) -> Request:
    """End a test without a result. What it was charged stays spent."""
    fields = {"reason": reason, "time": time, "actor": actor}
    return Request(ABANDONED, stream, experiment_id, fields=fields, timeout=timeout)


def observe(
    stream: str,
    experiment_id: str | int,
    control: ArmSummary | None = None,
    treatment: ArmSummary | None = None,
    *,
    results: ResultRows | None = None,
    time: Time | None = None,
    actor: str | None = None,
    timeout: float | None = None,
) -> Request:
    """An interim look at a test that was started with `sequential`: `results` with a plan, or else two arms.

    With a plan, the answer's `advice` says whether to go on.
    """
    fields = {"control": control, "treatment": treatment, "results": results, "time": time, "actor": actor}
    return Request(OBSERVED, stream, experiment_id, fields={**fields, "acknowledge": True}, timeout=timeout)


def correct(
    stream: str,
    experiment_id: str | int,
    reason: str,
    *,
    timeout: float | None = None,
    **fields: Unpack[CorrectionFields],
) -> Request:
    """Withdraw a decided test's result, or with a result judge it again. A running test's looks are forgotten.

    An experiment's second correction needs `number=2`. The answer says what now stands.
    """
    return Request(CORRECTED, stream, experiment_id, {"reason": reason, **fields, "acknowledge": True}, timeout=timeout)
