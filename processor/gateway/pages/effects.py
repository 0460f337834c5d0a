"""Each variant's effect on each metric, with an interval that says no more than the decision does."""

from dataclasses import dataclass, field
from math import copysign
from typing import NamedTuple

from processor.engine.records import Interval
from processor.inference.advice import LookComparison
from processor.inference.analysis import Comparison, difference_in, harm_level
from processor.inference.boundaries import harmful_z, winning_z
from processor.inference.normal import upper_quantile
from processor.inference.pairs import ArmPair, Measure, Pair
from processor.inference.plan import GOOD_SIGNS, Plan
from processor.inference.sequential import progress_at
from processor.outcomes.experiment_state import ExperimentState
from processor.outcomes.figures import digits_to_show, figure, percent, signed_range
from processor.outcomes.readings import Reading, readings_of


class Users(NamedTuple):
    number: int
    mean: float


class Arms(NamedTuple):
    control: Users
    treatment: Users


@dataclass
class Effect:
    variant: str
    size: float
    interval: Interval | None = None
    p_value: float | None = None
    arms: Arms | None = None
    reading: Reading | None = None

    @property
    def lift(self) -> float | None:
        return self.size / self.arms.control.mean if self.arms and self.arms.control.mean > 0 else None


@dataclass
class Panel:
    """One metric. `good_sign` is 0 where its good direction is not known. `edge` is where its margin ends, or 0."""

    metric: str
    role: str = ""
    good_sign: int = 0
    is_rate: bool = False
    edge: float = 0.0
    measure: Measure | None = None
    effects: list[Effect] = field(default_factory=list)

    @property
    def scale(self) -> int:
        """A difference of rates is shown in percentage points."""
        return 100 if self.is_rate else 1

    def shown_mean(self, mean: float) -> str:
        """With enough digits for each of the panel's differences, and to tell a rate from 100%."""
        pairs = [(each.arms.control.mean, each.arms.treatment.mean) for each in self.effects if each.arms]
        if self.is_rate:
            pairs += [(rate, 1.0) for pair in pairs for rate in pair if rate > 0.99]
        least = 3 if self.is_rate else 4
        digits = max(digits_to_show(second - first, between=(first, second), least=least) for first, second in pairs)
        return percent(mean, digits) if self.is_rate else figure(mean, digits)

    def shown_interval(self, interval: Interval) -> str:
        return signed_range(self.scale * interval.low, self.scale * interval.high)


def panels_of(state: ExperimentState) -> list[Panel]:
    if state.comparisons:
        return _planned(state)
    decision = state.decision
    size = state.unpublished.effect_at_look if decision is None or decision.effect is None else decision.effect
    if size is None:
        return []
    effect = Effect(variant="treatment", size=size, interval=decision.interval if decision else None)
    return [Panel(metric="Effect", effects=[effect])]


def _planned(state: ExperimentState) -> list[Panel]:
    plan = state.unpublished.plan
    decision = state.decision
    threshold = (decision and decision.threshold) or (state.level and state.level.level) or 0.0
    panels: dict[str, Panel] = {}
    goal_pairs: dict[str, Pair | None] = {}  # Each variant's first.
    for each, reading in readings_of(state):
        panel = panels.setdefault(
            each.metric, Panel(metric=each.metric, is_rate=each.metric in state.unpublished.rates)
        )
        pair = state.unpublished.pair_of(each)
        effect = Effect(
            variant=each.variant, size=each.effect, p_value=each.p_value, arms=_arms(each, pair), reading=reading
        )
        panel.edge = each.edge
        panel.measure = pair.measure if pair else panel.measure
        if plan and each.metric in plan.metrics:
            panel.role = "goal" if each.metric in plan.goals else "guardrail"
            panel.good_sign = GOOD_SIGNS[plan.metrics[each.metric]]
            is_scaled_by_goal = plan.sequential and plan.sequential.effect_scale and each.metric not in plan.goals
            paced_by = goal_pairs.setdefault(each.variant, pair)
            effect.interval = _interval(each, plan, paced_by if is_scaled_by_goal else pair, threshold=threshold)
        elif isinstance(each, LookComparison):
            panel.role = "goal" if each.is_goal else "guardrail"
            panel.good_sign = int(copysign(1, each.effect * each.z)) if each.z else panel.good_sign
        elif each.effect and (each.harmful or each.p_value < 0.5):
            panel.good_sign = int(copysign(1, -each.effect if each.harmful else each.effect))
        if each.direction:
            panel.good_sign = GOOD_SIGNS[each.direction]
        if decision and reading in ("wins", "safe"):
            effect.interval = decision.interval
        panel.effects.append(effect)
    return list(panels.values())


def _arms(comparison: Comparison, pair: Pair | None) -> Arms | None:
    if isinstance(comparison, LookComparison):
        if comparison.control_mean is None or comparison.variant_mean is None:
            return None
        return Arms(
            control=Users(comparison.control_count or 0, comparison.control_mean),
            treatment=Users(comparison.variant_count or 0, comparison.variant_mean),
        )
    return (
        Arms(*(Users(arm.count, arm.mean) for arm in (pair.control, pair.treatment)))
        if isinstance(pair, ArmPair)
        else None
    )


def _progress(comparison: Comparison, plan: Plan, pair: Pair | None) -> float | None:
    sequential = plan.sequential
    assert sequential
    if isinstance(comparison, LookComparison) and (sequential.max_count or pair is None):
        return comparison.progress
    return progress_at(sequential, difference_in(plan, pair), pair.smaller_count) if pair else None


def _z_to_show(comparison: Comparison, plan: Plan, pair: Pair | None, tail: float, could_win: bool) -> float | None:
    """The z from which it wins, or else from which it is harmful."""
    sequential = plan.sequential
    if sequential and could_win:
        progress = _progress(comparison, plan, pair)
        return winning_z(progress, tail, has_max_count=bool(sequential.max_count)) if progress else None
    if (
        sequential
        and isinstance(comparison, LookComparison)
        and not (sequential.max_count and comparison.progress >= 1)
    ):
        return -harmful_z(comparison.progress, metrics=len(plan.metrics)) if comparison.progress else None
    return upper_quantile(tail)


def _interval(comparison: Comparison, plan: Plan, pair: Pair | None, threshold: float) -> Interval | None:
    """At the tail by which this comparison is judged. For a goal that is worse, that is the check for harm."""
    could_win = (comparison.metric in plan.goals or comparison.margin is not None) and not comparison.harmful
    tail = threshold / plan.chances_of(comparison.metric) if could_win else harm_level(metrics=len(plan.metrics))
    if not comparison.standard_error or not 0 < tail < 0.5:
        return None
    z = _z_to_show(comparison, plan, pair, tail=tail, could_win=could_win)
    if z is None:
        return None
    half_width = comparison.standard_error * z
    excess = comparison.effect - comparison.edge
    looks_good = excess * GOOD_SIGNS[plan.metrics[comparison.metric]] > 0
    is_shown = comparison.p_value <= tail if looks_good else comparison.harmful
    # With few users the test is stricter than this width, and past a `max_count` it can be either way.
    half_width = min(half_width, abs(excess)) if is_shown and comparison.margin else half_width
    half_width = half_width if is_shown else max(half_width, abs(excess))
    return Interval(low=comparison.effect - half_width, high=comparison.effect + half_width)
