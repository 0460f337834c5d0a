"""Judges a planned test's look: each variant's state, and the p-value that the look may count."""

from collections.abc import Callable, Mapping, Sequence
from math import sqrt

from msgspec import Struct

from processor.inference import boundaries
from processor.inference.advice import COMPLETE, FUTILE, HARMFUL, RUNNING, UNCONFIRMED, WINS, LookComparison
from processor.inference.analysis import Analysis, Claim, can_win, choose_best, compare, difference_in, harms_by_variant
from processor.inference.boundaries import Score
from processor.inference.difference import Difference
from processor.inference.pairs import ArmPair, Pair
from processor.inference.plan import Plan
from processor.inference.sequential import (
    MIXING_AT_EXPECTED_COUNT,
    mixing_at,
    one_sided_log_ratio,
    p_value_of,
    progress_at,
)


class Standing(Struct, array_like=True, gc=False):
    """A variant at its latest usable look. It is stored, so fields may only be added at the end.

    `state` is the one that it would have had without a jump. Once the variant is complete, `last` has the data of its
    last look, and the other fields stay as they were before that.
    """

    progress: float
    z: list[float]
    state: str = RUNNING
    last: list[Pair] | None = None


class Terms(Struct, gc=False):
    """How a look is judged. `reaches` says whether a p-value reaches the `level`.

    Without `guards_wins`, neither a jump nor a metric that is only a little worse keeps a variant from winning.
    """

    plan: Plan
    level: float
    reaches: Callable[[float], bool]
    guards_wins: bool = True
    is_finish: bool = False
    needs_min_count: bool = True


class Judgement(Struct, gc=False):
    """`interval` is the best comparison's, where it wins on its score."""

    analysis: Analysis
    states: dict[str, str]
    standings: dict[str, Standing]
    comparisons: list[LookComparison]
    interval: tuple[float, float] | None


class _Metric(Struct, gc=False):
    """One variant on one metric. Only a goal or a metric with a margin has `mixing` or `score`."""

    pair: Pair
    difference: Difference
    is_goal: bool
    has_margin: bool
    is_usable: bool
    p_value: float
    mixing: float | None = None
    score: Score | None = None


class _Variant:
    def __init__(self, terms: Terms, pairs: Sequence[Pair], before: Standing | None) -> None:
        plan = terms.plan
        assert plan.sequential
        self._terms = terms
        self._sequential = plan.sequential
        self._before = before or Standing(progress=0.0, z=[0.0] * len(pairs))
        self._pairs = self._before.last or pairs
        self._level = terms.level / plan.chances  # A goal's.
        differences = [difference_in(plan, pair) for pair in self._pairs]
        self.progress = progress_at(self._sequential, differences[0], self._pairs[0].smaller_count)
        self.is_complete = self._sequential.max_count is not None and self.progress >= 1
        self._is_last = self.is_complete or terms.is_finish
        self.metrics = list(map(self._measure, self._pairs, differences, self._before.z))
        self.comparisons = [compare(plan, each.pair, each.difference, each.p_value) for each in self.metrics]
        self._is_usable = any(each.is_goal and each.is_usable for each in self.metrics)
        self._unheld_state = self._state_of_the_numbers()
        self.state = UNCONFIRMED if self._awaits_confirmation() else self._unheld_state

    def _measure(self, pair: Pair, difference: Difference, z_before: float) -> _Metric:
        metric = _Metric(
            pair=pair,
            difference=difference,
            is_goal=pair.metric in self._terms.plan.goals,
            has_margin=pair.metric in self._terms.plan.margins,
            is_usable=pair.smaller_count >= self._sequential.min_count or not self._terms.needs_min_count,
            p_value=difference.p_value,
        )
        if not (metric.is_goal or metric.has_margin):
            return metric
        if self._sequential.max_count:
            metric.score = self._score(difference.z, z_before, level=self._terms.level / self._chances(metric))
            p_value = boundaries.p_value_of_score(metric.score.value)
        else:
            metric.mixing = self._mixing(metric)
            p_value = p_value_of(one_sided_log_ratio(difference.z, metric.mixing))
        metric.p_value = p_value if metric.is_usable else 1.0
        return metric

    def _chances(self, metric: _Metric) -> int:
        return self._terms.plan.chances_of(metric.pair.metric)

    def _mixing(self, metric: _Metric) -> float:
        if self._sequential.effect_scale and not metric.is_goal:  # That scale is in the goal's units.
            return MIXING_AT_EXPECTED_COUNT * self.progress
        return mixing_at(self._sequential, metric.difference, metric.pair.smaller_count)

    def _score(self, z: float, z_before: float, level: float) -> Score:
        """A last look leans on the one before. It must not win by a look that its own numbers contradict."""
        earlier = {"z_before": z_before, "progress_before": self._before.progress}
        score = boundaries.score_at(z, self.progress, **earlier)
        would_win = self.is_complete and score.value >= boundaries.score_to_win(level)
        if would_win and (z <= 0 or boundaries.has_jumped(z, self.progress, **earlier)):
            return min(score, boundaries.score_at(z, self.progress))
        return score

    def _is_free_to_win(self, place: int) -> bool:
        """A strong goal can end a test before a guardrail could show harm. So at an early look none may be worse."""
        if self._is_last or not self._terms.guards_wins:
            return can_win(self.comparisons[place], harms_by_variant(self.comparisons))
        return all(
            each.difference.z >= 0 or each.has_margin for other, each in enumerate(self.metrics) if other != place
        )

    def _reaches_the_level(self, metric: _Metric) -> bool:
        return self._terms.reaches(min(1.0, self._chances(metric) * metric.p_value))

    def _passes_on_a_goal(self, metric: _Metric) -> bool:
        return metric.is_goal and self._reaches_the_level(metric)

    def _is_harmed(self, metric: _Metric) -> bool:
        return metric.is_usable and boundaries.is_harm(metric.difference.z, self.progress, metrics=len(self.metrics))

    def _state_of_the_numbers(self) -> str:
        could_win = any(self._passes_on_a_goal(each) and self._is_free_to_win(n) for n, each in enumerate(self.metrics))
        if could_win and all(self._reaches_the_level(each) for each in self.metrics if each.has_margin):
            return WINS
        if self.is_complete:
            return COMPLETE
        if not self._is_usable:
            return RUNNING
        if any(map(self._is_harmed, self.metrics)):
            return HARMFUL
        hopeless = boundaries.futile_z(self.progress, self._level, has_max_count=bool(self._sequential.max_count))
        return FUTILE if all(each.difference.z <= hopeless for each in self.metrics if each.is_goal) else RUNNING

    def _awaits_confirmation(self) -> bool:
        state = self._unheld_state
        if self._is_last or state in (RUNNING, self._before.state) or (state == WINS and not self._terms.guards_wins):
            return False
        return any(
            boundaries.has_jumped(each.difference.z, self.progress, z_before, self._before.progress)
            for each, z_before in zip(self.metrics, self._before.z, strict=True)
        )

    def standing(self) -> Standing:
        before = self._before
        if self.is_complete:
            return Standing(progress=before.progress, z=before.z, state=before.state, last=list(self._pairs))
        if not self._is_usable:
            return before
        return Standing(
            progress=self.progress, z=[each.difference.z for each in self.metrics], state=self._unheld_state
        )

    def claims(self, first_place: int) -> list[Claim]:
        return [
            Claim(
                p_value=each.p_value,
                minus_z=-each.difference.z,
                place=first_place + place,
                mixing=each.mixing,
                counts=self.state != UNCONFIRMED and self._is_free_to_win(place),
            )
            for place, each in enumerate(self.metrics)
            if each.is_goal
        ]

    def _stands_in_the_way(self, metric: _Metric, is_harmful: bool) -> bool:
        if metric.has_margin:
            return not self._reaches_the_level(metric)
        return metric.difference.z < 0 if self._terms.guards_wins and not self._is_last else is_harmful

    def as_published(self) -> list[LookComparison]:
        could_have_won = self._unheld_state != WINS and any(map(self._passes_on_a_goal, self.metrics))
        published = []
        for each, plain in zip(self.metrics, self.comparisons, strict=True):
            arms = each.pair if isinstance(each.pair, ArmPair) else None
            comparison = LookComparison(
                variant=plain.variant,
                metric=plain.metric,
                effect=plain.effect,
                standard_error=plain.standard_error,
                p_value=plain.p_value,
                harmful=plain.harmful if self._is_last else self._is_harmed(each),
                margin=plain.margin,
                direction=plain.direction,
                count=each.pair.smaller_count,
                within_margin=self._reaches_the_level(each) if each.has_margin else None,
                is_goal=each.is_goal,
                z=each.difference.z,
                progress=self.progress,
                blocks_win=could_have_won and self._stands_in_the_way(each, is_harmful=plain.harmful),
                control_count=arms.control.count if arms else None,
                control_mean=arms.control.mean if arms else None,
                variant_count=arms.treatment.count if arms else None,
                variant_mean=arms.treatment.mean if arms else None,
            )
            published.append(comparison)
        return published

    def interval(self, place: int) -> tuple[float, float] | None:
        """The score's own, in the effect's units. It leaves out the edge exactly when the score passes its bar."""
        metric = self.metrics[place]
        difference = metric.difference
        if metric.score is None or not difference.z:
            return None
        unit = (difference.effect - difference.edge) / difference.z * sqrt(self.progress) / metric.score.weight
        centre = difference.edge + unit * metric.score.value
        half_width = abs(unit) * boundaries.score_to_win(self._level)
        return centre - half_width, centre + half_width


def judge(terms: Terms, pairs: Sequence[Pair], standings: Mapping[str, Standing]) -> Judgement:
    """`pairs` are in the plan's order. A variant that is complete keeps its last look's numbers, whatever comes."""
    plan = terms.plan
    by_variant: dict[str, list[Pair]] = {}
    for pair in pairs:
        by_variant.setdefault(pair.variant, []).append(pair)
    variants: dict[str, _Variant] = {}
    for name in plan.variants:
        before = standings.get(name)
        if own := by_variant.get(name) or (before and before.last):
            variants[name] = _Variant(terms, own, before)
    analysis = Analysis(p_value=1.0, chances=plan.chances, comparisons=[])
    claims: list[Claim] = []
    for variant in variants.values():
        claims += variant.claims(first_place=len(analysis.comparisons))
        analysis.comparisons += variant.comparisons
    choose_best(analysis, claims, plan)
    interval = None
    if analysis.best is not None and terms.reaches(analysis.p_value):
        winner = variants[analysis.comparisons[analysis.best].variant]
        interval = winner.interval(place=analysis.best % len(plan.metrics))
    return Judgement(
        analysis=analysis,
        states={name: each.state for name, each in variants.items()},
        standings={**standings, **{name: each.standing() for name, each in variants.items()}},
        comparisons=[comparison for each in variants.values() for comparison in each.as_published()],
        interval=interval,
    )
