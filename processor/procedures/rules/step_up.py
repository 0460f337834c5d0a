"""Rules under which a finished test may still become a discovery later, as others are made."""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Sequence
from math import inf
from typing import Final

import numpy as np

from processor.procedures.gamma import harmonic
from processor.procedures.inputs import Design, Evidence
from processor.procedures.parameters import Parameter, gamma, require
from processor.procedures.rule import ABANDONED, DISCOVERY, NO_DISCOVERY, ErrorRate, Rule, Test, Verdict

_MAX_TESTS: Final = 1_000_000
# The columns of a test's row.
_NEEDS: Final = 0
_DEADLINE: Final = 1


class StepUpRule(Rule):
    """A waiting test *needs* the least number of discoveries, its own included, at which its level would reach it.

    After each finish the largest set of waiting tests that meets its own needs is rejected.
    """

    controls = (ErrorRate.FDR,)
    level_fixed = "when the test is decided"
    overlap = "safe; a running test counts as no discovery"
    parameters = gamma("lord", when_bounded="uniform")
    max_tests = _MAX_TESTS
    defers = True
    saved = ("discoveries", "first_capped")
    discoveries = 0
    first_capped = 0  # The tests before it began with no cap, and some may wait with a p-value above it.

    def prepare(self) -> None:
        self.tests = self.store.stored_array("step-up", width=2)  # A test that is not waiting needs 0.
        self.queue: list[tuple[float, int]] = []
        self.due: defaultdict[float, list[int]] = defaultdict(list)
        needs = self.tests.column(_NEEDS)
        hopeless = (needs > _MAX_TESTS) & (self.tests.column(_DEADLINE) == inf)
        self.hopeless = int(hopeless.sum())  # Finished tests that no number of discoveries and no deadline decides.
        rows = np.flatnonzero((needs > 0) & ~hopeless)
        for row in rows[np.argsort(needs[rows], kind="stable")].tolist():
            self._enlist(row + 1)

    def deadline(self, index: int, design: Design) -> float:
        return inf

    def waiting_with(self, design: Design, undecided: int) -> int:
        return undecided - self.hopeless + 1

    def can_decide_later(self, index: int) -> bool:
        return self.tests.get(index - 1, _NEEDS) <= _MAX_TESTS or self.tests.get(index - 1, _DEADLINE) < inf

    def multiple(self, discoveries: int) -> float:
        """What the discoveries multiply a test's share of α by."""
        return discoveries

    def level_at(self, index: int, discoveries: int) -> float:
        level = self.alpha * self.gamma(index) * self.multiple(discoveries)
        return min(level, self.cap) if 0 < self.first_capped <= index else level

    def reaches(self, evidence: Evidence, level: float) -> bool:
        return evidence.p_value is not None and evidence.p_value <= level

    def verdict(self, index: int, outcome: str, discoveries: int) -> Verdict:
        level = self.level_at(index, discoveries)
        return Verdict(index=index, outcome=outcome, level=level, threshold=level if "p_value" in self.fields else None)

    def start(self, test: Test, design: Design) -> Sequence[Verdict]:
        if not self.first_capped and self.revision.caps_levels:
            self.first_capped = test.index
        self.tests.append(0, self.deadline(test.index, design))
        overdue = sorted(self.due.pop(test.index - 1, ()))
        return [self._close(index) for index in overdue if self.tests.get(index - 1, _NEEDS)]

    def finish(self, test: Test, evidence: Evidence | None) -> Sequence[Verdict]:
        index = test.index
        if evidence is None:
            return (Verdict(index, ABANDONED),)
        counts = range(1, _MAX_TESTS + 1)
        needs = 1 + bisect_left(counts, True, key=lambda count: self.reaches(evidence, self.level_at(index, count)))
        self.tests.set(index - 1, _NEEDS, needs)
        self._enlist(index)
        self.hopeless += not self.can_decide_later(index)
        verdicts = self._reject() if needs <= self.discoveries + len(self.queue) else []
        if self.tests.get(index - 1, _NEEDS) and self.tests.get(index - 1, _DEADLINE) < len(self.tests):
            verdicts.append(self._close(index))
        return verdicts

    def _enlist(self, index: int) -> None:
        needs = self.tests.get(index - 1, _NEEDS)
        deadline = self.tests.get(index - 1, _DEADLINE)
        if needs <= _MAX_TESTS:
            insort(self.queue, (needs, index))
        if len(self.tests) <= deadline < inf:
            self.due[deadline].append(index)

    def _reject(self) -> list[Verdict]:
        count = len(self.queue)
        while (met := bisect_right(self.queue, (self.discoveries + count, inf))) < count:
            count = met
        rejected = sorted(index for _, index in self.queue[:count])
        del self.queue[:count]
        self.discoveries += count
        for index in rejected:
            self.tests.set(index - 1, _NEEDS, 0)
        return [self.verdict(index, DISCOVERY, self.discoveries) for index in rejected]

    def _close(self, index: int) -> Verdict:
        needs = self.tests.get(index - 1, _NEEDS)
        if needs <= _MAX_TESTS:
            del self.queue[bisect_left(self.queue, (needs, index))]
        self.tests.set(index - 1, _NEEDS, 0)
        return self.verdict(index, outcome=NO_DISCOVERY, discoveries=self.discoveries + 1)


class OnlineBH(StepUpRule):
    """Weighted Benjamini-Hochberg over all tests so far. It publishes discoveries only: the rest wait for ever."""

    name = "online-bh"
    guarantee = "FDR ≤ α at any time fixed beforehand. At a time chosen by the results, only ≤ α·(1 + log(1/α))."
    assumptions = "P-values are positively dependent (PRDS), and finish times do not depend on them."
    source = "Fischer, Xu and Ramdas 2024; the extension to overlap is this project's own"


class OnlineEBH(StepUpRule):
    """`online-bh` for e-values. It makes every discovery that `e-lond` makes, and publishes discoveries only."""

    name = "online-ebh"
    guarantee = "FDR ≤ α under any dependence, at every stopping time."
    assumptions = "Each null e-value has mean at most 1. Note that 1/p is not an e-value."
    source = OnlineBH.source
    fields = frozenset({"e_value"})
    finish_needs = (("e_value",),)

    def reaches(self, evidence: Evidence, level: float) -> bool:
        return evidence.e_value is not None and evidence.e_value * level >= 1


class Toad(StepUpRule):
    """`online-bh` with a deadline for each test, after which a non-discovery is final."""

    name = "toad"
    guarantee = "FDR ≤ α under positive dependence, or under any dependence with `any_dependence`."
    assumptions = OnlineBH.assumptions + " With `any_dependence`, only that each null p-value is valid."
    source = (
        "Fisher 2022; `any_dependence` is checked by simulation only, "
        "and the extension to overlap is this project's own"
    )
    parameters = (
        Parameter("any_dependence", meaning="lower the levels to allow any dependence", default=False),
        *StepUpRule.parameters,
    )
    fields = frozenset({"p_value", "deadline"})

    def admit(self, index: int, design: Design) -> None:
        require((design.deadline or index) >= index, f"deadline must be at least the test's own index, {index}")

    def deadline(self, index: int, design: Design) -> float:
        return design.deadline or index

    def multiple(self, discoveries: int) -> float:
        if not self.params["any_dependence"]:
            return discoveries
        bound: int | None = self.params["bound"]
        return min(discoveries, bound) / harmonic(bound) if bound else harmonic(discoveries + 1) - 1
