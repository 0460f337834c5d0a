"""Rules for discrete tests, which hand on the part of a level that no attainable p-value could use."""

from math import fsum, isclose
from typing import ClassVar, Final

from processor.procedures.claims import FWER
from processor.procedures.grants import Grants
from processor.procedures.inputs import Evidence
from processor.procedures.parameters import FDP_EPSILON, Number, Parameter, gamma, opening_wealth, require, whole
from processor.procedures.rule import DISCOVERY, ErrorRate, Test, Verdict
from processor.procedures.timing import FinishRule

_LAMBDA: Final = Number(
    "lambda", meaning="a p-value at or below λ costs nothing; 0 turns this off", default=0.0, allowed="in [0, 1)"
)


def _spread(default: int) -> Parameter:
    return whole(
        "spread", meaning="the number of later tests that share an unused part", default=default, low=1, high=1000
    )


class RewardedSpending(FinishRule):
    """Alpha-spending for discrete tests. A finish without `support` is taken as continuous and leaves nothing over."""

    name = "rewarded-spending"
    controls: ClassVar[tuple[ErrorRate, ...]] = (ErrorRate.FWER,)
    guarantee = FWER
    assumptions = "Each null p-value is valid, independent of the past, and can take only the values in its `support`."
    source = "Döhler, Meah and Roquain 2021"
    parameters = (_LAMBDA, _spread(100), *gamma("power"), FDP_EPSILON)
    fields = frozenset({"p_value", "support"})
    saved: ClassVar[tuple[str, ...]] = ("counting", "unused", "carried")

    def prepare(self) -> None:
        self.counting = 0
        self.carried = 0.0
        self.unused: list[float] = []

    def paid(self) -> float:
        return self.alpha * self.gamma(self.counting + 1)

    def inspect(self, evidence: Evidence) -> None:
        if evidence.support is not None and evidence.p_value is not None:
            attainable = any(isclose(evidence.p_value, value) for value in evidence.support)
            require(attainable, "support must list the p_value itself; take both from the same computation")

    def decide(self, test: Test, evidence: Evidence) -> Verdict:
        cut = self.params["lambda"]
        spread = self.params["spread"]
        p = evidence.p_value
        bonus = fsum(self.unused) / spread + self.carried
        level = (1 - cut) * self.paid() + bonus
        charged = p is None or p > cut or not cut
        usable = level
        if p is not None and evidence.support is not None:
            usable = max((value for value in (p, *evidence.support) if value <= level), default=0.0)
        self.unused = [*self.unused, level - usable if charged else 0.0][-spread:]
        self.carried = 0.0 if charged else bonus
        self.counting += charged
        return self.compare(test.index, p, level)


class RewardedLord(RewardedSpending):
    """LORD++ for discrete tests."""

    name = "rewarded-lord"
    controls = (ErrorRate.MFDR,)
    guarantee = "mFDR ≤ α. FDR is not claimed."
    parameters = (opening_wealth(2), _LAMBDA, _spread(10), *gamma("power"), FDP_EPSILON)
    saved = ("discoveries",)
    discoveries = 0

    def prepare(self) -> None:
        super().prepare()
        self.grants = Grants(self.store, self.gamma)

    def paid(self) -> float:
        opening: float = self.params["w0"]
        return opening * self.gamma(self.counting + 1) + self.grants.total(self.turn - 1, self.counting)

    def decide(self, test: Test, evidence: Evidence) -> Verdict:
        verdict = super().decide(test, evidence)
        if verdict.outcome == DISCOVERY:
            self.grants.add(self.alpha - (0 if self.discoveries else self.params["w0"]), self.turn, self.counting)
            self.discoveries += 1
        return verdict
