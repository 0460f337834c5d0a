"""ADDIS-Graph: a test that turns out to cost nothing passes its share along a graph to later tests."""

from math import inf
from typing import ClassVar, Final

import numpy as np

from processor.procedures.claims import ADDIS_NULLS, CONSERVATIVE_NULLS, FWER, OVERLAP_ASSUMPTIONS
from processor.procedures.inputs import Design
from processor.procedures.parameters import FDP_EPSILON, candidate_threshold, discard_threshold, gamma
from processor.procedures.rule import Budget, ErrorRate, Test
from processor.procedures.timing import EndedTest, StartRule

# The columns of a test's row.
_PASSED: Final = 0
_STATUS: Final = 1
_FIRST_CONFLICT: Final = 2
_STEP: Final = 3
# The values of its status.
_UNKNOWN: Final = 0
_CHARGED: Final = 1
_FREE: Final = 2
# What one start may spend on results that have become known, and what each costs beside its conflicts, in terms summed.
_TERMS_FOR_ONE_START: Final = 20_000_000
_TERMS_FOR_ONE_RESULT: Final = 3000


class AddisGraph(StartRule):
    """Test j passes γ_(i−j) of its share to test i. What it would pass to a test that conflicts with it is lost."""

    name = "addis-graph"
    controls: ClassVar[tuple[ErrorRate, ...]] = (ErrorRate.FWER,)
    guarantee = FWER
    assumptions = ADDIS_NULLS
    source = "Fischer, Bofill Roig and Brannath 2023"
    parameters = (candidate_threshold(0.3, "in [0, 1)"), discard_threshold(0.8), *gamma("power"), FDP_EPSILON)
    max_tests = 50_000
    columns: ClassVar[int] = 1

    def prepare(self) -> None:
        self.band = Budget(self.params["lambda"], self.params["tau"])
        self.width: float = self.params["tau"] - self.params["lambda"]
        self.tests = self.store.stored_array("graph", width=self.columns)

    def inherited(self, index: int) -> float:
        """What earlier tests pass to this one. It also gets its own row."""
        passed = float((self.tests.column(_PASSED) * self.gamma.table(index)[index - 1 : 0 : -1]).sum())
        self.tests.append(0.0)
        return passed

    def level(self, test: Test, design: Design) -> float:
        share = self.alpha * self.gamma(test.index) + self.inherited(test.index)
        test.rule_state = share
        return self.width * share

    def learn(self, result: EndedTest) -> None:
        if self.band.refunds(result.p, result.discovery):
            self.tests.set(result.index - 1, _PASSED, result.rule_state)


class AddisGraphFdr(AddisGraph):
    """ADDIS-Graph in which each discovery after the first also passes on α."""

    name = "addis-graph-fdr"
    controls = (ErrorRate.MFDR, ErrorRate.FDR)
    guarantee = "mFDR ≤ α with overlap or lags. FDR ≤ α for independent tests without either."
    assumptions = OVERLAP_ASSUMPTIONS.partition(" For FDR")[0] + CONSERVATIVE_NULLS
    source = (
        "Fischer, Bofill Roig and Brannath 2023; taking the first discovery in order of finishing is this project's own"
    )
    parameters = (candidate_threshold(0.3), discard_threshold(0.8), *gamma("power"), FDP_EPSILON)
    capped_by = "lambda"

    def prepare(self) -> None:
        super().prepare()
        self.budget = self.band

    def level(self, test: Test, design: Design) -> float:
        return min(float(self.params["lambda"]), super().level(test, design))

    def learn(self, result: EndedTest) -> None:
        super().learn(result)
        if result.discovery and self.discoveries:
            self.tests.set(result.index - 1, _PASSED, result.rule_state + self.alpha)


class AddisGraphUniform(AddisGraph):
    """The graph whose levels, with lags, are never below those of ADDIS-spending.

    A share that meets a conflict travels on through the conflicting test. Summing those detours for each test, in
    place of each pair, gives the paper's levels in quadratic time. Every test from the oldest unknown one onwards
    is taken to conflict with a new test.

    Where over 4,000 results become usable at once, later starts take them in a part at a time, and until then have
    the levels of a longer lag.
    """

    name = "addis-graph-uniform"
    columns = 4
    saved = ("settled", "step")
    # The first `settled` results are all known, and `step` − 1 of them were charged.
    settled = 0
    step = 1

    def _flow(self, first: int, last: int, target: int) -> float:
        """What the settled tests from `first` to `last` pass to test `target`."""
        rows = slice(first - 1, last)
        steps = self.tests.column(_STEP)[rows].astype(np.int64)
        reach = steps + target - np.arange(first, last + 1)
        terms = self.gamma.table(target)
        edges = np.divide(terms[reach - 1] - terms[reach], terms[steps], np.zeros(len(steps)), where=terms[steps] > 0)
        return float((self.tests.column(_PASSED)[rows] * edges).sum())

    def inherited(self, index: int) -> float:
        tests = self.tests
        terms_left = _TERMS_FOR_ONE_START if self.revision.bounds_work else inf
        while terms_left > 0 and self.settled < len(tests) and tests.get(self.settled, _STATUS) != _UNKNOWN:
            row = self.settled
            first = int(tests.get(row, _FIRST_CONFLICT))
            terms_left -= _TERMS_FOR_ONE_RESULT + row - first
            detours = self._flow(first, last=row, target=row + 1)
            tests.set(row, _PASSED, tests.get(row, _PASSED) + detours)
            tests.set(row, _STEP, self.step)
            self.step += tests.get(row, _STATUS) == _CHARGED
            self.settled += 1
        first_conflict = self.settled + 1
        tests.append(0.0, _UNKNOWN, first_conflict, 0)
        return self._flow(1, last=self.settled, target=index)

    def learn(self, result: EndedTest) -> None:
        super().learn(result)
        free = self.band.refunds(result.p, result.discovery)
        self.tests.set(result.index - 1, _STATUS, _FREE if free else _CHARGED)
