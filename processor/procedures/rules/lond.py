"""LOND: levels grow with the number of discoveries."""

from processor.procedures.gamma import harmonic
from processor.procedures.inputs import Design, Evidence
from processor.procedures.parameters import FDP_EPSILON, RETEST_AFTER, Parameter, gamma
from processor.procedures.rule import DISCOVERY, NO_DISCOVERY, ErrorRate, Test, Verdict
from processor.procedures.timing import StartRule


class Lond(StartRule):
    """Tests at α·γ_t times the number of discoveries known. Less powerful than LORD, but it tolerates dependence."""

    name = "lond"
    controls = (ErrorRate.FDR,)
    guarantee = "FDR ≤ α under positive dependence, or under any dependence with `any_dependence`."
    assumptions = (
        "P-values are positively dependent (PRDS), and start and finish times do not depend on them. "
        "With `any_dependence`, only that each null p-value is valid."
    )
    source = "Javanmard and Montanari 2015; Zrnic, Ramdas and Jordan 2021"
    parameters = (
        Parameter("original", meaning="multiply by R + 1 in place of max(R, 1)", default=False),
        Parameter("any_dependence", meaning="divide by 1 + 1/2 + … + 1/t", default=False),
        *gamma("lord", when_bounded="uniform"),
        RETEST_AFTER,
        FDP_EPSILON,
    )

    def level(self, test: Test, design: Design) -> float:
        factor = self.discoveries + 1 if self.params["original"] else max(self.discoveries, 1)
        level = self.alpha * self.gamma(test.index) * factor
        return level / harmonic(test.index) if self.params["any_dependence"] else level


class ELond(StartRule):
    """LOND for e-values: a discovery needs e ≥ 1/level. It suits tests that share a control group."""

    name = "e-lond"
    controls = (ErrorRate.FDR,)
    guarantee = "FDR ≤ α under any dependence, at every stopping time."
    assumptions = "Each null e-value has mean at most 1. Note that 1/p is not an e-value."
    source = "Xu and Ramdas 2024; the extension to overlap is this project's own"
    parameters = gamma("lord", when_bounded="uniform")
    fields = frozenset({"e_value", "lag"})
    finish_needs = (("e_value",),)

    def level(self, test: Test, design: Design) -> float:
        return self.alpha * self.gamma(test.index) * (self.discoveries + 1)

    def judge(self, index: int, level: float, evidence: Evidence) -> Verdict:
        assert evidence.e_value is not None
        found = self.at_most(1.0, evidence.e_value * level, published_as=evidence.e_value)
        return Verdict(index=index, outcome=DISCOVERY if found else NO_DISCOVERY, level=level)
