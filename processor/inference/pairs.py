"""Each variant's results on each metric, beside the control's."""

from collections.abc import Sequence
from typing import Final, Literal

from msgspec import Struct

from processor.common.errors import Refusal
from processor.common.text import quoted
from processor.inference import sums
from processor.inference.difference import (
    Arm,
    Difference,
    arm_of_rate,
    difference_of_arms,
    difference_of_estimate,
    difference_of_p_value,
)
from processor.inference.plan import Plan
from processor.inference.results import (
    ALL_FORMS,
    BASIC_FORMS,
    CONVERSIONS,
    COVARIATE,
    RATIO,
    Form,
    Forms,
    Result,
    bad_row,
    sums_in,
)
from processor.inference.tabulation import Cell, tabulate

# Which statistic a pair gets. Conversions have their own only with a margin.
Measure = Literal["value", "rate", "ratio", "covariate", "estimate"]
_MEASURE_IN_WORDS: Final[dict[Measure, str]] = {
    "value": "a value for each user",
    "rate": "conversions",
    "ratio": "a ratio",
    "covariate": "sums with a covariate",
    "estimate": "an estimate",
}


class _Compared(Struct, tag=True, gc=False):
    """A variant on one metric. Without a plan the metric has no name."""

    variant: str
    metric: str

    @property
    def name(self) -> str:
        """For a message."""
        return f"{quoted(self.variant)} on {quoted(self.metric)}" if self.metric else "the treatment"


class ArmPair(_Compared, gc=False):
    """A variant's own data, beside the control's. With a covariate, both arms are adjusted for it."""

    control: Arm
    treatment: Arm
    measure: Measure = "value"

    @property
    def effect(self) -> float:
        return self.treatment.mean - self.control.mean

    @property
    def counts(self) -> tuple[int, ...]:
        return self.control.count, self.treatment.count

    @property
    def summaries(self) -> tuple[float | None, ...]:
        return self.control.mean, self.control.variance, self.treatment.mean, self.treatment.variance

    @property
    def names_of_counts(self) -> tuple[str, ...]:
        return f"the control on {quoted(self.metric)}" if self.metric else "the control", self.name

    @property
    def smaller_count(self) -> int:
        control = self.control.count
        treatment = self.treatment.count
        return control if control < treatment else treatment  # `min` takes four times as long.

    def difference(self, good_sign: int, margin: float = 0.0) -> Difference:
        return difference_of_arms(self.control, self.treatment, good_sign, margin, are_rates=self.measure == "rate")


class Estimate(_Compared, gc=False):
    """A platform's own comparison of a variant with the control. `smaller_count` is 0 if the row has no count."""

    effect: float
    standard_error: float | None
    two_sided_p_value: float | None
    smaller_count: int
    measure: Measure = "estimate"

    @property
    def counts(self) -> tuple[int, ...]:
        return (self.smaller_count,)

    @property
    def summaries(self) -> tuple[float | None, ...]:
        return self.effect, self.standard_error

    @property
    def names_of_counts(self) -> tuple[str, ...]:
        return (self.name,)

    def difference(self, good_sign: int, margin: float = 0.0) -> Difference:
        if self.standard_error is not None:
            return difference_of_estimate(self.effect, self.standard_error, good_sign, margin)
        assert self.two_sided_p_value is not None
        return difference_of_p_value(self.effect, self.two_sided_p_value, good_sign)


Pair = ArmPair | Estimate


def pairs_of(plan: Plan, results: Sequence[Result], forms: Forms = ALL_FORMS) -> list[Pair]:
    """Each variant that has rows, on each metric, in the plan's order. Raises `Refusal`."""
    metrics = plan.metrics
    table = tabulate(plan, metrics, results, forms)
    pairs: list[Pair] = []
    for variant in plan.variants:
        missing = []
        for metric in metrics:
            cell = table.get((variant, metric))
            if cell is None:
                missing.append(metric)
            elif cell.row.effect is not None:
                pairs.append(_estimate(metric, cell.row))
            elif control := table.get((plan.control, metric)):
                pairs.append(_arm_pair(metric, control=control, treatment=cell, has_margin=metric in plan.margins))
            else:
                raise _missing_row(plan.control, metric, "the control needs one where a variant has a count")
        if missing and len(missing) < len(metrics):
            raise _missing_row(variant, metric=missing[0], why="a variant with some rows needs them all")
    return pairs


def check_same_measures(results: Sequence[Result], pairs: Sequence[Pair], earlier: Sequence[Pair]) -> None:
    """Or an owner could send each look in whichever form flatters it."""
    measures = {pair.metric: pair.measure for pair in earlier}
    for pair in pairs:
        before = measures.get(pair.metric, pair.measure)
        if pair.measure != before:
            cells = ((pair.variant, pair.metric), (pair.variant, None))
            raise bad_row(
                next(place for place, row in enumerate(results) if (row.variant, row.metric) in cells),
                f"gives {quoted(pair.metric)} as {_MEASURE_IN_WORDS[pair.measure]}, and earlier looks gave it as "
                f"{_MEASURE_IN_WORDS[before]}; keep that form, or abandon the test and start a new one",
            )


def _estimate(metric: str, row: Result) -> Estimate:
    assert row.effect is not None
    return Estimate(
        variant=row.variant,
        metric=metric,
        effect=row.effect,
        standard_error=row.standard_error,
        two_sided_p_value=row.two_sided_p_value,
        smaller_count=row.count or 0,
    )


def _arm_pair(metric: str, control: Cell, treatment: Cell, has_margin: bool) -> ArmPair:
    form = treatment.form
    measure: Measure
    if form in BASIC_FORMS:
        arms = _plain_arm(control.row), _plain_arm(treatment.row)
        measure = "rate" if has_margin and form is CONVERSIONS else "value"
    else:
        try:
            arms = _summed_arms(sums_in(control.row, form), sums_in(treatment.row, form), form)
        except sums.ImpossibleSums as problem:
            raise bad_row(treatment.place, str(problem)) from None
        measure = "ratio" if form is RATIO else "covariate" if form is COVARIATE else "value"
    return ArmPair(variant=treatment.row.variant, metric=metric, control=arms[0], treatment=arms[1], measure=measure)


def _plain_arm(row: Result) -> Arm:
    assert row.count
    if row.conversions is not None:
        return arm_of_rate(row.count, row.conversions / row.count)
    assert row.mean is not None and row.variance is not None
    return Arm(count=row.count, mean=row.mean, variance=row.variance)


def _summed_arms(control: sums.Sums, treatment: sums.Sums, form: Form) -> tuple[Arm, Arm]:
    if form is COVARIATE:
        return sums.comparable(*sums.arms_less_covariate(control, treatment))
    arm_of = sums.arm_of_ratio if form is RATIO else sums.arm_of_values
    return sums.comparable(arm_of(control), arm_of(treatment))


def _missing_row(arm: str, metric: str, why: str) -> Refusal:
    return Refusal("invalid", f"results has no row for {quoted(arm)} on {quoted(metric)}; {why}")
