"""How one experiment stands: one type, and one fold of its records."""

from typing import Final, Literal

from msgspec import Struct, structs

from processor.engine.records import Correction, Decision, LevelAssigned, Notice, Progress, Record
from processor.inference.advice import HARMFUL, REVIEW, LookComparison
from processor.inference.analysis import Comparison
from processor.inference.pairs import ArmPair, Pair
from processor.inference.plan import Plan
from processor.outcomes.causes import is_mended_by_a_later_look, refuses_the_split
from processor.outcomes.corrected import DatedCorrection, as_corrected

PENDING: Final = "pending"  # The outcome until there is a decision.

Status = Literal["held", "running", "waiting", "decided"]


class Unpublished(Struct, frozen=True):
    """What no record says, and only a reader of the workers' state knows. It adds to an account, and never changes it.

    `comparisons` and `pairs` are those of the results, or of the latest look.
    """

    plan: Plan | None = None
    takes_looks: bool = False
    p_value: float | None = None
    comparisons: list[Comparison] | None = None
    effect_at_look: float | None = None  # Without a plan.
    pairs: dict[tuple[str, str], Pair] = {}  # By variant and metric.
    rates: frozenset[str] = frozenset()  # The metrics that came as conversions.

    def pair_of(self, comparison: Comparison) -> Pair | None:
        """None if it does not have the numbers that gave the comparison, as when an earlier look decided."""
        pair = self.pairs.get((comparison.variant, comparison.metric))
        return pair if pair and pair.effect == comparison.effect else None

    def arms_of(self, comparison: Comparison) -> ArmPair | None:
        pair = self.pair_of(comparison)
        return pair if isinstance(pair, ArmPair) else None


class DatedLook(Struct, frozen=True, array_like=True):
    number: int
    time: int
    p_value: float


class Looks(Struct, frozen=True, array_like=True):
    """What a planned test's `progress` records come to. `best` is the first look that gave the least p-value.

    `dropped` has the last comparisons of the variants that the latest look left out.
    """

    latest: Progress
    latest_at: int
    best: DatedLook | None
    dropped: tuple[LookComparison, ...] = ()
    caught_harm: bool = False


class ExperimentState(Struct):
    """Times are the events' own, or else those at which their records were published.

    `decision` is the verdict that stands, and `first_decision` the record as it was published.
    """

    stream: str
    experiment_id: str
    level: LevelAssigned | None = None
    decision: Decision | None = None
    started_at: int | None = None
    ended_at: int | None = None
    held: bool = False  # A result came before the start, and no notice has said what became of it.
    waits: bool = False  # Its result is in, and the verdict waits for other tests.
    split_refusal: str | None = None  # A message about how its users were split, until a later look is taken.
    look_refusal: str | None = None  # The same for a look whose counts fell or stood still. It has one of the two.
    refused_at: int = -1  # The input offset of that refusal.
    looks: Looks | None = None
    repeated_outcome: str | None = None  # From a notice, which can be read before the decision is.
    unpublished: Unpublished = Unpublished()
    first_decision: Decision | None = None
    corrections: tuple[DatedCorrection, ...] = ()
    review: Looks | None = None  # Results that contradict its early win, until a correction answers them.
    stall: str | None = None  # A message on why its connector cannot go on with it.
    started_by: str | None = None  # Like `unpublished`, the actors come from the workers' state.
    finished_by: str | None = None

    def __post_init__(self) -> None:
        if self.decision:
            self._take_decision(self.decision)

    def take(self, record: Record, published_at: int) -> None:
        """Each topic's records must come in order, and the topics in any. Taking a record again changes nothing."""
        time = published_at if record.time is None else record.time
        if isinstance(record, LevelAssigned):
            self.level = record
            self.started_at = time
        elif isinstance(record, Decision):
            self._take_decision(record)
            self.ended_at = time
        elif isinstance(record, Notice):
            if record.code == "held" or record.held:
                self.held = record.code == "held"
            if record.code in ("stalled", "resumed"):
                self.stall = record.message if record.code == "stalled" else None
            self._take_refusal(record)
            self.waits |= record.is_waiting
            self.repeated_outcome = self.repeated_outcome or record.outcome
        elif isinstance(record, Correction):
            self._take_correction(record, time)
        elif record.look > self.looks_forgotten:
            self._take_look(record, time)

    def _take_decision(self, decision: Decision) -> None:
        self.first_decision = decision
        self.decision = as_corrected(decision, self.corrections[-1].record) if self.corrections else decision

    def _take_correction(self, correction: Correction, time: int) -> None:
        if self.corrections and correction.number <= self.corrections[-1].record.number:
            return
        # Only the latest is shown in full, and there can be a hundred.
        earlier = (
            structs.replace(each, record=structs.replace(each.record, comparisons=None)) for each in self.corrections
        )
        self.corrections = (*earlier, DatedCorrection(correction, time))
        self.looks = None
        self.review = None
        self._clear_refusal(taken_at=correction.offset)
        if self.first_decision:
            self._take_decision(self.first_decision)

    @property
    def looks_forgotten(self) -> int:
        return self.corrections[-1].record.looks_forgotten if self.corrections else 0

    @property
    def is_overruled(self) -> bool:
        """Whether a correction has taken its decision's place."""
        return bool(self.corrections and self.corrections[-1].record.outcome)

    def _take_refusal(self, notice: Notice) -> None:
        is_split = refuses_the_split(notice)
        if notice.code == "pending":
            self._clear_refusal(taken_at=notice.offset)
        elif is_mended_by_a_later_look(notice) and not self.has_looked_since(notice.offset):
            self.split_refusal = notice.message if is_split else None
            self.look_refusal = None if is_split else notice.message
            self.refused_at = notice.offset

    def _clear_refusal(self, taken_at: int) -> None:
        if taken_at > self.refused_at:
            self.split_refusal = None
            self.look_refusal = None

    def _take_look(self, look: Progress, time: int) -> None:
        if look.advice == REVIEW:
            self.review = Looks(latest=look, latest_at=time, best=None)
            return
        if self.looks and look.look <= self.looks.latest.look:
            return
        best = self.looks.best if self.looks else None
        if look.p_value is not None and (best is None or look.p_value < best.p_value):
            best = DatedLook(number=look.look, time=time, p_value=look.p_value)
        earlier = (*self.looks.dropped, *self.looks.latest.comparisons) if self.looks else ()
        self.looks = Looks(
            latest=look,
            latest_at=time,
            best=best,
            dropped=tuple([each for each in earlier if each.variant not in look.variants]),
            caught_harm=HARMFUL in look.variants.values() or bool(self.looks and self.looks.caught_harm),
        )
        self._clear_refusal(taken_at=look.offset)

    def has_looked_since(self, offset: int) -> bool:
        """A correction counts, since it forgets the looks with which a refused one was out of step."""
        is_corrected = bool(self.corrections) and self.corrections[-1].record.offset > offset
        return is_corrected or (self.looks is not None and self.looks.latest.offset > offset)

    @property
    def advice(self) -> str | None:
        """That of its latest look, while it runs. After an early win, it may be `review`."""
        if self.review:
            return REVIEW
        return None if self.decision or self.looks is None else standing_advice(self.looks.latest)

    @property
    def latest(self) -> Decision | LevelAssigned | None:
        return self.decision or self.level

    @property
    def is_known(self) -> bool:
        """One whose every event was refused is not."""
        has_updates = self.looks or self.corrections or self.review
        return bool(self.latest or self.held or self.waits or self.split_refusal or self.look_refusal or has_updates)

    @property
    def status(self) -> Status:
        if self.decision:
            return "decided"
        if self.level is None:
            return "held"
        return "waiting" if self.waits else "running"

    @property
    def is_waiting(self) -> bool:
        return self.waits and self.status == "waiting"

    @property
    def answered_at(self) -> int:
        """The input offset of its latest level, decision, look or correction."""
        return max(
            self.level.offset if self.level else -1,
            self.decision.offset if self.decision else -1,
            self.looks.latest.offset if self.looks else -1,
            self.corrections[-1].record.offset if self.corrections else -1,
        )

    @property
    def outcome(self) -> str:
        return self.decision.outcome if self.decision else PENDING

    @property
    def comparisons(self) -> list[Comparison]:
        """The decision's. Until there is one, or if it was abandoned, those of its latest look or its results."""
        at_look = list[Comparison](self.looks.latest.comparisons) if self.looks else None
        return (self.decision and self.decision.comparisons) or at_look or self.unpublished.comparisons or []


def standing_advice(look: Progress) -> str | None:
    """There is none for a test that the look ended."""
    return None if look.outcome else look.advice
