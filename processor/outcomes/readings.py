"""What each of an experiment's comparisons shows, and what they come to. The words and the tables both follow this.

A decision does not say which metrics are goals, nor how many ways to win there were. Where the plan is not at hand,
only what the record proves is claimed.
"""

from collections.abc import Sequence
from math import isclose
from typing import Final, Literal

from processor.engine.records import Decision, Progress
from processor.inference.advice import HARMFUL, STOP_FUTILE, LookComparison
from processor.inference.analysis import Comparison, can_win, harms_by_variant
from processor.inference.margins import margins_not_shown
from processor.inference.normal import upper_quantile
from processor.inference.plan import MAX_COMPARISONS, Plan
from processor.outcomes.causes import decision_cause
from processor.outcomes.experiment_state import ExperimentState
from processor.procedures.rule import ABANDONED, DISCOVERY, NO_DISCOVERY

Reading = Literal[
    "wins",
    "safe",
    "also better",
    "better",
    "held back",
    "worse",
    "blocks the win",
    "no win",
    "no clear harm",
    "within the margin",
    "not shown safe",
    "undecided",
]
Kind = Literal[
    "win",
    "safe",
    "discovery",
    "held-back",
    "not-shown-safe",
    "worse",
    "no-evidence",
    "running",
    "waiting",
    "abandoned",
    "untested",
    "not-started",
]
LookConcern = Literal["harm", "futile", "blocked"]

_CLEAR_HARM_TAIL: Final = 0.005  # Two-sided 1%. The check that holds a variant back is far readier.


def kind_of(state: ExperimentState) -> Kind:
    decision = state.decision
    if decision is None:
        return "not-started" if state.status == "held" else "waiting" if state.waits else "running"
    if decision.outcome == DISCOVERY:
        if decision.winner is None:  # Without a plan, it may be a clear loss.
            return "discovery"
        return "safe" if decision.do_no_harm else "win"
    if decision.outcome != NO_DISCOVERY:
        return "abandoned" if decision.outcome == ABANDONED else "untested"
    if decision_cause(decision).held_back is not None:
        return "held-back"
    if in_doubt(decision) is not None:
        return "not-shown-safe"
    return "worse" if any(each.harmful for each in decision.comparisons or ()) else "no-evidence"


def in_doubt(decision: Decision) -> str | None:
    """The strongest variant that shows no harm, and lacks only the evidence that it stays within its margins."""
    comparisons = decision.comparisons or []
    harms = harms_by_variant(comparisons)
    if not decision.do_no_harm:
        variant = decision_cause(decision).not_shown_safe
        return None if variant in harms else variant
    doubts = {each.variant: margins_not_shown(comparisons, each.variant) for each in comparisons}
    weakest = {name: max(each.p_value for each in own) for name, own in doubts.items() if own and name not in harms}
    return min(weakest, key=weakest.__getitem__, default=None)


def concern_in(look: Progress) -> LookConcern | None:
    """The gravest thing that a running test's owner should hear of."""
    if look.outcome or look.backfill:
        return None
    if HARMFUL in look.variants.values():
        return "harm"
    if look.advice == STOP_FUTILE:
        return "futile"
    return "blocked" if any(each.blocks_win for each in look.comparisons) else None


def is_clear_harm(harm: Comparison) -> bool:
    """At a look a goal's p-value is 1 for any loss, so the size must agree."""
    size = abs(harm.effect - harm.edge)
    is_large = not harm.standard_error or size >= upper_quantile(_CLEAR_HARM_TAIL) * harm.standard_error
    return is_large and harm.p_value >= 1 - _CLEAR_HARM_TAIL


def _metrics(decision: Decision) -> list[str]:
    return list(dict.fromkeys(each.metric for each in decision.comparisons or ()))


def _candidates_for_best(decision: Decision) -> list[Comparison]:
    """The decision repeats the best comparison's numbers. Others can share them, if they were rounded."""
    comparisons = decision.comparisons or ()
    harms = harms_by_variant(comparisons)
    return [
        each
        for each in comparisons
        if (each.effect, each.standard_error) == (decision.effect, decision.standard_error)
        and decision.winner in (None, each.variant)
        and can_win(each, harms)
    ]


def best_comparison(decision: Decision, plan: Plan | None = None) -> Comparison | None:
    """The strongest gain on a goal, among the variants that harm nothing else."""
    candidates = _candidates_for_best(decision)
    if plan:
        on_goals = [each for each in candidates if each.metric in plan.goals]
    else:
        # The best never has a larger p-value than the decision. Goals come first, so the first such metric is one.
        strong_enough = [each for each in candidates if each.p_value <= (decision.p_value or 0.0)] or candidates
        first = min((each.metric for each in strong_enough), key=_metrics(decision).index, default=None)
        on_goals = [each for each in strong_enough if each.metric == first]
    return min(on_goals, key=lambda each: each.p_value, default=None)


def hurdles(decision: Decision, best: Comparison) -> list[Comparison]:
    """All that must pass for the best comparison to win."""
    return [best, *(each for each in decision.comparisons or () if each.variant == best.variant and each.margin)]


def final_p_value(decision: Decision, plan: Plan | None = None) -> float | None:
    """That of the last results, if the decision's is a better one from an earlier look. Without a plan, at least."""
    best = best_comparison(decision, plan)
    if best is None or decision.p_value is None or decision.outcome != NO_DISCOVERY:
        return None
    final = min(
        1.0, max(each.p_value * (plan.chances_of(each.metric) if plan else 1) for each in hurdles(decision, best))
    )
    return final if final > decision.p_value else None


def _most_chances(decision: Decision, best: Comparison | None) -> int:
    """The decision's p-value is the best one times the ways to win, unless it was capped or is an earlier look's."""
    if best and best.p_value and decision.p_value and decision.p_value < 1:
        is_certain = all(each.p_value >= best.p_value for each in _candidates_for_best(decision))
        chances = min(decision.p_value / best.p_value, MAX_COMPARISONS)
        if is_certain and isclose(chances, round(chances), rel_tol=1e-12):
            return round(chances)
    return MAX_COMPARISONS


def _reaching_the_level(decision: Decision, plan: Plan | None, best: Comparison | None) -> list[Comparison]:
    """The comparisons on a goal that are strong enough to win, whatever else their variants do."""
    comparisons = decision.comparisons or []
    threshold = decision.threshold or 0.0
    metrics = _metrics(decision)
    goals = plan.goals if plan else metrics[: 1 + (metrics.index(best.metric) if best else 0)]
    chances = plan.chances if plan else _most_chances(decision, best)
    reaching = [each for each in comparisons if each.metric in goals and chances * each.p_value <= threshold]
    cause = decision_cause(decision)
    named = cause.held_back or cause.not_shown_safe
    if not any(each.variant == named for each in reaching):  # The record's word is enough.
        own = (each for each in comparisons if each.variant == named and (decision.do_no_harm or not each.margin))
        reaching += [each for each in own if each.p_value <= threshold][:1]
    return reaching


def _reading_at_a_look(comparison: LookComparison, comparisons: Sequence[Comparison]) -> Reading:
    if comparison.blocks_win:
        return "blocks the win"
    if not comparison.is_goal:
        return "no clear harm"
    own = [each for each in comparisons if isinstance(each, LookComparison) and each.variant == comparison.variant]
    strongest = min((each for each in own if each.is_goal), key=lambda each: each.p_value)
    waits_for_a_margin = any(each.margin and each.blocks_win for each in own)
    return "better" if waits_for_a_margin and comparison is strongest else "undecided"


def readings_of(state: ExperimentState) -> list[tuple[Comparison, Reading]]:
    plan = state.unpublished.plan
    decision = state.decision if state.outcome in (DISCOVERY, NO_DISCOVERY) else None
    harms = harms_by_variant(state.comparisons)
    best = best_comparison(decision, plan) if decision else None
    reaching = set(map(id, _reaching_the_level(decision, plan, best))) if decision else set()

    def reading(comparison: Comparison) -> Reading:
        has_winner = decision is not None and decision.winner is not None
        if has_winner and comparison is best:
            return "safe" if comparison.margin else "wins"
        if comparison.harmful:
            return "worse"
        if comparison.margin and not comparison.within_margin:
            return "not shown safe"
        doubts = margins_not_shown(state.comparisons, comparison.variant)
        could_have_won = id(comparison) in reaching and all(each.harmful for each in doubts)
        if could_have_won and (doubts or not can_win(comparison, harms)):
            return "held back"
        if comparison.margin:
            return "within the margin"
        if isinstance(comparison, LookComparison):
            return _reading_at_a_look(comparison, state.comparisons)
        if id(comparison) in reaching and doubts and can_win(comparison, harms):
            return "better"
        if id(comparison) in reaching and has_winner and not doubts:
            return "also better"
        is_goal = comparison.metric in (plan.goals if plan else [state.comparisons[0].metric])
        if not is_goal:
            return "no clear harm"
        return "no win" if decision else "undecided"

    return [(each, reading(each)) for each in state.comparisons]
