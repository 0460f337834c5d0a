"""A planned experiment's comparisons, reduced to one p-value and the variant that it speaks for."""

from collections.abc import Iterable, Sequence
from typing import Final

from msgspec import Struct

from processor.inference.difference import Difference
from processor.inference.normal import upper_quantile
from processor.inference.pairs import Pair
from processor.inference.plan import GOOD_SIGNS, Plan
from processor.inference.sequential import always_valid_half_width, mixing_at, one_sided_log_ratio, p_value_of

# The most chance that a variant which harms nothing is held back. Its other metrics share it.
HARM_LEVEL: Final = 0.05


class Comparison(Struct, omit_defaults=True, gc=False):
    """One variant against the control, on one metric. schemas/decision.avsc describes the fields."""

    variant: str
    metric: str
    effect: float
    standard_error: float | None
    p_value: float
    harmful: bool
    margin: float | None = None
    direction: str | None = None
    count: int | None = None
    within_margin: bool | None = None

    @property
    def edge(self) -> float:
        """The effect from which its p-value and its harm are measured."""
        return -GOOD_SIGNS[self.direction] * self.margin if self.margin and self.direction else 0.0


Harms = dict[str, list[Comparison]]


def harm_level(metrics: int) -> float:
    """The one-sided level at which each of a plan's metrics is checked for harm."""
    return HARM_LEVEL / (metrics - 1 or 1)


def compare(plan: Plan, pair: Pair, difference: Difference, p_value: float) -> Comparison:
    """`harmful` is for a result that is judged once. `within_margin` waits for the level."""
    comparison = Comparison(
        variant=pair.variant,
        metric=pair.metric,
        effect=difference.effect,
        standard_error=difference.standard_error,
        p_value=p_value,
        harmful=difference.p_value >= 1 - harm_level(len(plan.goals) + len(plan.guardrails)),
    )
    if pair.metric in plan.margins:
        comparison.margin = plan.margins[pair.metric]
        comparison.direction = plan.direction_of(pair.metric)
        comparison.count = pair.smaller_count or None
    return comparison


def difference_in(plan: Plan, pair: Pair) -> Difference:
    return pair.difference(GOOD_SIGNS[plan.direction_of(pair.metric)], margin=plan.margins.get(pair.metric, 0.0))


def harms_by_variant(comparisons: Iterable[Comparison]) -> Harms:
    harms: Harms = {}
    for each in comparisons:
        if each.harmful:
            harms.setdefault(each.variant, []).append(each)
    return harms


def can_win(comparison: Comparison, harms: Harms) -> bool:
    """Whether its variant harms no other metric. One with a margin counts by its p-value instead."""
    harmed = harms.get(comparison.variant)
    return not harmed or all(each.margin or each == comparison for each in harmed)


class Analysis(Struct, array_like=True, gc=False):
    """What one set of results shows. It is stored, so fields may only be added at the end.

    `best` is the place of the comparison that gives `p_value`, and `held_back` that of a stronger one which does not
    count. `chances` is the plan's. `mixing` is the best comparison's, at an interim look.
    """

    p_value: float
    chances: int
    comparisons: list[Comparison]
    best: int | None = None
    held_back: int | None = None
    mixing: float | None = None

    def interval(self, threshold: float) -> tuple[float, float] | None:
        """For the best comparison's effect. It leaves out its edge whenever `p_value` reaches the threshold."""
        if self.best is None:
            return None
        best = self.comparisons[self.best]
        tail = threshold / self.chances
        if not best.standard_error or not 0 < tail < 0.5:
            return None
        if self.mixing:
            half_width = always_valid_half_width(best.standard_error, self.mixing, level=2 * tail)
        else:
            half_width = best.standard_error * upper_quantile(tail)
        return best.effect - half_width, best.effect + half_width

    def harms_that_cost_the_win(self, threshold: float) -> list[Comparison]:
        """The harmful comparisons of a variant that would have won at this threshold without them."""
        if self.held_back is None:
            return []
        held = self.comparisons[self.held_back]
        if self.chances * held.p_value > threshold:
            return []
        return [each for each in self.comparisons if each.variant == held.variant and each.harmful and each is not held]


class Claim(Struct, order=True, gc=False):
    """A variant's claim to win on a goal. The strongest sorts first: a z tells apart p-values that underflow to 0.

    One that a look's guards hold up still shows its effect, and `counts` for nothing.
    """

    p_value: float
    minus_z: float
    place: int
    mixing: float | None
    counts: bool = True
    of_margins: float = 0.0


def analyse(plan: Plan, pairs: Sequence[Pair], min_count: int = 0) -> Analysis:
    """For a fixed size, and for looks as revision 2 judged them.

    At a look a goal gets its always-valid p-value, or 1 if an arm is below `min_count`.
    """
    comparisons: list[Comparison] = []
    claims: list[Claim] = []
    for place, pair in enumerate(pairs):
        difference = difference_in(plan, pair)
        p_value = difference.p_value
        if pair.metric in plan.goals:
            mixing = None
            if plan.sequential:
                mixing = mixing_at(plan.sequential, difference, pair.smaller_count)
                enough = pair.smaller_count >= min_count
                p_value = p_value_of(one_sided_log_ratio(difference.z, mixing)) if enough else 1.0
            claims.append(Claim(p_value=p_value, minus_z=-difference.z, place=place, mixing=mixing))
        comparisons.append(compare(plan, pair, difference, p_value))
    analysis = Analysis(p_value=1.0, chances=plan.chances, comparisons=comparisons)
    choose_best(analysis, claims, plan)
    return analysis


def _count_margins(claims: list[Claim], comparisons: Sequence[Comparison], plan: Plan) -> None:
    """A variant must pass on a goal and on every margin, so its weakest p-value counts."""
    weakest: dict[str, float] = {}
    for each in comparisons:
        if each.margin:
            weakest[each.variant] = max(weakest.get(each.variant, 0.0), len(plan.variants) * each.p_value)
    for claim in claims:
        claim.of_margins = weakest[comparisons[claim.place].variant]
    claims.sort(key=lambda claim: max(plan.chances * claim.p_value, claim.of_margins))


def choose_best(analysis: Analysis, claims: list[Claim], plan: Plan) -> None:
    claims.sort()
    if plan.margins:
        _count_margins(claims, analysis.comparisons, plan)
    harms = harms_by_variant(analysis.comparisons)
    for claim in claims:
        if harms and not can_win(analysis.comparisons[claim.place], harms):
            if analysis.held_back is None and analysis.best is None:
                analysis.held_back = claim.place
        elif claim.counts or analysis.best is None:
            analysis.best = claim.place
            analysis.mixing = claim.mixing
            if claim.counts:
                p_value = analysis.chances * claim.p_value
                p_value = claim.of_margins if claim.of_margins > p_value else p_value
                analysis.p_value = p_value if p_value < 1 else 1.0
                return
