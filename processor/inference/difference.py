"""One variant against the control, on one metric."""

from math import copysign, inf, log1p, sqrt

from msgspec import Struct

from processor.common.ranges import NonNegative, Real, Whole
from processor.inference.likeliest_rates import likeliest_lower_rate
from processor.inference.normal import upper_quantile, upper_tail


class Arm(Struct, gc=False):
    """`variance` is that of one user's value."""

    count: Whole
    mean: Real
    variance: NonNegative


class Difference(Struct, gc=False):
    """`effect` is the variant less the control. `z` and the one-sided `p_value` are for the good direction.

    Both measure from `edge`: 0, or with a margin the worst effect that is allowed.
    """

    effect: float
    standard_error: float | None
    z: float
    p_value: float
    edge: float = 0.0


def arm_of_rate(count: int, rate: float) -> Arm:
    return Arm(count=count, mean=rate, variance=rate * (1 - rate) * count / (count - 1))


def _pooled_at_edge(control: Arm, treatment: Arm, edge: float) -> float:
    """For rates, whose variance changes with their mean. Shifting the effect alone fails badly on rare events."""
    lower, higher = (control, treatment) if edge > 0 else (treatment, control)
    gap = abs(edge)
    rate = likeliest_lower_rate(
        lower_count=lower.count, lower_seen=lower.mean, higher_count=higher.count, higher_seen=higher.mean, gap=gap
    )
    total = lower.count + higher.count
    return (rate * (1 - rate) / lower.count + (rate + gap) * (1 - rate - gap) / higher.count) * total / (total - 1)


def difference_of_arms(
    control: Arm, treatment: Arm, good_sign: int = 1, margin: float = 0.0, are_rates: bool = False
) -> Difference:
    """A test that keeps its level far out in the tail, with rare events and with unequal arms.

    The unpooled variance is too small when the small arm has few events, and the pooled one when it has many, so the
    larger counts. Wallace's bound then turns Student's t into a normal z. Each arm needs a count of 2 or more.
    """
    a = control.count
    b = treatment.count
    effect = treatment.mean - control.mean
    edge = -good_sign * margin
    excess = effect - edge if margin else effect
    if margin and are_rates:
        pooled = _pooled_at_edge(control, treatment, edge)
    else:
        within = (a - 1) * control.variance + (b - 1) * treatment.variance
        between = excess * excess * (a * b / (a + b))
        pooled = (within + between) / (a + b - 1) * (1 / a + 1 / b)
    unpooled = control.variance / a + treatment.variance / b
    variance = pooled if pooled > unpooled else unpooled
    z = 0.0
    if variance:
        freedom = (a if a < b else b) - 1
        size = sqrt((freedom - 0.5) * log1p(excess * excess / (variance * freedom)))
        z = copysign(size, excess * good_sign)
    return Difference(effect=effect, standard_error=sqrt(variance), z=z, p_value=upper_tail(z), edge=edge)


def difference_of_estimate(effect: float, standard_error: float, good_sign: int, margin: float = 0.0) -> Difference:
    edge = -good_sign * margin
    z = good_sign * (effect - edge) / standard_error if standard_error else 0.0
    return Difference(effect=effect, standard_error=standard_error, z=z, p_value=upper_tail(z), edge=edge)


def difference_of_p_value(effect: float, two_sided_p_value: float, good_sign: int) -> Difference:
    """An effect that was rounded to 0 has lost its side, so it counts as the bad one."""
    tail = two_sided_p_value / 2
    size = upper_quantile(tail) if tail else inf
    if effect * good_sign > 0:
        return Difference(effect=effect, standard_error=None, z=size, p_value=tail)
    return Difference(effect=effect, standard_error=None, z=-size, p_value=1 - tail)
