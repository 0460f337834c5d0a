"""The interface between the engine and a procedure."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum
from functools import cache, cached_property
from math import inf, isclose
from typing import Any, ClassVar, Final

from msgspec import Struct

from processor.common.revisions import REVISION, REVISIONS, Revision
from processor.common.store import StreamStore
from processor.procedures.false_discoveries import false_discovery_bound
from processor.procedures.gamma import Gamma, gamma_of
from processor.procedures.inputs import Design, Evidence
from processor.procedures.parameters import Parameter, Values

DISCOVERY: Final = "discovery"
NO_DISCOVERY: Final = "no-discovery"
ABANDONED: Final = "abandoned"
ABSTAINED: Final = "abstained"

# For replays on another machine: says whether this p-value or e-value was published as a discovery.
TieBreaker = Callable[[float], bool]


class ErrorRate(Enum):
    FDR = "FDR"
    MFDR = "mFDR"
    SMOOTHED_MFDR = "smoothed mFDR"
    FWER = "FWER"
    FDX = "FDX"
    WEIGHTED_FDR = "weighted, decaying FDR"
    SMOOTHED_DECAYING_FDR = "smoothed, decaying FDR"
    FCR = "FCR"
    NONE = "nothing"


class Test(Struct, array_like=True, gc=False):
    """A started test. `rule_state` is whatever its rule wants to be handed back at the finish."""

    index: int
    level: float | None = None
    rule_state: Any = None
    sample_size: int | None = None


class Verdict(Struct, gc=False):
    """`p_value` is set only by a rule that derives its own. `remark` tells of a change in the rule's own state."""

    index: int
    outcome: str
    level: float | None = None
    threshold: float | None = None
    p_value: float | None = None
    interval: tuple[float, float] | None = None
    remark: str | None = None


class Learnt(Struct, frozen=True, gc=False):
    """What a budget takes from a result. An abandoned test has no `p`."""

    p: float | None
    discovery: bool


class Budget(Struct, frozen=True):
    """The terms of the invariant Σ charges ≤ α·max(discoveries, 1).

    A test is charged level / (high − low), and refunded if p ≤ low or p > high.
    With `odds` it is charged level / (1 − level), and refunded if it is a discovery.
    """

    low: float | None = None
    high: float = 1.0
    odds: bool = False

    def charge(self, level: float) -> float:
        return level / (1 - level if self.odds else self.high - (self.low or 0.0))

    def refunds(self, p: float | None, discovery: bool) -> bool:
        if self.odds:
            return discovery
        return p is not None and (p > self.high or (self.low is not None and p <= self.low))

    def refund_change(self, level: float, then: Learnt, now: Learnt) -> float:
        return self.charge(level) * (self.refunds(now.p, now.discovery) - self.refunds(then.p, then.discovery))


class Promise(Struct, frozen=True):
    controls: tuple[ErrorRate, ...]
    guarantee: str
    assumptions: str
    limit: str = ""  # Such as "since the last reset".

    @property
    def in_brief(self) -> str:
        return " ".join(filter(None, (", ".join(rate.value for rate in self.controls), self.limit)))


class Rule(ABC):
    """One stream's procedure. `admit` and `inspect` may refuse and change nothing; `start` and `finish` cannot."""

    name: ClassVar[str]
    since: ClassVar[int] = 1  # The first revision of the engine that knew it.
    controls: ClassVar[tuple[ErrorRate, ...]]
    guarantee: ClassVar[str]
    assumptions: ClassVar[str]
    source: ClassVar[str]
    level_fixed: ClassVar[str]
    overlap: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    # Optional fields that the rule takes, and the sets of fields of which a start or finish must bring one.
    fields: ClassVar[frozenset[str]] = frozenset({"p_value"})
    start_needs: ClassVar[tuple[str, ...]] = ()
    finish_needs: ClassVar[tuple[tuple[str, ...], ...]] = (("p_value",),)
    max_tests: ClassVar[int | None] = None
    max_lag: ClassVar[int] = 10_000  # One start with a shorter lag releases that many results.
    defers: ClassVar[bool] = False  # Whether a finished test's verdict can wait for other tests.
    has_floors: ClassVar[bool] = False  # Whether a verdict's level can pass the start's, which `rule_state` then keeps.
    takes_rewards_back: ClassVar[bool] = False  # Whether its budget follows a correction.
    capped_by: ClassVar[str | None] = None  # The parameter at which the rule's own formula stops a level.
    # Attributes that are stored with the stream's counters, in addition to those of the base classes. They are
    # stored by name, so a released one can never be renamed.
    saved: ClassVar[tuple[str, ...]] = ()

    def __init__(self, params: Values, store: StreamStore) -> None:
        self.params = params
        self.store = store
        self.alpha: float = params["alpha"]
        self.budget: Budget | None = None
        self.tie_breaker: TieBreaker | None = None
        self.bound: int | None = params["bound"]
        self.retest_after: int | None = params.get("retest_after")
        self._fdp_epsilon: float | None = params.get("fdp_epsilon")
        self.discards = discards(params)
        self.answer_as(REVISIONS[REVISION])
        self.prepare()

    @classmethod
    def takes_plans(cls) -> bool:
        """A plan reduces to one p-value, so any rule that decides on that takes it."""
        return ("p_value",) in cls.finish_needs

    @classmethod
    def promise(cls, params: Values) -> Promise:
        """What holds with these parameters, which can be less than with the defaults."""
        if not params.get("retest_after"):
            return Promise(controls=cls.controls, guarantee=cls.guarantee, assumptions=cls.assumptions)
        # Retests move later tests to other levels, by earlier results. Only independent tests do not mind.
        independent = "Each null p-value is valid, and independent of the other tests."
        if ErrorRate.FWER in cls.controls:
            return Promise(controls=cls.controls, guarantee=cls.guarantee, assumptions=independent)
        return Promise(controls=(ErrorRate.MFDR,), guarantee="mFDR ≤ α. FDR is not claimed.", assumptions=independent)

    def answer_as(self, revision: Revision) -> None:
        self.revision = revision
        self.cap = self.level_cap() if revision.caps_levels else inf

    def level_cap(self) -> float:
        """After a burst of discoveries many formulas pass 1, where any result would be a discovery."""
        own: float = self.params[self.capped_by] if self.capped_by else 1.0
        return own if own < 1 else max(self.alpha, 0.5)

    def prepare(self) -> None:  # noqa: B027
        """Set the state of a new stream, and open what is kept in `store`."""

    @classmethod  # noqa: B027
    def check(cls, params: Values) -> None:
        """Refuse parameters that are each in range but do not fit together."""

    def admit(self, index: int, design: Design) -> None:  # noqa: B027
        """Refuse a start that the rule cannot take."""

    def inspect(self, evidence: Evidence) -> None:  # noqa: B027
        """Refuse a finish that the rule cannot take."""

    def waiting_with(self, design: Design, undecided: int) -> int:
        """The most tests that could wait for one event, if this start joins the stream's `undecided` tests."""
        return undecided + 1

    def next_top_up(self) -> float:
        """What the next test to end would get above its floor."""
        return 0.0

    def correct(self, test: Test, then: Learnt, now: Learnt) -> None:
        """Put another result in a decided test's place. Only a rule that `takes_rewards_back` is asked."""
        raise NotImplementedError

    def debt_after(self, discoveries: int) -> float:
        """What corrections still have to take back, once all of the stream's `discoveries` have been learnt."""
        return 0.0

    def can_decide_later(self, index: int) -> bool:
        """For a finished test that got no verdict."""
        return True

    @abstractmethod
    def start(self, test: Test, design: Design) -> Sequence[Verdict]:
        """Fill in the test, and return the verdicts on earlier tests that this start settles."""

    @abstractmethod
    def finish(self, test: Test, evidence: Evidence | None) -> Sequence[Verdict]:
        """Return every verdict that is now final; the test's own may come later. No evidence means abandoned."""

    @cached_property
    def gamma(self) -> Gamma:
        return gamma_of(self.params)

    def at_most(self, value: float, limit: float, published_as: float | None = None) -> bool:
        """value ≤ limit, except that a replay's tie-breaker settles a difference small enough to be rounding."""
        if self.tie_breaker and isclose(value, limit, rel_tol=1e-9):
            return self.tie_breaker(value if published_as is None else published_as)
        return value <= limit

    def compare(self, index: int, p: float | None, level: float) -> Verdict:
        if p is None:
            return Verdict(index=index, outcome=ABANDONED, level=level)
        return Verdict(
            index=index, outcome=DISCOVERY if self.at_most(p, level) else NO_DISCOVERY, level=level, threshold=level
        )

    def false_discovery_bound(self, level_sum: float) -> int | None:
        """For a stream that asked for one."""
        return false_discovery_bound(level_sum, self._fdp_epsilon) if self._fdp_epsilon else None

    def dump(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _saved_names(type(self))}

    def load(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def discards(params: Values) -> bool:
    """Whether a p-value above some τ costs nothing. Null p-values must then be uniformly conservative."""
    return bool(params.get("tau", 1) < 1)


@cache
def _saved_names(rule: type) -> tuple[str, ...]:
    return tuple(name for base in reversed(rule.__mro__) for name in vars(base).get("saved", ()))
