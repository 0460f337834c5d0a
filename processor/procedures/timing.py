"""The two common life cycles: the level is fixed at the start, or at the finish."""

from abc import abstractmethod
from collections.abc import Sequence
from sys import float_info
from typing import Any, ClassVar, Final

from msgspec import Struct

from processor.common.errors import Refusal
from processor.common.store import StreamStore
from processor.procedures.inputs import Design, Evidence
from processor.procedures.parameters import Values
from processor.procedures.rule import DISCOVERY, Learnt, Rule, Test, Verdict

_LEAST_EXACT: Final = float_info.min


class EndedTest(Struct, array_like=True, gc=False):
    """What a rule may learn from an ended test. An abandoned test has no `p`."""

    index: int
    level: float
    rule_state: Any
    p: float | None
    discovery: bool


class StartRule(Rule):
    """Fixes each level at the start, from the results that lie outside the new test's lag.

    A result reaches `learn` only once no later start can name it in its lag.
    """

    level_fixed = "at the start"
    overlap = "safe"
    fields = frozenset({"p_value", "lag", "sequential"})
    saved: ClassVar[tuple[str, ...]] = ("started", "lag", "horizon", "newest", "shelved", "discoveries")

    def __init__(self, params: Values, store: StreamStore) -> None:
        self.started = 0
        self.lag = 0  # The newest test's.
        self.horizon = 0  # Results up to this index may be learnt.
        self.shelved = 0  # The number of results in `_withheld`.
        self.discoveries = 0  # Those learnt so far.
        # Without lags only the newest test's result is ever withheld, so it is stored with the counters.
        self.newest: EndedTest | None = None
        self._withheld = store.stored_map("withheld", EndedTest)
        super().__init__(params, store)

    @abstractmethod
    def level(self, test: Test, design: Design) -> float:
        """The new test's level. `started` does not yet count it."""

    def learn(self, result: EndedTest) -> None:
        """Take in a result. `discoveries` does not yet count it."""

    def judge(self, index: int, level: float, evidence: Evidence) -> Verdict:
        return self.compare(index, evidence.p_value, level)

    def admit(self, index: int, design: Design) -> None:
        if design.lag and self.started and design.lag > self.lag + 1:
            raise Refusal("invalid", f"lag must be at most {self.lag + 1}, one more than the previous test's lag")
        if design.lag and self.retest_after:
            raise Refusal("invalid", "lag cannot be used with retest_after, because retests shift the tests' places")
        if design.sequential and self.discards:
            raise Refusal("invalid", "sequential needs tau = 1: a p-value stopped early is not uniformly conservative")

    def start(self, test: Test, design: Design) -> Sequence[Verdict]:
        self.lag = design.lag or 0
        passed = self.horizon
        if self.started - self.lag > self.horizon:
            self.horizon = self.started - self.lag
        if self.shelved:
            for name in map(str, range(passed + 1, self.horizon + 1)):
                if self._withheld.get(name):
                    self.shelved -= 1
                    self._offer(self._withheld.pop(name))
        if self.newest:
            self._offer(self.newest)
            self.newest = None
        level = self.level(test, design)
        if level < _LEAST_EXACT and self.revision.caps_levels:  # Its rounding could overspend with a tiny τ.
            level = 0.0
        test.level = level if level < self.cap else self.cap
        self.started += 1
        return ()

    def finish(self, test: Test, evidence: Evidence | None) -> Sequence[Verdict]:
        level = test.level
        assert level is not None
        p = evidence.p_value if evidence else None
        verdict = self.judge(test.index, level, evidence) if evidence else self.compare(test.index, p, level)
        result = EndedTest(
            index=test.index, level=level, rule_state=test.rule_state, p=p, discovery=verdict.outcome == DISCOVERY
        )
        if "lag" not in self.fields:  # No later start can hide this result.
            self.horizon = self.started
        if self.horizon < test.index == self.started:
            self.newest = result
        else:
            self._offer(result)
        return (verdict,)

    def replace_if_withheld(self, index: int, now: Learnt) -> bool:
        """No level rests on such a result yet, and a later start's lag may still have to hide it."""
        is_newest = self.newest is not None and self.newest.index == index
        result = self.newest if is_newest else self._withheld.get(str(index))
        if result:
            result.p = now.p
            result.discovery = now.discovery
            if not is_newest:
                self._withheld.put(str(index), result)
        return result is not None

    def _offer(self, result: EndedTest) -> None:
        if result.index <= self.horizon:
            self.learn(result)
            self.discoveries += result.discovery
        else:
            self._withheld.put(str(result.index), result)
            self.shelved += 1

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self.newest = EndedTest(*state["newest"]) if state["newest"] else None


class FinishRule(Rule):
    """Has no version for overlapping tests, so it takes them in the order in which they end."""

    level_fixed = "at the finish"
    overlap = "only if the order of finishing does not depend on the results"
    saved: ClassVar[tuple[str, ...]] = ("turn",)
    turn = 0

    @abstractmethod
    def decide(self, test: Test, evidence: Evidence) -> Verdict:
        """Decide the test whose turn it is. An abandoned test's evidence is empty."""

    def compare(self, index: int, p: float | None, level: float) -> Verdict:
        return super().compare(index, p, min(level, self.cap))

    def start(self, test: Test, design: Design) -> Sequence[Verdict]:
        return ()

    def finish(self, test: Test, evidence: Evidence | None) -> Sequence[Verdict]:
        self.turn += 1
        return (self.decide(test, evidence or Evidence()),)
