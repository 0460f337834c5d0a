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
_THEN: Final = "and update its results, or mark it as not finished"


def _does_not_serve(metric: Metric, why: str, remedy: str = "fix the metric") -> Undecided:
    return Undecided(f"the numbers of {quoted(metric.name)} do not serve: {why}", f"{remedy} {_THEN}")


def rows_of(result: SnapshotResult, plan: Plan, metrics: MetricDefinitions, settings: AnalysisSettings) -> list[Result]:
    found = {each.metric_id: each.variations for part in result.results[:1] for each in part.metrics}
    if not found:
        raise Undecided("its results have no users", f"check its assignment query {_THEN}")
    rows = []
    missing = []
    for metric in map(metrics.named, plan.metrics):
        if metric.id not in found:
            missing.append(quoted(metric.name))
            continue
        by_id = {each.variation_id: each for each in shaped(found[metric.id], list[ArmResult])}
        arms = [_with_users(by_id.get(name), name) for name in (plan.control, *plan.variants)]
        _check_unadjusted(metric, [each.analyses[0] for each in arms], settings)
        rows += [_row(metric, each) for each in arms]
    if missing:
        raise Undecided(f"its results lack {', '.join(missing)}, as when a query fails", f"fix that {_THEN}", rows=rows)
    return rows


def _with_users(arm: ArmResult | None, name: str) -> ArmResult:
    """Leaving it out would hide a split that has gone wrong."""
    if arm is None or arm.users < 2 or not arm.analyses:
        raise Undecided(f"the variation {quoted(name)} has no users, or only one", f"check the assignment {_THEN}")
    return arm


def _check_unadjusted(metric: Metric, arms: list[ResultAnalysis], settings: AnalysisSettings) -> None:
    """CUPED and post-stratification adjust `stddev` and not `mean`. Their flags can be on with no licence to act.

    So where one may be on, GrowthBook's own lift must be that of the plain means.
    """
    if not settings.regression_adjustment_enabled and settings.post_stratification_enabled is False:
        return
    control, *variants = arms
    for each in variants:
        if control.mean and (each.ci_low != 0 or each.ci_high != 0):
            lift = (each.mean - control.mean) / abs(control.mean)
            is_plain = isclose(each.percent_change, lift, rel_tol=1e-6, abs_tol=1e-9)
        else:  # GrowthBook made no comparison.
            is_plain = not settings.regression_adjustment_enabled
        if not is_plain:
            why = "they may be adjusted, by CUPED, post-stratification or a prior"
            raise _does_not_serve(metric, why, remedy="turn CUPED and post-stratification off for this experiment")


def _row(metric: Metric, arm: ArmResult) -> Result:
    numbers = arm.analyses[0]
    if not 0 <= numbers.stddev < 1e15 or abs(numbers.mean) > 1e15:
        raise _does_not_serve(metric, "they are out of range")
    row = Result(variant=arm.variation_id, metric=metric.id, count=arm.users)
    variance = numbers.stddev**2
    is_for_each_user = isclose(numbers.numerator, numbers.mean * arm.users, rel_tol=1e-6, abs_tol=1e-6)
    if metric.is_rate and is_for_each_user:
        row.conversions = round(numbers.numerator)
        return row
    if not (is_for_each_user or numbers.denominator):
        # The mean is over some of the users, such as buyers. This gives its standard error with the count of all,
        # which the check of the split needs.
        variance *= arm.users / _users_in_the_denominator(metric, arm)
    row.mean = numbers.mean
    row.variance = variance
    return row


def _users_in_the_denominator(metric: Metric, arm: ArmResult) -> int:
    numbers = arm.analyses[0]
    count = numbers.numerator / numbers.mean if numbers.mean else 0.0
    if not (metric.is_legacy and 0 < count <= arm.users and isclose(count, round(count), abs_tol=1e-4)):
        raise _does_not_serve(metric, "its mean is not its sum over its users")
    if round(count) < _FEWEST_IN_A_DENOMINATOR:
        raise _does_not_serve(metric, f"fewer than {_FEWEST_IN_A_DENOMINATOR} users are in its denominator")
    return round(count)
