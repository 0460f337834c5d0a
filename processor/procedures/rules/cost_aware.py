"""Cost-aware alpha-investing: chooses each test's sample size along with its level."""

from bisect import bisect_left
from math import ceil, sqrt
from typing import Final, NamedTuple

from processor.common.errors import Refusal
from processor.inference.normal import last_where, upper_quantile, upper_tail
from processor.procedures.inputs import Design
from processor.procedures.parameters import FDP_EPSILON, Number, Parameter, require
from processor.procedures.rule import ErrorRate, Test
from processor.procedures.timing import EndedTest, StartRule

_LEAST_LEVEL: Final = 1e-100
_LEAST_STAKE: Final = 1e-12


class Bet(NamedTuple):
    samples: int
    level: float
    stake: float
    reward: float


class CostAware(StartRule):
    """Takes the fewest samples at which staking `share` of the wealth on a one-sided z-test is a fair bet.

    If no number is enough, as when wealth is plentiful, it takes `max_samples` and stakes less. A start's defaults are
    `prior_null` 0.9, `effect_size` 2, `sample_cost` 1, and `max_samples` 100/effect_size², where power is about 1.
    """

    name = "cost-aware"
    controls = (ErrorRate.SMOOTHED_MFDR,)
    guarantee = "E[V] / (E[R] + 1 − α) ≤ α, for V false discoveries among R. This is not FDR."
    assumptions = (
        "Each null p-value is valid given the past. No test has more power than its `effect_size` and "
        "`sample_size` give, unless `effect_may_exceed` is set."
    )
    source = "Cook et al. 2022; the solution without a solver, and `effect_may_exceed`, are this project's own"
    overlap = "refused"
    parameters = (
        Number("money", meaning="what all samples together may cost", default=None, allowed="in (0, 1e30]"),
        Number("share", meaning="the most of the wealth that one test may stake", default=0.1, allowed="in (0, 1]"),
        Parameter(
            "effect_may_exceed", meaning="cap rewards so that the guarantee holds for any true effect", default=False
        ),
        FDP_EPSILON,
    )
    fields = frozenset({"p_value", "prior_null", "effect_size", "sample_cost", "max_samples"})
    saved = ("wealth", "money", "running")

    def prepare(self) -> None:
        self.wealth = self.alpha * (1 - self.alpha)
        self.money: float | None = self.params["money"]
        self.running = False

    def _most_samples(self, design: Design) -> int:
        most = design.max_samples or min(10**9, ceil(100 / (design.effect_size or 2.0) ** 2))
        return most if self.money is None else int(min(most, self.money / (design.sample_cost or 1.0) + 1e-9))

    def _bet(self, design: Design) -> Bet:
        null = design.prior_null or 0.9
        effect = design.effect_size or 2.0
        most = self._most_samples(design)
        stake = self.params["share"] * self.wealth

        def power(level: float, samples: int) -> float:
            return upper_tail(upper_quantile(level) - effect * sqrt(samples))

        def is_fair(level: float, samples: int) -> bool:
            return null * level <= self.alpha * (null * level + (1 - null) * power(level, samples))

        def level_for(samples: int) -> float:
            def is_affordable(level: float) -> bool:
                chance = power(level, samples)
                return bool(level * chance <= stake * (chance - level))

            return last_where(is_affordable, low=_LEAST_LEVEL, high=min(stake, 0.5))

        def is_enough(samples: int) -> bool:
            return is_fair(level_for(samples), samples)

        too_few = 0
        while 2 * too_few + 1 < most and not is_enough(2 * too_few + 1):
            too_few = 2 * too_few + 1
        samples = too_few + 1 + bisect_left(range(too_few + 1, min(2 * too_few + 1, most) + 1), True, key=is_enough)
        level = level_for(min(samples, most))
        if samples > most:
            samples = most
            level = last_where(lambda candidate: is_fair(candidate, most), low=_LEAST_LEVEL, high=level)
        chance = power(level, samples)
        require(
            is_fair(level, samples) and chance > level,
            "effect_size is too small for any level to be a fair bet; raise max_samples",
        )
        stake = level * chance / (chance - level)
        reward = stake / (null * level + (1 - null) * chance)
        return Bet(
            samples=samples,
            level=level,
            stake=stake,
            reward=min(reward, stake + self.alpha) if self.params["effect_may_exceed"] else reward,
        )

    def admit(self, index: int, design: Design) -> None:
        if self.running:
            raise Refusal("conflict", f"{self.name} runs one test at a time; finish or abandon the running one first")
        if self._most_samples(design) < 1:
            raise Refusal("exhausted", f"the money left ({self.money:g}) does not pay for one sample")
        if self.params["share"] * self.wealth < _LEAST_STAKE:
            raise Refusal("exhausted", "the stream's wealth is spent")
        self._admitted = self._bet(design)

    def level(self, test: Test, design: Design) -> float:
        bet = self._admitted
        self.wealth -= bet.stake
        if self.money is not None:
            self.money -= bet.samples * (design.sample_cost or 1.0)
        self.running = True
        test.rule_state = bet.reward
        test.sample_size = bet.samples
        return bet.level

    def learn(self, result: EndedTest) -> None:
        self.running = False
        if result.discovery:
            self.wealth += result.rule_state
