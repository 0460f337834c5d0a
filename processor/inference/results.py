"""The rows of an experiment's results, checked against its plan and paired with the control's."""

from collections.abc import Collection, Sequence
from itertools import islice
from typing import Annotated, Final

from msgspec import Meta, Struct

from processor.common.errors import Refusal
from processor.common.ranges import NonNegative, Probability, Real, TwoOrMore, Whole
from processor.common.text import quoted
from processor.inference.difference import (
    Arm,
    Difference,
    arm_of_rate,
    difference_of_arms,
    difference_of_estimate,
    difference_of_p_value,
)
from processor.inference.plan import Plan

_FORMS: Final = (
    ("count", "conversions"),
    ("count", "mean", "variance"),
    ("effect", "standard_error"),
    ("effect", "two_sided_p_value"),
)
_NAMES_SHOWN: Final = 4


class Result(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """One arm on one metric, in one of the four forms."""

    variant: str
    metric: str | None = None
    count: TwoOrMore | None = None
    conversions: Whole | None = None
    mean: Real | None = None
    variance: NonNegative | None = None
    effect: Real | None = None
    standard_error: NonNegative | None = None
    two_sided_p_value: Probability | None = None


Results = Annotated[list[Result], Meta(min_length=1)]


class ArmPair(Struct, gc=False):
    """A variant's own data on one metric, beside the control's. Without a plan the metric has no name."""

    variant: str
    metric: str
    control: Arm
    treatment: Arm

    @property
    def name(self) -> str:
        """For a message."""
        return f"{quoted(self.variant)} on {quoted(self.metric)}" if self.metric else "the treatment"

    @property
    def control_name(self) -> str:
        return f"the control on {quoted(self.metric)}" if self.metric else "the control"

    @property
    def smaller_count(self) -> int:
        return min(self.control.count, self.treatment.count)

    def difference(self, good_sign: int) -> Difference:
        return difference_of_arms(self.control, self.treatment, good_sign)


class Estimate(Struct, gc=False):
    """A platform's own comparison of a variant with the control."""

    variant: str
    metric: str
    row: Result

    def difference(self, good_sign: int) -> Difference:
        row = self.row
        assert row.effect is not None
        if row.standard_error is not None:
            return difference_of_estimate(row.effect, row.standard_error, good_sign)
        assert row.two_sided_p_value is not None
        return difference_of_p_value(row.effect, row.two_sided_p_value, good_sign)


Pair = ArmPair | Estimate
_Table = dict[tuple[str, str], Arm | Result]  # By arm and metric.


def pairs_of(plan: Plan, results: Sequence[Result]) -> list[Pair]:
    """Each variant that has rows, on each metric, in the plan's order. Raises `Refusal`."""
    metrics = plan.metrics
    table = _tabulate(plan, metrics, results)
    pairs: list[Pair] = []
    for variant in plan.variants:
        missing = []
        for metric in metrics:
            cell = table.get((variant, metric))
            if cell is None:
                missing.append(metric)
            elif isinstance(cell, Result):
                pairs.append(Estimate(variant=variant, metric=metric, row=cell))
            elif isinstance(control := table.get((plan.control, metric)), Arm):
                pairs.append(ArmPair(variant=variant, metric=metric, control=control, treatment=cell))
            else:
                raise _missing_row(plan.control, metric, "the control needs one where a variant has a count")
        if 0 < len(missing) < len(metrics):
            raise _missing_row(variant, metric=missing[0], why="a variant with some rows needs them all")
    return pairs


def check_forms(results: Sequence[Result]) -> None:
    """What can be checked before the plan is known."""
    for place, row in enumerate(results):
        _summary(row, place)


def same_results(first: Sequence[Result], second: Sequence[Result]) -> bool:
    """Whether they differ in nothing but the order of their rows."""

    def ordered(results: Sequence[Result]) -> list[Result]:
        return sorted(results, key=lambda row: (row.variant, row.metric or ""))

    return ordered(first) == ordered(second)


def _tabulate(plan: Plan, metrics: Collection[str], results: Sequence[Result]) -> _Table:
    table: _Table = {}
    for place, row in enumerate(results):
        summary = _summary(row, place)
        if row.variant == plan.control:
            if summary is row:
                raise _bad_row(place, "gives the control an effect; leave the row out, or give its count")
        elif row.variant not in plan.variants:
            arms = _listed((plan.control, *plan.variants))
            raise _bad_row(place, f"has the undeclared variant {quoted(row.variant)}; the arms are {arms}")
        metric = row.metric
        if metric is None:
            if len(metrics) > 1:
                raise _bad_row(place, f"needs a metric, since the plan has several: {_listed(metrics)}")
            (metric,) = metrics
        elif metric not in metrics:
            raise _bad_row(place, f"has the undeclared metric {quoted(metric)}; the metrics are {_listed(metrics)}")
        if table.setdefault((row.variant, metric), summary) is not summary:
            raise _bad_row(place, f"repeats the row for {quoted(row.variant)} on {quoted(metric)}")
    return table


def _summary(row: Result, place: int) -> Arm | Result:
    """An arm for a row with a count, and the row itself for an estimate."""
    if row.count is None:
        has_one_statistic = (row.standard_error is None) != (row.two_sided_p_value is None)
        if row.effect is not None and has_one_statistic and row.conversions is row.mean is row.variance is None:
            return row
    elif row.effect is row.standard_error is row.two_sided_p_value is None:
        if row.conversions is not None and row.mean is row.variance is None:
            if row.conversions > row.count:
                raise _bad_row(place, f"has {row.conversions:,} conversions, more than its count of {row.count:,}")
            return arm_of_rate(row.count, row.conversions / row.count)
        if row.conversions is None and row.mean is not None and row.variance is not None:
            return Arm(count=row.count, mean=row.mean, variance=row.variance)
    numbers = dict.fromkeys(name for form in _FORMS for name in form)
    given = ", ".join(name for name in numbers if getattr(row, name) is not None) or "no numbers"
    raise _bad_row(place, f"has {given}; it needs exactly one of: {'; '.join(map(' + '.join, _FORMS))}")


def _bad_row(place: int, problem: str) -> Refusal:
    return Refusal("invalid", f"results[{place}] {problem}")


def _missing_row(arm: str, metric: str, why: str) -> Refusal:
    return Refusal("invalid", f"results has no row for {quoted(arm)} on {quoted(metric)}; {why}")


def _listed(names: Collection[str]) -> str:
    shown = ", ".join(map(quoted, islice(names, _NAMES_SHOWN)))
    return shown + ", …" if len(names) > _NAMES_SHOWN else shown
