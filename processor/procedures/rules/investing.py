"""Early alpha-investing rules, which keep one wealth and see tests one at a time."""

from functools import lru_cache

import numpy as np

from processor.common.store import Floats
from processor.procedures.gamma import Gamma, partial_sum
from processor.procedures.inputs import Evidence
from processor.procedures.parameters import FDP_EPSILON, REWARD, Values, opening_wealth, require
from processor.procedures.rule import DISCOVERY, ErrorRate, Test, Verdict
from processor.procedures.timing import FinishRule


class AlphaInvesting(FinishRule):
    """Stakes a share of the wealth that shrinks with the time since the latest discovery."""

    name = "alpha-investing"
    controls = (ErrorRate.SMOOTHED_MFDR,)
    guarantee = "E[V] / (E[R] + w0/α) ≤ α, for V false discoveries among R. This is not FDR."
    assumptions = "Each null p-value is valid given the earlier decisions."
    source = "Foster and Stine 2008"
    parameters = (opening_wealth(2), FDP_EPSILON)
    saved = ("wealth", "latest")

    def prepare(self) -> None:
        self.wealth: float = self.params["w0"]
        self.latest = 0

    def decide(self, test: Test, evidence: Evidence) -> Verdict:
        stake = self.wealth / (1 + self.turn - self.latest)
        verdict = self.compare(test.index, p=evidence.p_value, level=stake / (1 + stake))
        if verdict.outcome == DISCOVERY:
            self.wealth += self.alpha
            self.latest = self.turn
        else:
            self.wealth -= stake
        return verdict


def _shape(t: Floats) -> Floats:
    return np.asarray(1 / (t * np.log(np.maximum(t, 2)) ** 3))


@lru_cache(maxsize=64)
def _xi(bound: int | None) -> Gamma:
    """The sequence with Σ ξ_t·(1 + log t) = 1, which is what the proof needs, over all tests or the first `bound`."""
    scale = 1 / partial_sum(lambda t: _shape(t) * (1 + np.log(t)), bound) if bound else 0.139307
    return Gamma(lambda t: scale * _shape(t), smooth=False)


class LordDependent(FinishRule):
    """LORD with levels small enough for any dependence."""

    name = "lord-dependent"
    controls = (ErrorRate.FDR,)
    guarantee = "FDR ≤ α under any dependence."
    assumptions = "Each null p-value is valid."
    source = "Javanmard and Montanari 2018"
    parameters = (opening_wealth(10), REWARD, FDP_EPSILON)
    saved = ("wealth", "base")

    @classmethod
    def check(cls, params: Values) -> None:
        require(params["w0"] <= params["b0"], "w0 must be at most b0")

    def prepare(self) -> None:
        self.wealth: float = self.params["w0"]
        self.base = self.wealth
        self.xi = _xi(self.params["bound"])

    def decide(self, test: Test, evidence: Evidence) -> Verdict:
        level = self.xi(self.turn) * self.base
        verdict = self.compare(test.index, evidence.p_value, level)
        self.wealth -= level
        if verdict.outcome == DISCOVERY:
            self.wealth += self.params["b0"]
            self.base = self.wealth
        return verdict
