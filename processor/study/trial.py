"""One simulated A/B test: its plan, what its variants really do, and the counts that it brings."""

from collections.abc import Collection, Iterable
from functools import cache, cached_property
from math import sqrt
from typing import Final

import numpy as np

from processor.inference.difference import Difference
from processor.inference.pairs import pairs_of
from processor.inference.plan import DEFAULT_CONTROL, GOOD_SIGNS, Plan
from processor.inference.results import Result
from processor.inference.sample_size import sample_size

HELPS: Final = "helps"
DOES_NOTHING: Final = "does nothing"
HARMS: Final = "harms"

_GOAL: Final = "purchase"
_GUARDRAIL: Final = "refund"
_BASE_RATES: Final = {_GOAL: 0.1, _GUARDRAIL: 0.01}
USUAL_USERS: Final = 20_000  # In each arm.
_PLANNED_EFFECT: Final = 0.0086  # What those find four times in five, at 5%.
_VARIANTS: Final = ("blue", "green", "amber")
_VARIANT_COUNTS: Final = (1, 1, 1, 1, 2, 3)
_SHARE_WITH_GUARDRAIL: Final = 0.3
# Sizes of real effects, in standard errors.
_GAINS: Final = (2.0, 5.5)
_LOSSES: Final = (0.2, 4.0)
_REFUND_RISES: Final = (3.0, 6.0)


class Trial:
    """A `simple` one has one variant and no guardrail. `truth` says what each variant does."""

    def __init__(self, share_that_help: float, simple: bool, random: np.random.Generator) -> None:
        guarded = not simple and random.random() < _SHARE_WITH_GUARDRAIL
        variants = 1 if simple else _VARIANT_COUNTS[random.integers(len(_VARIANT_COUNTS))]
        self.plan = Plan(
            goals={_GOAL: "increase"},
            guardrails={_GUARDRAIL: "decrease"} if guarded else {},
            variants=_VARIANTS[:variants],
            control=DEFAULT_CONTROL,
            traffic=None,
            sequential=None,
        )
        self.truth: dict[str, str] = {}
        self._rates = {DEFAULT_CONTROL: self._rates_with({})}
        for variant in self.plan.variants:
            self.truth[variant], shifts = _draw_change(share_that_help, guarded, random)
            self._rates[variant] = self._rates_with(shifts)
        self._conversions: dict[int, list[list[int]]] = {}  # By the users in each arm, then by arm and metric.

    def _rates_with(self, shifts: dict[str, float]) -> list[float]:
        bases = {metric: _BASE_RATES[metric] for metric in self.plan.metrics}
        return [
            base + shifts.get(name, 0.0) * sqrt(2 * base * (1 - base) / USUAL_USERS) for name, base in bases.items()
        ]

    def max_count_at(self, level: float) -> int:
        """For the power that the usual test has."""
        return _max_count(float(f"{level / self.plan.chances:.1g}"), guardrails=len(self.plan.guardrails))

    def draw_users(self, looks_at: Iterable[int], random: np.random.Generator) -> None:
        """The usual test and the looks count the same users, as far as each goes."""
        sizes = sorted({USUAL_USERS, *looks_at})
        new_users = np.diff(sizes, prepend=0)[:, None, None]
        totals = random.binomial(new_users, list(self._rates.values())).cumsum(axis=0)
        self._conversions = dict(zip(sizes, totals.tolist(), strict=True))

    def results(self, users: int = USUAL_USERS, without: Collection[str] = ()) -> list[Result]:
        return [
            Result(variant=arm, metric=metric, count=users, conversions=conversions)
            for arm, by_metric in zip(self._rates, self._conversions[users], strict=True)
            for metric, conversions in zip(self.plan.metrics, by_metric, strict=True)
            if arm not in without
        ]

    @cached_property
    def differences(self) -> dict[tuple[str, str], Difference]:
        """By variant and metric."""
        directions = self.plan.metrics
        return {
            (pair.variant, pair.metric): pair.difference(GOOD_SIGNS[directions[pair.metric]])
            for pair in pairs_of(self.plan, self.results())
        }

    def usual_choice(self, only_gains: bool) -> str | None:
        """The variant with the least two-sided p-value on the goal, if that is at most 5%.

        With `only_gains` it must be better on the goal, and pass the same guardrail check as in a plan.
        """
        candidates = []
        for variant in self.plan.variants:
            better = self.differences[variant, _GOAL].p_value
            guardrail = self.differences.get((variant, _GUARDRAIL))
            if not only_gains:
                candidates.append((2 * min(better, 1 - better), variant))
            elif guardrail is None or guardrail.p_value < 0.95:
                candidates.append((2 * better, variant))
        p_value, variant = min(candidates, default=(1.0, ""))
        return variant if p_value <= 0.05 else None


@cache
def _max_count(level: float, guardrails: int) -> int:
    base = _BASE_RATES[_GOAL]
    return int(
        sample_size(level, _PLANNED_EFFECT, baseline_rate=base, guardrails=guardrails, looks=1, stops_early=True)
    )


def _draw_change(share_that_help: float, guarded: bool, random: np.random.Generator) -> tuple[str, dict[str, float]]:
    """What a change does, and by how many standard errors it moves each metric."""
    draw = random.random()
    if draw < share_that_help:
        return HELPS, {_GOAL: random.uniform(*_GAINS)}
    if draw >= 2 * share_that_help:
        return DOES_NOTHING, {}
    if guarded and random.random() < 0.5:  # It sells more by misleading people.
        return HARMS, {_GOAL: random.uniform(*_GAINS), _GUARDRAIL: random.uniform(*_REFUND_RISES)}
    return HARMS, {_GOAL: -random.uniform(*_LOSSES)}
