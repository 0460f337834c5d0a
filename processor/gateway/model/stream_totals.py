"""One stream's settings and totals. These few are held in memory too."""

from hashlib import blake2b
from math import log2
from typing import Any, Final, Self

from msgspec import Struct, structs

from processor.common.times import MINUTE
from processor.engine.records import Correction, Decision, LevelAssigned, Notice
from processor.outcomes.usual_test import is_near_miss
from processor.procedures.catalogue import Settings
from processor.procedures.rule import DISCOVERY, Budget

_LEVELS_KEPT: Final = 32
_BINS_FOR_A_DOUBLING: Final = 4


class LastRecord(Struct, array_like=True, frozen=True):
    """A stream's latest in one topic. `key` tells it from the stream's others there."""

    partition: int
    offset: int
    key: tuple[int, ...]


class StreamTotals(Struct, array_like=True):
    name: str
    digest: bytes  # Stands for the name in a cursor.
    procedure: str | None = None
    alpha: float | None = None
    params: dict[str, Any] | None = None
    tests: int = 0
    outcomes: dict[str, int] = {}
    decided: int = 0
    seq: int = 0
    wealth: float | None = None
    false_discovery_bound: int | None = None
    latest_level: float | None = None
    latest_level_index: int = 0
    latest_start: int | None = None
    decision_partition: int = -1
    last_decision_offset: int = -1
    last_decision_index: int = 0
    backfilled: int = 0
    near_misses: int = 0
    levels: dict[int, float] = {}  # By index: that of every `stride`th test.
    stride: int = 1
    durations: dict[int, int] = {}  # How many tests fell in each bin of time.
    latest_final_level: float | None = None  # Only where levels are topped up.
    wins: int = 0  # The discoveries that name a winner which helps.
    last_update: LastRecord | None = None
    do_no_harm: bool = False
    first_beyond_0_2: int | None = None  # The offset of the first decision that a gateway of 0.2 could not read.
    corrected: int = 0  # Experiments, however many corrections each has.
    wins_by_correction: int = 0
    corrected_after: int = 0  # The `seq` after which the latest correction came.
    waiting: int = 0
    retests: int = 0  # Those that are decided.
    budget: Budget | None = None
    charges: float = 0.0  # Of the tests that have ended.
    is_name_confirmed: bool = False

    @classmethod
    def new(cls, name: str) -> Self:
        return cls(name=name, digest=blake2b(name.encode(), digest_size=12).digest())

    def copy(self) -> Self:
        return structs.replace(
            self, outcomes=dict(self.outcomes), levels=dict(self.levels), durations=dict(self.durations)
        )

    def configure(self, settings: Settings) -> None:
        """The first level says what stands, and the topics can give an earlier configuration after it."""
        if not self.tests:
            self.procedure = settings.procedure
            self.alpha = settings.params["alpha"]
            self._take_params(settings.params)

    def _take_params(self, params: dict[str, Any]) -> None:
        self.params = {name: value for name, value in params.items() if name != "alpha" and value is not None}

    def add_level(self, level: LevelAssigned, started: int) -> None:
        self._add(level)
        self.backfilled += level.backfill
        self.latest_start = started if self.latest_start is None else max(self.latest_start, started)
        if level.params is not None:
            self._take_params(level.params)
            self.take_budget(level)

    def take_budget(self, first: LevelAssigned) -> None:
        self.budget = Budget(**structs.asdict(first.budget)) if first.budget else None

    def charge_of(self, decision: Decision) -> float:
        """For one whose level has been added, which comes after the stream's first."""
        budget = self.budget
        if not (budget and decision.level) or budget.refunds(decision.p_value, decision.outcome == DISCOVERY):
            return 0.0
        return budget.charge(decision.level)

    def add_notice(self, notice: Notice) -> None:
        """Whoever sends a stream's settings again means its name."""
        self.is_name_confirmed |= notice.code == "duplicate" and notice.experiment_id is None

    def add_decision(self, decision: Decision, partition: int, offset: int) -> None:
        self._add(decision)
        self.count_verdict(decision, change=1)
        self.decided += 1
        self.retests += decision.retest_of is not None
        self.near_misses += is_near_miss(decision)
        if decision.floor is not None:
            self.latest_final_level = decision.level
        self.false_discovery_bound = decision.false_discovery_bound
        self.decision_partition = partition
        self.last_decision_offset = offset
        self.last_decision_index = decision.index

    def count_verdict(self, decision: Decision, change: int) -> None:
        self.outcomes[decision.outcome] = self.outcomes.get(decision.outcome, 0) + change
        self.wins += change * (decision.winner is not None and not decision.do_no_harm)

    def add_correction(self, correction: Correction) -> None:
        self.corrected += correction.number == 1
        self.wins_by_correction += correction.makes_a_win
        if correction.after_seq >= self.seq:
            self.corrected_after = correction.after_seq
            self.wealth = correction.wealth

    @property
    def safe_to_ship(self) -> int:
        return self.count(DISCOVERY) if self.do_no_harm else 0

    @property
    def last_decision(self) -> LastRecord | None:
        if not self.decided:
            return None
        return LastRecord(self.decision_partition, self.last_decision_offset, key=(self.last_decision_index,))

    def _add(self, record: LevelAssigned | Decision) -> None:
        self.do_no_harm = record.do_no_harm
        self.tests = max(self.tests, record.index)
        if record.seq > self.seq:
            self.seq = record.seq
            self.procedure = record.procedure
            self.alpha = record.alpha
            self.wealth = record.wealth if record.seq > self.corrected_after else self.wealth
        level = record.level if record.floor is None else record.floor  # What a new test can count on.
        if level is not None and record.index >= self.latest_level_index:
            self.latest_level = level
            self.latest_level_index = record.index
        while self.tests > self.stride * _LEVELS_KEPT:
            self.stride *= 2
            self.levels = {index: level for index, level in self.levels.items() if index % self.stride == 0}
        if level is not None and record.index % self.stride == 0:
            self.levels[record.index] = level

    def add_duration(self, milliseconds: int) -> None:
        """One that is over at once came from a history with no dates, and says nothing of how long tests run."""
        if milliseconds >= MINUTE:
            place = int(_BINS_FOR_A_DOUBLING * log2(milliseconds))
            self.durations[place] = self.durations.get(place, 0) + 1

    def duration_within(self, share: float) -> float | None:
        """Milliseconds within which at least this share of the tests ended."""
        wanted = share * sum(self.durations.values())
        for place, count in sorted(self.durations.items()):
            wanted -= count
            if wanted <= 0:
                return 2 ** ((place + 1) / _BINS_FOR_A_DOUBLING)
        return None

    def count(self, outcome: str) -> int:
        return self.tests - self.decided if outcome == "pending" else self.outcomes.get(outcome, 0)
