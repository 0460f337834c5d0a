"""Rules that spend α once and earn nothing, which bounds the chance of any false discovery."""

from collections.abc import Sequence
from math import expm1, log1p
from typing import ClassVar

from processor.procedures.claims import ADDIS_NULLS, ANY_DEPENDENCE, FWER
from processor.procedures.inputs import Design, Evidence
from processor.procedures.parameters import (
    FDP_EPSILON,
    RETEST_AFTER,
    Values,
    candidate_threshold,
    discard_threshold,
    gamma,
    require,
)
from processor.procedures.rule import DISCOVERY, Budget, ErrorRate, Test, Verdict
from processor.procedures.timing import EndedTest, FinishRule, StartRule


class Uncorrected(StartRule):
    """Tests everything at α. A baseline to compare with, not a procedure to ship on."""

    name = "uncorrected"
    controls = (ErrorRate.NONE,)
    guarantee = "None for the stream. Each null test alone is a false discovery with chance at most α."
    assumptions = "Each null p-value is valid."
    source = "Common practice"
    parameters = (FDP_EPSILON,)

    def level(self, test: Test, design: Design) -> float:
        return self.alpha


class AlphaSpending(StartRule):
    """Online Bonferroni: test t gets α·γ_t, whatever happened before."""

    name = "alpha-spending"
    controls = (ErrorRate.FWER,)
    guarantee = FWER
    assumptions = ANY_DEPENDENCE
    source = "Foster and Stine 2008"
    parameters = (*gamma("lord", when_bounded="uniform"), RETEST_AFTER, FDP_EPSILON)

    def level(self, test: Test, design: Design) -> float:
        return self.alpha * self.gamma(test.index)


class Sidak(StartRule):
    """Test t gets 1 − (1 − α)^γ_t, a little more than alpha-spending gives."""

    name = "sidak"
    controls = (ErrorRate.FWER,)
    guarantee = FWER
    assumptions = "Null p-values are independent. A shared control arm breaks this, and a lag does not fix it."
    source = "Tian and Ramdas 2021"
    parameters = (*gamma("lord"), FDP_EPSILON)

    def level(self, test: Test, design: Design) -> float:
        return -expm1(self.gamma(test.index) * log1p(-self.alpha))


class AddisSpending(StartRule):
    """Alpha-spending that moves along γ only for tests with λ < p ≤ τ."""

    name = "addis-spending"
    controls = (ErrorRate.FWER,)
    guarantee = FWER
    assumptions = ADDIS_NULLS
    source = "Tian and Ramdas 2021; under overlap a running test counts until its result is known"
    parameters = (candidate_threshold(0.25, "in [0, 1)"), discard_threshold(0.5), *gamma("power"), FDP_EPSILON)
    saved: ClassVar[tuple[str, ...]] = ("skipped",)
    skipped = 0

    def prepare(self) -> None:
        self.band = Budget(self.params["lambda"], self.params["tau"])
        self.width: float = self.params["tau"] - self.params["lambda"]

    def level(self, test: Test, design: Design) -> float:
        return self.alpha * self.width * self.gamma(test.index - self.skipped)

    def learn(self, result: EndedTest) -> None:
        self.skipped += self.band.refunds(result.p, result.discovery)


class ClosedAddisSpending(AddisSpending):
    """ADDIS-spending that also skips the discoveries inside a test's lag."""

    name = "closed-addis-spending"
    source = (
        "Fischer, Bofill Roig and Brannath 2023; counting a running test as a non-discovery "
        "inside the lag is this project's own extension"
    )
    parameters = (candidate_threshold(0.3, "in [0, 1)"), discard_threshold(0.8), *gamma("power"))
    saved = ("withheld_discoveries",)
    withheld_discoveries = 0

    def level(self, test: Test, design: Design) -> float:
        return self.alpha * self.width * self.gamma(test.index - self.skipped - self.withheld_discoveries)

    def finish(self, test: Test, evidence: Evidence | None) -> Sequence[Verdict]:
        verdicts = super().finish(test, evidence)
        self.withheld_discoveries += verdicts[0].outcome == DISCOVERY
        return verdicts

    def learn(self, result: EndedTest) -> None:
        super().learn(result)
        self.withheld_discoveries -= result.discovery


class Fallback(FinishRule):
    """Alpha-spending in which a discovery passes its level on to the next test."""

    name = "fallback"
    controls = (ErrorRate.FWER,)
    guarantee = FWER
    assumptions = ANY_DEPENDENCE
    source = "Tian and Ramdas 2021"
    parameters = (*gamma("lord"), FDP_EPSILON)
    saved = ("passed_on",)
    passed_on = 0.0

    def decide(self, test: Test, evidence: Evidence) -> Verdict:
        level = self.alpha * self.gamma(self.turn) + self.passed_on
        verdict = self.compare(test.index, evidence.p_value, level)
        self.passed_on = level if verdict.outcome == DISCOVERY else 0.0
        return verdict


class AddisExhaustive(FinishRule):
    """ADDIS-spending with levels raised to use up all of α."""

    name = "addis-exhaustive"
    controls = (ErrorRate.FWER,)
    guarantee = FWER
    assumptions = "Null p-values are independent and uniformly conservative."
    source = "Fischer, Bofill Roig and Brannath, as in onlineFDR 2.19.1"
    parameters = (candidate_threshold(0.25), discard_threshold(0.5), *gamma("power"), FDP_EPSILON)
    saved = ("step", "unspent")

    @classmethod
    def check(cls, params: Values) -> None:
        require(params["lambda"] >= params["tau"] * params["alpha"], "lambda must be at least tau·alpha")

    def prepare(self) -> None:
        self.step = 1
        self.unspent = self.alpha

    def decide(self, test: Test, evidence: Evidence) -> Verdict:
        low = self.params["lambda"]
        high = self.params["tau"]
        p = evidence.p_value
        stake = self.alpha * self.gamma(self.step)
        verdict = self.compare(test.index, p, (high - low) * stake / (1 - self.unspent))
        if p is None or low < p <= high:
            self.unspent -= stake
            self.step += 1
        return verdict
