"""A planned experiment's last numbers on its goals, for each variant."""

from typing import NamedTuple

from processor.impact.prior import Lift
from processor.inference.advice import LookComparison
from processor.inference.analysis import Comparison
from processor.inference.pairs import ArmPair
from processor.inference.plan import GOOD_SIGNS
from processor.outcomes.experiment_state import ExperimentState
from processor.outcomes.readings import best_comparison
from processor.procedures.rule import DISCOVERY, NO_DISCOVERY


class Measurement(NamedTuple):
    """A platform's own estimate comes with no control's mean, and with at most the smaller arm's count."""

    comparison: Comparison
    good_sign: int | None = None
    control_mean: float | None = None
    control_count: int | None = None
    variant_count: int | None = None

    @property
    def lift(self) -> Lift | None:
        mean = self.control_mean
        if mean is None or mean <= 0 or self.good_sign is None:
            return None
        return Lift(
            measured=self.good_sign * self.comparison.effect / mean,
            standard_error=(self.comparison.standard_error or 0.0) / mean,
            good_sign=self.good_sign,
        )


def _measurement(state: ExperimentState, comparison: Comparison) -> Measurement:
    plan = state.unpublished.plan
    if plan is None:
        return Measurement(comparison)
    good_sign = GOOD_SIGNS[plan.direction_of(comparison.metric)]
    name = (comparison.variant, comparison.metric)
    pair = state.unpublished.pairs.get(name)
    if isinstance(pair, ArmPair):
        return Measurement(comparison, good_sign, pair.control.mean, *pair.counts)
    if pair:
        return Measurement(comparison, good_sign, None, *[pair.smaller_count or None] * 2)
    seen = (each for each in _at_last_looks(state) if (each.variant, each.metric) == name)
    if look := next(seen, None):
        counts = look.control_count or look.count, look.variant_count or look.count
        return Measurement(comparison, good_sign, look.control_mean, *counts)
    return Measurement(comparison, good_sign)


def _at_last_looks(state: ExperimentState) -> list[LookComparison]:
    return [*state.looks.latest.comparisons, *state.looks.dropped] if state.looks else []


def measure_goals(state: ExperimentState) -> list[Measurement]:
    """A variant that was dropped counts by its last look. Without the losers, a prior would flatter the winners."""
    plan = state.unpublished.plan
    comparisons = state.comparisons
    present = {each.variant for each in comparisons}
    dropped = (each for each in _at_last_looks(state) if each.variant not in present)
    return [_measurement(state, each) for each in (*comparisons, *dropped) if plan and each.metric in plan.goals]


def measure_best(state: ExperimentState) -> Measurement | None:
    """The comparison whose effect the decision gives. In a win, that is the winner on the goal that it won on."""
    best = state.decision and best_comparison(state.decision, state.unpublished.plan)
    return _measurement(state, best) if best else None


def lifts_for_priors(state: ExperimentState) -> dict[str, list[Lift]]:
    """By metric. A guardrail or a do-no-harm test is not meant to gain, and a retest has no data of its own."""
    decision = state.decision
    lifts: dict[str, list[Lift]] = {}
    if decision and decision.outcome in (DISCOVERY, NO_DISCOVERY) and not (decision.do_no_harm or decision.retest_of):
        for each in measure_goals(state):
            if (lift := each.lift) and lift.standard_error:
                lifts.setdefault(each.comparison.metric, []).append(lift)
    return lifts
