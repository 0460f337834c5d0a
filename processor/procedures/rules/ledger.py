"""The default rule, and its variant that adds to a level at the finish."""

from collections.abc import Sequence
from math import sqrt

from processor.procedures.claims import CONSERVATIVE_NULLS, OVERLAP_ASSUMPTIONS, OVERLAP_GUARANTEE
from processor.procedures.debt import RepayingRule
from processor.procedures.inputs import Design, Evidence
from processor.procedures.parameters import FDP_EPSILON, Number, candidate_threshold, discard_threshold
from processor.procedures.pots import Pots, draw, filled, rewarded
from processor.procedures.rule import DISCOVERY, Budget, ErrorRate, Learnt, Test, Verdict
from processor.procedures.timing import EndedTest, StartRule


class Ledger(StartRule, RepayingRule):
    """Stakes an even share of the wealth that is free now, so it keeps its power with many tests in flight.

    The wealth lies in eight pots, each spent four times more slowly than the one before, so that a long run of nulls
    cannot drain it. Pots sum to α·max(R, 1) − Σ charges and never go below 0, which is the budget invariant. Only
    + − × ÷ are used, so every machine computes the same bits.
    """

    name = "ledger"
    controls = (ErrorRate.MFDR, ErrorRate.FDR)
    guarantee = OVERLAP_GUARANTEE
    assumptions = OVERLAP_ASSUMPTIONS + CONSERVATIVE_NULLS
    source = (
        "This project's own rule. It keeps the invariant of SAFFRON* (Zrnic, Ramdas and Jordan 2021); "
        "that argument is not peer reviewed"
    )
    parameters = (candidate_threshold(0.25), discard_threshold(1.0), FDP_EPSILON)
    capped_by = "lambda"
    saved = ("pots", "running", "peak")
    budget: Budget

    def prepare(self) -> None:
        self.candidate: float = self.params["lambda"]
        self.width: float = self.params["tau"] - self.candidate
        self.budget = Budget(self.candidate, self.params["tau"])
        self.pots = filled(self.alpha)
        self.running = 0
        self.peak = 0  # The most tests that have run at once.

    def level(self, test: Test, design: Design) -> float:
        if self.running > self.peak:
            self.peak = self.running
        self.running += 1
        level, self.pots = draw(self.pots, divisor=16 + self.peak / 4, width=self.width, cap=self.candidate)
        return level

    def learn(self, result: EndedTest) -> None:
        self.running -= 1
        if self.budget.refunds(result.p, result.discovery):
            self.pots[0] += result.level / self.width
        if result.discovery and self.discoveries:
            self.reward()

    def purses(self) -> list[Pots]:
        return [self.pots]

    def share_out(self, gain: float) -> None:
        self.pots = rewarded(self.pots, gain)

    def correct(self, test: Test, then: Learnt, now: Learnt) -> None:
        if not self.replace_if_withheld(test.index, now):
            super().correct(test, then, now)


class LedgerTopUp(RepayingRule):
    """`ledger` that promises a floor at the start and adds to it at the finish, so it finds more in a young stream.

    A level that is fixed at the start gains nothing from the discoveries that are made while its test runs. Here the
    wealth is split between two purses of `ledger`'s pots. A start draws its floor from the first. A finish or an
    abandon draws a top-up from the second, before its result is read, and the test is judged at their sum.

    It is not the default, because its guarantee needs more. Experiments must be independent, and must end on a
    schedule that ignores their results. An owner who holds a near miss back until the top-up is high breaks it.
    """

    name = "ledger-top-up"
    since = 2
    controls = (ErrorRate.MFDR, ErrorRate.FDR)
    guarantee = "mFDR ≤ α and FDR ≤ α."
    assumptions = (
        "Null p-values are valid and independent of the other tests, and neither start nor finish times depend on "
        "any result."
    )
    source = "This project's own rule, with `ledger`'s invariant; that argument is not peer reviewed"
    level_fixed = "at the finish, above a floor from the start"
    overlap = "only if tests are independent, and end regardless of their results"
    parameters = (
        Number(
            "floor_share",
            meaning="the share of the wealth that goes to floors; with 1 the levels are `ledger`'s",
            default=0.25,
            allowed="in (0, 1]",
        ),
        candidate_threshold(0.25),
        FDP_EPSILON,
    )
    capped_by = "lambda"
    has_floors = True
    saved = ("floors", "top_ups", "running", "peak", "discoveries")
    budget: Budget

    def prepare(self) -> None:
        self.share: float = self.params["floor_share"]
        self.candidate: float = self.params["lambda"]
        self.width = 1 - self.candidate
        self.budget = Budget(self.candidate)
        self.floors = filled(self.share * self.alpha)
        self.top_ups = filled((1 - self.share) * self.alpha)
        self.running = 0
        self.peak = 0
        self.discoveries = 0

    def start(self, test: Test, design: Design) -> Sequence[Verdict]:
        self.peak = max(self.peak, self.running)
        self.running += 1
        cap = self.share * self.candidate
        test.level, self.floors = draw(self.floors, divisor=16 + self.peak / 4, width=self.width, cap=cap)
        test.rule_state = test.level
        return ()

    def _draw_top_up(self) -> tuple[float, Pots]:
        cap = (1 - self.share) * self.candidate
        return draw(self.top_ups, divisor=16 + sqrt(self.peak), width=self.width, cap=cap)

    def next_top_up(self) -> float:
        return self._draw_top_up()[0]

    def finish(self, test: Test, evidence: Evidence | None) -> Sequence[Verdict]:
        floor: float = test.rule_state
        top_up, self.top_ups = self._draw_top_up()
        self.running -= 1
        p = evidence.p_value if evidence else None
        verdict = self.compare(test.index, p, min(floor + top_up, self.candidate))  # The two caps can round up.
        is_discovery = verdict.outcome == DISCOVERY
        if self.budget.refunds(p, is_discovery):
            self.floors[0] += floor / self.width
            self.top_ups[0] += top_up / self.width
        if is_discovery and self.discoveries:
            self.reward()
        self.discoveries += is_discovery
        return (verdict,)

    def purses(self) -> list[Pots]:
        return [self.floors, self.top_ups]

    def share_out(self, gain: float) -> None:
        self.floors = rewarded(self.floors, self.share * gain)
        self.top_ups = rewarded(self.top_ups, (1 - self.share) * gain)
