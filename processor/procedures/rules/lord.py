"""LORD, SAFFRON, ADDIS and their relatives: each discovery makes a grant, which later tests spend along γ."""

from typing import ClassVar

from processor.procedures.claims import CONSERVATIVE_NULLS, OVERLAP_ASSUMPTIONS, OVERLAP_GUARANTEE
from processor.procedures.grants import Grants
from processor.procedures.inputs import Design
from processor.procedures.parameters import (
    FDP_EPSILON,
    RETEST_AFTER,
    REWARD,
    Values,
    candidate_threshold,
    discard_threshold,
    gamma,
    opening_wealth,
    require,
)
from processor.procedures.rule import Budget, ErrorRate, Test
from processor.procedures.timing import EndedTest, StartRule


class GrantRule(StartRule):
    """The stream opens with a grant of w0. A test ages the grants before it until its charge is refunded."""

    controls: ClassVar[tuple[ErrorRate, ...]] = (ErrorRate.MFDR, ErrorRate.FDR)
    guarantee = OVERLAP_GUARANTEE
    assumptions = OVERLAP_ASSUMPTIONS
    saved = ("counting",)
    budget: Budget

    def prepare(self) -> None:
        self.budget = self.terms()
        self.grants = Grants(self.store, self.gamma)
        self.counting = 0

    def terms(self) -> Budget:
        return Budget()

    def level_from(self, paid: float) -> float:
        return paid

    def earning(self) -> float:
        """The grant for a discovery that has just become known."""
        return self.alpha if self.discoveries else self.alpha - float(self.params["w0"])

    def level(self, test: Test, design: Design) -> float:
        if not self.started:
            self.grants.add(self.params["w0"], 0, 0)
        self.counting += 1
        return self.level_from(self.grants.total(self.started, self.counting - 1))

    def learn(self, result: EndedTest) -> None:
        if self.budget.refunds(result.p, result.discovery):
            self.counting -= 1
            self.grants.stop_counting(result.index)
        if result.discovery:
            self.grants.add(self.earning(), self.started, self.counting)


class LordPlusPlus(GrantRule):
    """Pays for every test, and earns α back with each discovery. It reads nothing but the discoveries."""

    name = "lord++"
    source = "Ramdas, Yang, Wainwright and Jordan 2017; with overlap, LORD* of Zrnic, Ramdas and Jordan 2021"
    parameters = (opening_wealth(10), *gamma("lord"), RETEST_AFTER, FDP_EPSILON)


class Lord(GrantRule):
    """The original LORD, in which every discovery earns the same b0. `lord++` is never worse."""

    name = "lord"
    source = "Javanmard and Montanari 2018; the extension to overlap is this project's own"
    parameters = (opening_wealth(10), REWARD, *gamma("lord"), RETEST_AFTER, FDP_EPSILON)

    def earning(self) -> float:
        return float(self.params["b0"])


class Saffron(GrantRule):
    """Pays only for tests with p > λ, so it gains where many effects are real."""

    name = "saffron"
    source = "Ramdas, Zrnic, Wainwright and Jordan 2018; with overlap, SAFFRON* of Zrnic, Ramdas and Jordan 2021"
    parameters = (opening_wealth(2), candidate_threshold(0.5), *gamma("power"), FDP_EPSILON)
    capped_by = "lambda"

    def terms(self) -> Budget:
        return Budget(self.params["lambda"], self.params.get("tau", 1.0))

    def level_from(self, paid: float) -> float:
        cap: float = self.params["lambda"]
        return min(cap, (self.budget.high - cap) * paid)


class Addis(Saffron):
    """Pays only for tests with λ < p ≤ τ, so it also gains where nulls are conservative."""

    name = "addis"
    assumptions = OVERLAP_ASSUMPTIONS + CONSERVATIVE_NULLS
    source = "Tian and Ramdas 2019; under overlap a running test counts until its result is known"
    parameters = (opening_wealth(2), candidate_threshold(0.25), discard_threshold(0.5), *gamma("power"), FDP_EPSILON)


class MonotoneAlphaInvesting(GrantRule):
    """Alpha-investing made monotone: pays for every test that is not a discovery."""

    name = "monotone-ai"
    source = "Foster and Stine 2008, as modified by Ramdas et al. 2017; the extension to overlap is this project's own"
    parameters = (opening_wealth(2), *gamma("power"), FDP_EPSILON)

    def terms(self) -> Budget:
        return Budget(odds=True)

    def level_from(self, paid: float) -> float:
        return paid / (1 + paid)


class LordDiscard(GrantRule):
    """LORD++ that does not pay for tests with p > τ."""

    name = "lord-discard"
    assumptions = OVERLAP_ASSUMPTIONS + CONSERVATIVE_NULLS
    source = "Tian and Ramdas 2019; the extension to overlap is this project's own"
    parameters = (opening_wealth(10), discard_threshold(0.5), *gamma("lord"), FDP_EPSILON)
    capped_by = "tau"

    @classmethod
    def check(cls, params: Values) -> None:
        require(params["w0"] <= params["tau"] * params["alpha"], "w0 must be at most tau·alpha")

    def terms(self) -> Budget:
        return Budget(high=self.params["tau"])

    def level_from(self, paid: float) -> float:
        return min(self.budget.high, paid)

    def earning(self) -> float:
        return self.budget.high * self.alpha - (0.0 if self.discoveries else float(self.params["w0"]))
