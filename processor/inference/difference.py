"""One variant against the control, on one metric."""

from math import copysign, inf, log1p, sqrt

from msgspec import Struct

from processor.common.ranges import NonNegative, Real, Whole
from processor.inference.normal import upper_quantile, upper_tail


class Arm(Struct, gc=False):
    """`variance` is that of one user's value."""

    count: Whole
    mean: Real
    variance: NonNegative


class Difference(Struct, gc=False):
    """`effect` is the variant less the control. `z` and the one-sided `p_value` are for the good direction."""

    effect: float
    standard_error: float | None
    z: float
    p_value: float


def arm_of_rate(count: int, rate: float) -> Arm:
    return Arm(count=count, mean=rate, variance=rate * (1 - rate) * count / (count - 1))


def difference_of_arms(control: Arm, treatment: Arm, good_sign: int = 1) -> Difference:
    """A test that keeps its level far out in the tail, with rare events and with unequal arms.

    The unpooled variance is too small when the small arm has few events, and the pooled one when it has many, so the
    larger counts. Wallace's bound then turns Student's t into a normal z. Each arm needs a count of 2 or more.
    """
    a = control.count
    b = treatment.count
    effect = treatment.mean - control.mean
    within = (a - 1) * control.variance + (b - 1) * treatment.variance
    between = effect * effect * (a * b / (a + b))
    pooled = (within + between) / (a + b - 1) * (1 / a + 1 / b)
    unpooled = control.variance / a + treatment.variance / b
    variance = pooled if pooled > unpooled else unpooled
    z = 0.0
    if variance:
        freedom = (a if a < b else b) - 1
        size = sqrt((freedom - 0.5) * log1p(effect * effect / (variance * freedom)))
        z = copysign(size, effect * good_sign)
    return Difference(effect=effect, standard_error=sqrt(variance), z=z, p_value=upper_tail(z))


def difference_of_estimate(effect: float, standard_error: float, good_sign: int) -> Difference:
    z = good_sign * effect / standard_error if standard_error else 0.0
    return Difference(effect=effect, standard_error=standard_error, z=z, p_value=upper_tail(z))


def difference_of_p_value(effect: float, two_sided_p_value: float, good_sign: int) -> Difference:
    """An effect that was rounded to 0 has lost its side, so it counts as the bad one."""
    tail = two_sided_p_value / 2
    size = upper_quantile(tail) if tail else inf
    if effect * good_sign > 0:
        return Difference(effect=effect, standard_error=None, z=size, p_value=tail)
    return Difference(effect=effect, standard_error=None, z=-size, p_value=1 - tail)
