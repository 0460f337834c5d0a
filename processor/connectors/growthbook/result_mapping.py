"""A snapshot's numbers as rows of counts, means and variances."""

from math import isclose
from typing import Final

from processor.common.text import quoted
from processor.connectors.growthbook.api_types import (
    AnalysisSettings,
    ArmResult,
    ResultAnalysis,
    SnapshotResult,
    shaped,
)
from processor.connectors.growthbook.metric_definitions import Metric, MetricDefinitions
from processor.connectors.platform import Undecided
from processor.inference.plan import Plan
from processor.inference.results import Result

_FEWEST_IN_A_DENOMINATOR: Final = 100
_FEWEST_FOR_A_LOOK: Final = 100
_THEN: Final = "and update its results, or mark it as not finished"


def _does_not_serve(metric: Metric, why: str, remedy: str = "fix the metric") -> Undecided:
    return Undecided(f"the numbers of {quoted(metric.name)} do not serve: {why}", f"{remedy} {_THEN}")


def has_users(result: SnapshotResult, plan: Plan) -> bool:
    """A young experiment has none, and nothing is wrong with it."""
    metrics = [each for part in result.results[:1] for each in part.metrics if each.metric_id in plan.metrics]
    return any(
        arm.users >= _FEWEST_FOR_A_LOOK for each in metrics[:1] for arm in shaped(each.variations, list[ArmResult])
    )


def rows_of(result: SnapshotResult, plan: Plan, metrics: MetricDefinitions, settings: AnalysisSettings) -> list[Result]:
    found = {each.metric_id: each.variations for part in result.results[:1] for each in part.metrics}
    if not found:
        raise Undecided("its results have no users", f"check its assignment query {_THEN}")
    rows = []
    missing = []
    for metric in filter(None, map(metrics.find, plan.metrics)):
        if metric.id not in found:
            missing.append(quoted(metric.name))
            continue
        by_id = {each.variation_id: each for each in shaped(found[metric.id], list[ArmResult])}
        arms = [_with_users(by_id.get(name), name) for name in (plan.control, *plan.variants)]
        rows += _rows_for(metric, arms, may_use_cuped=bool(settings.regression_adjustment_enabled), plan=plan)
    if missing:
        raise Undecided(f"its results lack {', '.join(missing)}, as when a query fails", f"fix that {_THEN}", rows=rows)
    return rows


def _with_users(arm: ArmResult | None, name: str) -> ArmResult:
    """Leaving it out would hide a split that has gone wrong."""
    if arm is None or arm.users < 2 or not arm.analyses:
        raise Undecided(f"the variation {quoted(name)} has no users, or only one", f"check the assignment {_THEN}")
    return arm


def _rows_for(metric: Metric, arms: list[ArmResult], may_use_cuped: bool, plan: Plan) -> list[Result]:
    """A prior and post-stratification leave `mean` and `stddev` alone. CUPED adjusts `stddev`, and not `mean`.

    Its flag can be on with no licence to act. Then, and only then, GrowthBook's lift is that of the plain means.
    """
    rows = [_row(metric, each) for each in arms]
    control, *variants = (each.analyses[0] for each in arms)
    if not may_use_cuped:
        return rows
    has_lifts = control.mean > 0 and all(each.ci_low != 0 or each.ci_high != 0 for each in variants)
    if has_lifts and all(_has_the_plain_lift(each, control) for each in variants):
        return rows
    is_counted = all(row.conversions is not None for row in rows)
    # A margin on a rate is tested on counts, in every look alike.
    if has_lifts and control.engine == "frequentist" and not (is_counted and metric.id in plan.margins):
        means = [control.mean, *(control.mean * (1 + each.percent_change) for each in variants)]
        return [
            Result(variant=row.variant, metric=metric.id, count=row.count, mean=mean, variance=_variance(metric, arm))
            for row, arm, mean in zip(rows, arms, means, strict=True)
        ]
    if is_counted:  # Counts are never adjusted.
        return rows
    if has_lifts:
        why = "CUPED adjusts them, and the Bayesian engine's lift may have a prior in it"
        raise _does_not_serve(metric, why, remedy="choose the frequentist engine for this experiment")
    why = "CUPED may adjust them, and GrowthBook gives no lift from which to undo that"
    raise _does_not_serve(metric, why, remedy="turn CUPED off for this experiment")


def _has_the_plain_lift(variant: ResultAnalysis, control: ResultAnalysis) -> bool:
    return isclose(variant.percent_change, variant.mean / control.mean - 1, rel_tol=1e-6, abs_tol=1e-9)


def _is_for_each_user(arm: ArmResult) -> bool:
    numbers = arm.analyses[0]
    return isclose(numbers.numerator, numbers.mean * arm.users, rel_tol=1e-6, abs_tol=1e-6)


def _row(metric: Metric, arm: ArmResult) -> Result:
    numbers = arm.analyses[0]
    if not 0 <= numbers.stddev < 1e15 or abs(numbers.mean) > 1e15:
        raise _does_not_serve(metric, "they are out of range")
    row = Result(variant=arm.variation_id, metric=metric.id, count=arm.users)
    if metric.kind in ("rate", "funnel") and _is_for_each_user(arm):
        row.conversions = round(numbers.numerator)
    elif metric.kind == "funnel":
        remedy = "make it a secondary metric, begin a new phase"
        raise _does_not_serve(metric, "they are not the share of all users who complete the funnel", remedy=remedy)
    else:
        row.mean = numbers.mean
        row.variance = _variance(metric, arm)
    return row


def _variance(metric: Metric, arm: ArmResult) -> float:
    numbers = arm.analyses[0]
    if _is_for_each_user(arm) or numbers.denominator or metric.kind == "participation":
        return numbers.stddev**2
    # The mean is over some of the users, such as buyers. This gives its standard error with the count of all, which
    # the check of the split needs.
    return numbers.stddev**2 * arm.users / _users_in_the_denominator(metric, arm)


def _users_in_the_denominator(metric: Metric, arm: ArmResult) -> int:
    numbers = arm.analyses[0]
    count = numbers.numerator / numbers.mean if numbers.mean else 0.0
    if not (metric.is_legacy and 0 < count <= arm.users and isclose(count, round(count), abs_tol=1e-4)):
        raise _does_not_serve(metric, "its mean is not its sum over its users")
    if round(count) < _FEWEST_IN_A_DENOMINATOR:
        raise _does_not_serve(metric, f"fewer than {_FEWEST_IN_A_DENOMINATOR} users are in its denominator")
    return round(count)
