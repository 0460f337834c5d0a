"""What a call gives back, or raises."""

from dataclasses import dataclass, field, replace

from processor.common.errors import FdrstreamError, Unavailable
from processor.engine.records import AnswerRecord, Decision, Interval, LevelAssigned, Notice, Progress
from processor.inference.advice import REVIEW
from processor.inference.analysis import Comparison
from processor.outcomes.experiment_state import PENDING, standing_advice
from processor.procedures.rule import DISCOVERY


@dataclass(frozen=True)
class Answer:
    """How an experiment stands. `outcome` is `pending` until it is decided.

    `record` is the level, decision or notice that answered; for a repeated call it is a `duplicate` notice.
    `winner` is the variant to ship, unless `backfill` says that the experiment is past. Without a plan, a repeated
    call brings no `effect`, `standard_error` or `reason`.

    With `do_no_harm`, the winner is safe to ship, and has not been shown to help.

    `floor` is set where the rule adds to the level at the finish. Until then `level` equals it.

    `observe` and `status` give a planned test's latest look: its `progress`, the state of each of its `variants`,
    and while the test runs, its `advice`. The advice `review` says that later results contradict an early win.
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
    record: AnswerRecord = field(compare=False, repr=False)
    winner: str | None = None
    comparisons: list[Comparison] | None = field(default=None, hash=False)
    effect: float | None = field(default=None, compare=False)
    standard_error: float | None = field(default=None, compare=False)
    reason: str | None = field(default=None, compare=False)
    backfill: bool = False
    floor: float | None = None
    ended_by: str | None = None
    advice: str | None = field(default=None, compare=False)
    progress: float | None = field(default=None, compare=False)
    variants: dict[str, str] | None = field(default=None, compare=False)
    do_no_harm: bool = False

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
    """The event may still take effect. Make the same call again: it returns the current answer."""


def answer_from(record: AnswerRecord, look: Progress | None = None) -> Answer:
    """Raises `Refused` for a refusal."""
    answer = _answer_in(record)
    if look is None:
        return answer
    answer = replace(answer, progress=look.progress, variants=look.variants)
    if answer.outcome != PENDING:
        return replace(answer, advice=REVIEW) if look.advice == REVIEW else answer
    return replace(answer, advice=standing_advice(look), comparisons=list(look.comparisons))


def _answer_in(record: AnswerRecord) -> Answer:
    if isinstance(record, Notice) and record.is_refusal:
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
        floor=record.floor,
        do_no_harm=record.do_no_harm,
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
        ended_by=record.ended_by,
    )
