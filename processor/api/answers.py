"""Requests and answers, as `Client`, `AsyncClient` and `Stream` share them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Final, NotRequired, TypedDict

from processor.engine import events
from processor.engine.events import Event, Unusable
from processor.engine.records import Decision, Interval, LevelAssigned, Notice, Record
from processor.errors import FdrstreamError, Unavailable
from processor.procedures.rule import DISCOVERY
from processor.wire.events import decode_event, encode_event

PENDING: Final = "pending"
_NOT_REFUSALS: Final = ("duplicate", "held", "pending", "accepted")

Time = datetime | str | int


class SequentialPlan(TypedDict):
    effect_scale: float
    min_count: NotRequired[int]


class ArmSummary(TypedDict):
    """All of an arm's samples so far."""

    count: int
    mean: float
    variance: float


class StartFields(TypedDict, total=False):
    """schemas/experiment-started.avsc describes each."""

    labels: Mapping[str, str]
    time: Time
    lag: int
    batch: str | int
    batch_size: int
    sequential: SequentialPlan
    prior_weight: float
    penalty_weight: float
    deadline: int
    prior_null: float
    effect_size: float
    sample_cost: float
    max_samples: int


class FinishFields(TypedDict, total=False):
    """schemas/experiment-finished.avsc describes each."""

    effect: float
    time: Time
    standard_error: float
    e_value: float
    z: float
    local_fdr: float
    support: Sequence[float]


@dataclass(frozen=True)
class Answer:
    """How an experiment stands. `outcome` is `pending` until it is decided.

    `record` is the level, decision or notice that answered; for a repeated call it is a `duplicate` notice.
    """

    stream: str
    experiment_id: str
    index: int | None
    level: float | None
    outcome: str
    p_value: float | None
    threshold: float | None
    sample_size: int | None = field(compare=False)
    interval: Interval | None
    record: Record = field(compare=False, repr=False)

    @property
    def is_discovery(self) -> bool:
        return self.outcome == DISCOVERY


class Refused(FdrstreamError):
    """The event spent nothing and changed nothing. `notice.code` and `notice.message` say why."""

    def __init__(self, notice: Notice) -> None:
        super().__init__(notice)
        self.notice = notice

    def __str__(self) -> str:
        return f"{self.notice.code}: {self.notice.message}"


class NoAnswer(Unavailable, TimeoutError):
    """The event may still take effect. Make the same call again: it returns the answer that stands."""


def _plain(value: object) -> object:
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):  # numpy's numbers and arrays.
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be sent in an event")


class Request:
    """An event, checked just as the worker will check it."""

    def __init__(self, kind: str, stream: str, experiment_id: str | int | None, fields: Mapping[str, Any]) -> None:
        # The service ignores unknown fields, which here would hide a typing mistake.
        if unknown := fields.keys() - {*events.BODIES[kind].__struct_fields__, "time", "acknowledge"}:
            raise TypeError(f"{kind} has no field {unknown.pop()!r}")
        named = {"type": kind, "stream": stream, "experiment_id": experiment_id, **fields}
        self.kind, self.data = (
            kind,
            json.dumps(named, default=_plain, ensure_ascii=False).encode(errors="surrogatepass"),
        )
        self.event: Event = decode_event(self.data)
        if kind != events.CONFIGURED and not isinstance(self.event.body, Unusable):
            self.data = encode_event(self.event)

    def is_answered_by(self, record: Record) -> bool:
        """Among the records that this event caused, those about other tests and held results are not its answer."""
        if isinstance(record, Notice):
            return not record.held and record.experiment_id == self.event.experiment_id
        return record.experiment_id == self.event.experiment_id and isinstance(record, LevelAssigned) == (
            self.kind == events.STARTED
        )


def configure_request(stream: str, procedure: str, alpha: float, params: Mapping[str, object] | None) -> Request:
    fields = {"procedure": procedure, "alpha": alpha, "params": params or {}, "acknowledge": True}
    return Request(events.CONFIGURED, stream, None, fields)


def observe_request(
    stream: str, experiment_id: str | int, control: ArmSummary, treatment: ArmSummary, time: Time | None
) -> Request:
    fields = {"control": control, "treatment": treatment, "time": time, "acknowledge": True}
    return Request(events.OBSERVED, stream, experiment_id, fields)


def answer_from(record: Record) -> Answer:
    """Raises `Refused` for a refusal."""
    if isinstance(record, Notice) and record.code not in _NOT_REFUSALS:
        raise Refused(record)
    test = (record.stream or "", record.experiment_id or "", record.index, record.level)
    if isinstance(record, LevelAssigned):
        return Answer(*test, PENDING, None, None, record.sample_size, None, record)
    size = None if isinstance(record, Decision) else record.sample_size
    return Answer(*test, record.outcome or PENDING, record.p_value, record.threshold, size, record.interval, record)
