"""Rules with a fading memory, for streams that run for ever."""

from collections.abc import Sequence
from typing import Final

from msgspec import structs

from processor.procedures.grants import DecayingGrants
from processor.procedures.inputs import Design, Evidence
from processor.procedures.parameters import (
    FDP_EPSILON,
    ROUNDING,
    Number,
    Parameter,
    Values,
    candidate_threshold,
    discard_threshold,
    gamma,
    opening_wealth,
    require,
)
from processor.procedures.rule import ABANDONED, ABSTAINED, DISCOVERY, ErrorRate, Promise, Test, Verdict
from processor.procedures.timing import FinishRule

_DECAY: Final = "the factor by which each test fades the past: at most 0.9999, or 1 for none"
_SHARED: Final = (
    Number("decay", meaning=_DECAY, default=0.99, allowed="in (0, 1]"),
    Number("eta", meaning="what is added to the decayed count of discoveries", default=1.0, allowed="in (0, 1000]"),
)
_ABSTAIN_BELOW: Final = 0.05  # A share of w0.
_RESET_BELOW: Final = 0.1  # A decayed count of discoveries.
# An audit compares these, so they never change.
_WAS_RESET: Final = "the rule was reset before this test, so its guarantee starts afresh here"
_ABSTAINS: Final = "the rule's wealth has run out, so it abstains until its discoveries have faded"


class FadingRule(FinishRule):
    @classmethod
    def check(cls, params: Values) -> None:
        # Closer to 1, the grants that matter reach so far back that each test costs more than the one before.
        require(not 0.9999 < params["decay"] < 1, "decay must be at most 0.9999, or exactly 1")

    def prepare(self) -> None:
        self.decay: float = self.params["decay"]
        self.grants = DecayingGrants(self.store, self.gamma, self.decay)


class DecayLord(FadingRule):
    """LORD whose discoveries fade and whose level has a floor, so that it never stops finding things."""

    name = "decay-lord"
    controls = (ErrorRate.SMOOTHED_DECAYING_FDR,)
    guarantee = (
        "E[V / (R + eta)] ≤ α, where V and R are decayed counts of false and of all discoveries. "
        "This is not FDR: with no real effects, false discoveries recur for ever."
    )
    assumptions = "Null p-values are independent."
    source = "Rebjock, Kurt, Januschowski and Callot 2021"
    parameters = (*_SHARED, *gamma("lord"), FDP_EPSILON)
    saved = ("counting",)
    counting = 0

    def decide(self, test: Test, evidence: Evidence) -> Verdict:
        floor = self.params["eta"] * max(self.gamma(self.counting + 1), 1 - self.decay)
        level = self.alpha * (floor + self.grants.total(self.turn - 1, self.counting))
        low = self.params.get("lambda")
        high = self.params.get("tau", 1.0)
        p = evidence.p_value
        verdict = self.compare(test.index, p, level if low is None else min(low, (high - low) * level))
        self.counting += low is None or p is None or low < p <= high
        if verdict.outcome == DISCOVERY:
            self.grants.add(1.0, self.turn, self.counting)
        return verdict


class DecaySaffron(DecayLord):
    """`decay-lord` that pays only for tests with p > λ."""

    name = "decay-saffron"
    parameters = (*_SHARED, candidate_threshold(0.5), *gamma("power"), FDP_EPSILON)
    capped_by = "lambda"


class DecayAddis(DecayLord):
    """`decay-lord` that pays only for tests with λ < p ≤ τ."""

    name = "decay-addis"
    assumptions = "Null p-values are independent and uniformly conservative."
    parameters = (*_SHARED, candidate_threshold(0.25), discard_threshold(0.5), *gamma("power"), FDP_EPSILON)
    capped_by = "lambda"


class WeightedLord(FadingRule):
    """LORD++ with a prior weight and a penalty weight for each test, and an optional fading memory.

    A prior weight above 1 raises a level by about 5% at most and forfeits the reward. To favour some tests, give
    the others weights below 1, or use `contextual-lord`.

    With `abstain`, wealth has run out once it is below 5% of w0. If the decayed count of discoveries is still 0.1 or
    more, tests are `abstained` until it is less, and then the rule is reset. Where discoveries are rare it is less
    already, so the rule is reset at once and never abstains. A decision's `reason` tells of each reset and abstention.
    """

    name = "weighted-lord"
    controls = (ErrorRate.WEIGHTED_FDR,)
    guarantee = (
        "E[V / max(R, 1)] ≤ α, where V and R count false and all discoveries by penalty weight and decay. This is "
        "FDR only with no penalty weights and decay 1."
    )
    assumptions = "Null p-values are independent, and the weights do not depend on any results."
    source = "Ramdas, Yang, Wainwright and Jordan 2017; the cap on the level is this project's own derivation"
    parameters = (
        opening_wealth(10),
        Number("decay", meaning=_DECAY, default=1.0, allowed="in (0, 1]"),
        Parameter(
            "abstain",
            meaning="stop testing when wealth runs out, and start afresh once the past has faded",
            default=False,
        ),
        *gamma("lord"),
        FDP_EPSILON,
    )
    fields = frozenset({"p_value", "prior_weight", "penalty_weight"})
    saved = ("origin", "first_discovery", "wealth", "recent", "abstaining")

    @classmethod
    def promise(cls, params: Values) -> Promise:
        promise = super().promise(params)
        if not params.get("abstain"):
            return promise
        guarantee = (
            "The weighted, decaying FDR is at most α only over the tests since the last reset, and not over all."
        )
        return structs.replace(promise, guarantee=guarantee, limit="since the last reset")

    @classmethod
    def check(cls, params: Values) -> None:
        super().check(params)
        require(not params["abstain"] or params["decay"] < 1, "abstain needs decay below 1")

    def prepare(self) -> None:
        super().prepare()
        self.opening: float = self.params["w0"]
        self._reset(0)

    def _reset(self, origin: int) -> None:
        self.origin = origin
        self.first_discovery = 0
        self.wealth = self.opening
        self.recent = 0.0
        self.abstaining = False

    def admit(self, index: int, design: Design) -> None:
        least = self.opening / self.alpha
        enough = (design.penalty_weight or 1.0) >= least * (1 - ROUNDING)
        require(enough, f"penalty_weight must be at least w0/alpha, which is {least:g}")

    def start(self, test: Test, design: Design) -> Sequence[Verdict]:
        test.rule_state = (design.prior_weight or 1.0, design.penalty_weight or 1.0)
        return ()

    def decide(self, test: Test, evidence: Evidence) -> Verdict:
        is_reset = self.abstaining and self.recent < _RESET_BELOW
        if is_reset:
            self._reset(self.turn - 1)
        self.wealth = self.decay * self.wealth + (0.0 if self.first_discovery else (1 - self.decay) * self.opening)
        self.recent *= self.decay
        if self.abstaining:
            return Verdict(test.index, ABANDONED if evidence.p_value is None else ABSTAINED, remark=_ABSTAINS)
        verdict = self._test(test, evidence.p_value)
        verdict.remark = _WAS_RESET if is_reset else None
        self.abstaining = self.params["abstain"] and self.wealth < _ABSTAIN_BELOW * self.opening
        return verdict

    def _test(self, test: Test, p: float | None) -> Verdict:
        turn = self.turn
        (prior, penalty) = test.rule_state
        spend = self.opening * self.gamma(turn - self.origin)
        if self.first_discovery:
            spend *= self.decay ** (turn - self.first_discovery)
            spend += self.grants.total(turn - 1, turn - 1, since=self.first_discovery)
        headroom = max(0.0, self.alpha - (0.0 if self.first_discovery else self.opening / penalty))
        boost = min(prior, 1 / (1 - headroom))
        verdict = self.compare(test.index, p, spend / penalty * boost)
        self.wealth -= spend
        if verdict.outcome == DISCOVERY:
            reward = max(0.0, penalty * headroom + min(spend, penalty / boost - penalty))
            self.grants.add(reward, turn, turn)
            self.wealth += reward
            self.recent += 1
            self.first_discovery = self.first_discovery or turn
        return verdict
