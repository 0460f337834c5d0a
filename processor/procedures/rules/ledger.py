"""The default rule."""

from typing import Final

from processor.procedures.claims import CONSERVATIVE_NULLS, OVERLAP_ASSUMPTIONS, OVERLAP_GUARANTEE
from processor.procedures.inputs import Design
from processor.procedures.parameters import FDP_EPSILON, candidate_threshold, discard_threshold
from processor.procedures.rule import Budget, ErrorRate, Test
from processor.procedures.timing import EndedTest, StartRule

SHARES: Final = tuple(2 ** (7 - pot) / 255 for pot in range(8))
SLOWDOWN: Final = 4.0  # From one pot to the next.


class Ledger(StartRule):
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
        self.pots = [self.alpha * share for share in SHARES]
        self.running = 0
        self.peak = 0  # The most tests that have run at once.

    def level(self, test: Test, design: Design) -> float:
        if self.running > self.peak:
            self.peak = self.running
        self.running += 1
        divisor = 16 + self.peak / 4
        stake = 0.0
        pots = []
        # A loop, because sum() rounds differently from Python 3.12 on.
        for pot in self.pots:
            drawn = pot / divisor
            pots.append(pot - drawn)
            stake += drawn
            divisor *= SLOWDOWN
        self.pots = pots
        if self.width * stake <= self.candidate:
            return self.width * stake
        pots[0] += max(0.0, stake - self.candidate / self.width)
        return self.candidate

    def learn(self, result: EndedTest) -> None:
        self.running -= 1
        if self.budget.refunds(result.p, result.discovery):
            self.pots[0] += result.level / self.width
        if result.discovery and self.discoveries:
            self.pots = [pot + self.alpha * share for pot, share in zip(self.pots, SHARES, strict=True)]
