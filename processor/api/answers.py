"""Requests and answers, as `Client`, `AsyncClient` and `Stream` share them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Final, Literal, NotRequired, TypedDict

from processor.engine import events
from processor.engine.events import Event, Unusable
from processor.engine.records import Decision, Interval, LevelAssigned, Notice, Record
from processor.errors import FdrstreamError, Unavailable
from processor.inference.analysis import Comparison
from processor.procedures.inputs import PLAN_FIELDS
from processor.procedures.rule import DISCOVERY
from processor.wire.events import decode_event, encode_event

PENDING: Final = "pending"
_NOT_REFUSALS: Final = ("duplicate", "held", "pending", "accepted")

Time = datetime | str | int


Direction = Literal["increase", "decrease"]


class SequentialPlan(TypedDict, total=False):
    """Give `effect_scale`, or with goals `expected_count`."""

    effect_scale: float
    expected_count: int
    min_count: int


class ResultRow(TypedDict):
    """One arm on one metric. schemas/experiment-finished.avsc lists the forms."""

    variant: str
    metric: NotRequired[str]
    count: NotRequired[int]
    conversions: NotRequired[int]
    mean: NotRequired[float]
    variance: NotRequired[float]
    effect: NotRequired[float]
    standard_error: NotRequired[float]
    two_sided_p_value: NotRequired[float]


class ArmSummary(TypedDict):
    """All of an arm's samples so far."""

    count: int
    mean: float
    variance: float


class StartFields(TypedDict, total=False):
    """schemas/experiment-started.avsc describes each."""

    goals: Mapping[str, Direction]
    variants: Sequence[str]
    control: str
    guardrails: Mapping[str, Direction]
    traffic: Mapping[str, float]
    backfill: bool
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

    results: Sequence[ResultRow]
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
    `winner` is the variant to ship, unless `backfill` says that the experiment is past. Without a plan, a repeated
    call brings no `effect`, `standard_error` or `reason`.
    """

    stream: str
    experiment_id: str
    index: int | None
    level: float | None
    outcome: str
    p_value: float | None
    threshold: float | None
    sample_size: int | None = field(compare=False)
    interval: Interval | None = field(hash=False)
    record: Record = field(compare=False, repr=False)
    winner: str | None = None
    comparisons: list[Comparison] | None = field(default=None, hash=False)
    effect: float | None = field(default=None, compare=False)
    standard_error: float | None = field(default=None, compare=False)
    reason: str | None = field(default=None, compare=False)
    backfill: bool = False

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
        if kind == events.STARTED and fields.get("goals") is None:
            for name in PLAN_FIELDS:
                if fields.get(name) is not None:
                    raise TypeError(f"{name} is part of a plan, and needs goals")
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
    stream: str,
    experiment_id: str | int,
    control: ArmSummary | None,
    treatment: ArmSummary | None,
    results: Sequence[ResultRow] | None,
    time: Time | None,
) -> Request:
    fields = {"control": control, "treatment": treatment, "results": results, "time": time, "acknowledge": True}
    return Request(events.OBSERVED, stream, experiment_id, fields)


def answer_from(record: Record) -> Answer:
    """Raises `Refused` for a refusal."""
    if isinstance(record, Notice) and record.code not in _NOT_REFUSALS:
        raise Refused(record)
    answer = Answer(
        stream=record.stream or "",
        experiment_id=record.experiment_id or "",
        index=record.index,
        level=record.level,
        outcome=PENDING,
        p_value=None,
        threshold=None,
        sample_size=None if isinstance(record, Decision) else record.sample_size,
        interval=None,
        record=record,
        backfill=record.backfill,
    )
    if isinstance(record, LevelAssigned):
        return answer
    return replace(
        answer,
        outcome=record.outcome or PENDING,
        p_value=record.p_value,
        threshold=record.threshold,
        interval=record.interval,
        winner=record.winner,
        comparisons=record.comparisons,
        effect=record.effect,
        standard_error=record.standard_error,
        reason=record.reason,
    )
