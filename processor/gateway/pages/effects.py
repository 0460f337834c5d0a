"""Each variant's effect on each metric, with an interval that says no more than the decision does."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from math import copysign

from processor.engine.looks import effect_of
from processor.engine.records import Decision, Interval
from processor.errors import Refusal
from processor.gateway.model.dossier import Dossier
from processor.inference.analysis import HARM_LEVEL, Comparison
from processor.inference.normal import upper_quantile
from processor.inference.plan import GOOD_SIGNS, Plan
from processor.inference.results import ArmPair, Result, pairs_of
from processor.inference.sequential import always_valid_margin, mixing_at
from processor.study.usual import best_comparison
from processor.wording.verdict import held_back_variant


@dataclass
class Effect:
    variant: str
    size: float
    interval: Interval | None = None
    p_value: float | None = None
    arms: ArmPair | None = None
    reading: str = ""

    @property
    def lift(self) -> float | None:
        return self.size / self.arms.control.mean if self.arms and self.arms.control.mean > 0 else None


@dataclass
class Panel:
    """One metric. `good_sign` is 0 where its good direction is not known."""

    metric: str
    role: str = ""
    good_sign: int = 0
    is_rate: bool = False
    effects: list[Effect] = field(default_factory=list)


def panels_of(dossier: Dossier) -> list[Panel]:
    decision = dossier.standing.decision
    row = dossier.row
    if decision is None and row and row.analysis:
        return _planned(dossier, row.analysis.comparisons)
    if decision and decision.comparisons:
        return _planned(dossier, decision.comparisons)
    size = decision.effect if decision else row and row.look and effect_of(row.look)
    if not isinstance(size, float):
        return []
    effect = Effect(variant="treatment", size=size, interval=decision.interval if decision else None)
    return [Panel(metric="Effect", effects=[effect])]


def _results(dossier: Dossier) -> Sequence[Result]:
    row = dossier.row
    if row and row.evidence and row.evidence.results:
        return row.evidence.results
    return (row.look.results or ()) if row and row.look else ()


def _arms(dossier: Dossier) -> dict[tuple[str, str], ArmPair]:
    with suppress(Refusal):
        pairs = pairs_of(dossier.plan, _results(dossier)) if dossier.plan else []
        return {(pair.variant, pair.metric): pair for pair in pairs if isinstance(pair, ArmPair)}
    return {}


def _threshold(dossier: Dossier) -> float | None:
    standing = dossier.standing
    if standing.decision:
        return standing.decision.threshold
    return standing.level.level if standing.level else None


def _planned(dossier: Dossier, comparisons: Sequence[Comparison]) -> list[Panel]:
    plan = dossier.plan
    decision = dossier.standing.decision
    threshold = _threshold(dossier)
    arms = _arms(dossier)
    winning = best_comparison(decision) if decision and decision.winner else None
    panels: dict[str, Panel] = {}
    for each in comparisons:
        panel = panels.setdefault(each.metric, Panel(metric=each.metric))
        effect = Effect(variant=each.variant, size=each.effect, p_value=each.p_value)
        pair = arms.get((each.variant, each.metric))
        if pair and pair.difference(good_sign=1).effect == each.effect:  # An earlier look may have decided.
            effect.arms = pair
        if plan and each.metric in plan.metrics:
            panel.role = "goal" if each.metric in plan.goals else "guardrail"
            panel.good_sign = GOOD_SIGNS[plan.metrics[each.metric]]
            effect.interval = _interval(each, plan, effect.arms, threshold=threshold)
        elif each.effect and (each.harmful or each.p_value < 0.5):
            panel.good_sign = int(copysign(1, -each.effect if each.harmful else each.effect))
        if decision and each is winning:
            effect.interval = decision.interval
        effect.reading = "wins" if each is winning else _reading(each, panel, decision)
        panel.effects.append(effect)
    means = {row.metric for row in _results(dossier) if row.conversions is None}
    for panel in panels.values():
        panel.is_rate = bool(arms) and not means & {panel.metric, None}
    return list(panels.values())


def _reading(comparison: Comparison, panel: Panel, decision: Decision | None) -> str:
    if comparison.harmful:
        return "worse"
    if panel.role == "guardrail":
        return "no clear harm"
    if decision is None:
        return "undecided"
    return "held back" if comparison.variant == held_back_variant(decision) else "no win"


def _interval(comparison: Comparison, plan: Plan, arms: ArmPair | None, threshold: float | None) -> Interval | None:
    """At the tail by which this comparison is judged."""
    is_goal = comparison.metric in plan.goals
    tail = (threshold or 0) / plan.chances if is_goal else HARM_LEVEL / (len(plan.metrics) - 1)
    if not comparison.standard_error or not 0 < tail < 0.5:
        return None
    margin = comparison.standard_error * upper_quantile(tail)
    if is_goal and plan.sequential:
        mixing = arms and mixing_at(plan.sequential, arms.difference(good_sign=1), arms.smaller_count)
        if not mixing:
            return None
        margin = always_valid_margin(comparison.standard_error, mixing, level=2 * tail)
    looks_good = comparison.effect * GOOD_SIGNS[plan.metrics[comparison.metric]] > 0
    is_shown = comparison.p_value <= tail if looks_good else comparison.harmful
    if not is_shown:  # With few users the test is stricter than this margin.
        margin = max(margin, abs(comparison.effect))
    return Interval(low=comparison.effect - margin, high=comparison.effect + margin)
