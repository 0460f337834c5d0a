"""Confidence intervals that stay valid after selection."""

from math import ulp

from processor.inference.normal import upper_quantile, upper_tail
from processor.procedures.inputs import Evidence
from processor.procedures.parameters import FDP_EPSILON, gamma, opening_wealth, require
from processor.procedures.rule import DISCOVERY, ErrorRate, Verdict
from processor.procedures.rules.lord import GrantRule


class LordCI(GrantRule):
    """Reports the 1 − level normal interval for an effect whenever it excludes 0, with levels from LORD++.

    The decision's p-value is the two-sided one from `effect` and `standard_error`, whatever the finish brought.
    """

    name = "lord-ci"
    controls = (ErrorRate.FCR,)
    guarantee = (
        "The share of reported intervals that miss their effect: ≤ α as a ratio of expectations (mFCR), "
        "and in expectation (FCR) for independent tests that do not overlap."
    )
    assumptions = "Each effect is normal with the given standard error, given what was known at the test's start."
    source = "Weinstein and Ramdas 2020, checked by simulation only; the extension to overlap is this project's own"
    parameters = (opening_wealth(2), *gamma("lord"), FDP_EPSILON)
    fields = frozenset({"p_value", "lag"})
    finish_needs = (("effect", "standard_error"),)

    def inspect(self, evidence: Evidence) -> None:
        require(bool(evidence.standard_error), "standard_error must be above 0")

    def judge(self, index: int, level: float, evidence: Evidence) -> Verdict:
        effect = evidence.effect
        error = evidence.standard_error
        assert effect is not None and error
        p = max(2 * upper_tail(abs(effect) / error), 2 * ulp(0.0))  # Never 0, which a level of 0 would select.
        verdict = self.compare(index, p, level)
        verdict.p_value = p
        if verdict.outcome == DISCOVERY:
            margin = error * upper_quantile(self._miss_chance(level) / 2)
            verdict.interval = (effect - margin, effect + margin)
        return verdict

    def _miss_chance(self, level: float) -> float:
        """A level from before there was a cap can be too high to have a quantile, and half of the least has none."""
        return max(2 * ulp(0.0), min(level, self.cap if level < 2 else self.level_cap()))
