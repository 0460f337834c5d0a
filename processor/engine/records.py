"""What the engine gives out. Fields are in the order of their schemas, which document them.

Each type names its `topic`, as a field of `Topics`, and the revision `since` which it exists. A class that is nested
in a record omits its defaults, so that a field which it gains stays out of the JSON until it is used.
"""

from typing import Any, ClassVar, Final, get_args

from msgspec import Struct

from processor.inference.advice import LookComparison
from processor.inference.analysis import Comparison

NOTICE_INPUT_BYTES: Final = 4096

BEFORE_A_REMEDY: Final = ". What to do: "  # In the message of a `stalled` notice.

NOTICE_CODES: Final = (
    "duplicate",  # Seen before. Carries the answer that stands.
    "conflict",  # Contradicts something that stands.
    "held",  # A result that came before its start.
    "pending",  # Taken, and the decision comes later.
    "accepted",  # A configuration or a correction that asked to be acknowledged.
    "stalled",  # A connector cannot start or decide the experiment.
    "resumed",  # Now it can.
    "malformed",  # Not an event.
    "invalid",  # An event with a wrong field.
    "exhausted",  # The stream can start no more tests.
    "too-large",  # Past a stated limit.
    "set-aside",  # Skipped at an operator's request.
)


class BudgetTerms(Struct, omit_defaults=True):
    low: float | None
    high: float
    odds: bool


class Interval(Struct, omit_defaults=True):
    low: float
    high: float


class LevelAssigned(Struct, tag="level-assigned", gc=False):
    topic: ClassVar[str] = "levels"
    since: ClassVar[int] = 1

    stream: str
    seq: int
    experiment_id: str
    index: int
    level: float | None
    procedure: str
    alpha: float
    wealth: float | None
    labels: dict[str, str]
    time: int | None
    partition: int
    offset: int
    revision: int
    retest_of: str | None = None
    sample_size: int | None = None
    params: dict[str, Any] | None = None
    budget: BudgetTerms | None = None
    backfill: bool = False
    floor: float | None = None
    do_no_harm: bool = False


class Decision(Struct, tag="decision", gc=False):
    topic: ClassVar[str] = "decisions"
    since: ClassVar[int] = 1

    stream: str
    seq: int
    experiment_id: str
    index: int
    outcome: str
    p_value: float | None
    level: float | None
    threshold: float | None
    effect: float | None
    labels: dict[str, str]
    procedure: str
    alpha: float
    discoveries: int
    wealth: float | None
    held: bool
    time: int | None
    partition: int
    offset: int
    revision: int
    reason: str | None = None
    retest_of: str | None = None
    standard_error: float | None = None
    e_value: float | None = None
    interval: Interval | None = None
    false_discovery_bound: int | None = None
    winner: str | None = None
    comparisons: list[Comparison] | None = None
    backfill: bool = False
    floor: float | None = None
    ended_by: str | None = None
    do_no_harm: bool = False


class Notice(Struct, tag="notice", gc=False):
    topic: ClassVar[str] = "notices"
    since: ClassVar[int] = 1

    stream: str | None
    experiment_id: str | None
    code: str
    message: str
    input: bytes
    input_size: int
    time: int | None
    partition: int
    offset: int
    revision: int
    held: bool = False
    index: int | None = None
    level: float | None = None
    outcome: str | None = None
    p_value: float | None = None
    threshold: float | None = None
    sample_size: int | None = None
    interval: Interval | None = None
    winner: str | None = None
    comparisons: list[Comparison] | None = None
    effect: float | None = None
    standard_error: float | None = None
    reason: str | None = None
    backfill: bool = False
    floor: float | None = None
    ended_by: str | None = None
    do_no_harm: bool = False

    @property
    def is_refusal(self) -> bool:
        return self.code not in ("duplicate", "held", "pending", "accepted", "stalled", "resumed")

    @property
    def is_waiting(self) -> bool:
        """Whether it says that a result is in and its verdict is not. With a level, `pending` answers a look."""
        return self.code == "pending" and self.level is None


class Progress(Struct, tag="progress", gc=False):
    topic: ClassVar[str] = "updates"
    since: ClassVar[int] = 3

    stream: str
    experiment_id: str
    index: int
    look: int
    advice: str
    advice_changed: bool
    progress: float
    p_value: float | None
    level: float
    max_count: int | None
    do_no_harm: bool
    variants: dict[str, str]
    comparisons: list[LookComparison]
    usable: bool
    reason: str | None
    outcome: str | None
    labels: dict[str, str]
    backfill: bool
    time: int | None
    partition: int
    offset: int
    revision: int
    actor: str | None = None


class Correction(Struct, tag="correction", gc=False):
    topic: ClassVar[str] = "updates"
    since: ClassVar[int] = 3

    stream: str
    experiment_id: str
    index: int
    number: int
    reason: str
    actor: str | None
    previous_outcome: str | None
    previous_winner: str | None
    outcome: str | None
    winner: str | None
    p_value: float | None
    level: float | None
    threshold: float | None
    effect: float | None
    standard_error: float | None
    interval: Interval | None
    comparisons: list[Comparison] | None
    verdict_reason: str | None
    ended_by: str | None
    looks_forgotten: int
    budget_adjusted: bool
    after_seq: int
    discoveries: int
    wealth: float | None
    debt: float
    do_no_harm: bool
    labels: dict[str, str]
    backfill: bool
    time: int | None
    partition: int
    offset: int
    revision: int

    @property
    def makes_a_win(self) -> bool:
        return self.outcome == "discovery" and (self.previous_outcome, self.previous_winner) != (
            self.outcome,
            self.winner,
        )


AnswerRecord = LevelAssigned | Decision | Notice  # Those that can answer a call.
Record = LevelAssigned | Decision | Notice | Progress | Correction
RECORD_TYPES: Final[dict[str, type[Record]]] = {each.__struct_config__.tag: each for each in get_args(Record)}
