"""An arm's mean and variance from sums over its users: for a value, for a ratio, and with a covariate (CUPED)."""

from math import sqrt
from sys import float_info
from typing import Final

from msgspec import Struct, structs

from processor.common.ranges import HUGE
from processor.inference.difference import Arm

# As shares of a sum of squares: how far the sums may be off, and the least spread that they still show.
_ROUNDING: Final = 1e-9
_LEAST_SPREAD: Final = 1e-13
_LEAST_DIFFERENCE: Final = 1e-6  # As a share of the values' size, where they show no spread.


class ImpossibleSums(ValueError):
    """The message is the rest of a sentence about the row."""


class Sums(Struct, gc=False):
    """Over one arm's users. y is the metric's value, and x its denominator or its covariate."""

    count: int
    y: float
    yy: float
    x: float = 0.0
    xx: float = 0.0
    xy: float = 0.0

    @property
    def spread_y(self) -> float:
        """The sum of squares about the mean."""
        return self.yy - self.y * self.y / self.count

    @property
    def spread_x(self) -> float:
        return self.xx - self.x * self.x / self.count

    @property
    def spread_xy(self) -> float:
        return self.xy - self.x * self.y / self.count

    @property
    def rounding(self) -> float:
        """A warehouse that adds one value after another loses a little on each."""
        return _ROUNDING + self.count * float_info.epsilon


class SummedArm(Struct, gc=False):
    """`size` is about that of one user's value. Rounding errors are shares of it."""

    arm: Arm
    size: float

    @property
    def has_spread(self) -> bool:
        return self.arm.variance > _LEAST_SPREAD * self.size * self.size


def check_sums(sums: Sums, x_prefix: str) -> None:
    """`x_prefix` begins the names of the fields that hold x."""
    room_y = sums.spread_y + sums.rounding * sums.yy
    room_x = sums.spread_x + sums.rounding * sums.xx
    for prefix, room, total, squares in (("", room_y, sums.y, sums.yy), (x_prefix, room_x, sums.x, sums.xx)):
        if room < 0:
            least = f"{prefix}sum squared over count, which is {total * total / sums.count:,.12g}"
            raise ImpossibleSums(
                f"has sums that no data could give: {prefix}sum_squares is {squares:,.12g}, below {least}; "
                "total each user's value first, and then add up the squares"
            )
    if abs(sums.spread_xy) > sqrt(room_x * room_y) + sums.rounding * sqrt(sums.xx * sums.yy):
        raise ImpossibleSums(
            f"has sums that no data could give: sum_products is {sums.xy:,.12g}, which means a correlation beyond 1; "
            "take all the sums over the same users, with 0 for a missing value"
        )


def _variance_less(sums: Sums, slope: float) -> float:
    """That of y − slope·x. The sums have been checked, so only rounding takes it below 0."""
    spread = sums.spread_y - 2 * slope * sums.spread_xy + slope * slope * sums.spread_x
    return max(spread, 0.0) / (sums.count - 1)


def _size_less(sums: Sums, slope: float) -> float:
    return sqrt((sums.yy + slope * slope * sums.xx) / sums.count)


def _within_range(count: int, mean: float, variance: float, problem: str) -> Arm:
    if not (abs(mean) <= HUGE and variance <= HUGE):
        raise ImpossibleSums(problem)
    return Arm(count=count, mean=mean, variance=variance)


def arm_of_values(sums: Sums) -> SummedArm:
    arm = Arm(count=sums.count, mean=sums.y / sums.count, variance=_variance_less(sums, slope=0.0))
    return SummedArm(arm=arm, size=_size_less(sums, slope=0.0))


def arm_of_ratio(sums: Sums) -> SummedArm:
    """By the delta method, with the randomised user as the unit."""
    if not sums.x:
        raise ImpossibleSums("has a denominator_sum of 0, so its ratio has no value; send the row once it has one")
    ratio = sums.y / sums.x
    scale = abs(sums.count / sums.x)
    arm = _within_range(
        sums.count,
        mean=ratio,
        variance=_variance_less(sums, slope=ratio) * scale * scale,
        problem="has a denominator_sum so near 0 that its ratio has no usable value",
    )
    return SummedArm(arm=arm, size=_size_less(sums, slope=ratio) * scale)


def arms_less_covariate(control: Sums, treatment: Sums) -> tuple[SummedArm, SummedArm]:
    """One slope serves both arms. It is fitted within them, so that the effect cannot bend it."""
    spread = control.spread_x + treatment.spread_x
    is_constant = spread <= control.rounding * control.xx + treatment.rounding * treatment.xx
    slope = 0.0 if is_constant else (control.spread_xy + treatment.spread_xy) / spread
    mean_of_both = (control.x + treatment.x) / (control.count + treatment.count)

    def adjusted(sums: Sums) -> SummedArm:
        arm = _within_range(
            sums.count,
            mean=sums.y / sums.count - slope * (sums.x / sums.count - mean_of_both),
            variance=_variance_less(sums, slope=slope),
            problem="has a covariate whose scale is too far from that of its value",
        )
        return SummedArm(arm=arm, size=_size_less(sums, slope=slope))

    return adjusted(control), adjusted(treatment)


def comparable(control: SummedArm, treatment: SummedArm) -> tuple[Arm, Arm]:
    """Beside no spread at all, a difference that is only rounding would be a certain win."""
    is_tiny = abs(treatment.arm.mean - control.arm.mean) <= _LEAST_DIFFERENCE * max(control.size, treatment.size)
    if is_tiny and not (control.has_spread or treatment.has_spread):
        return control.arm, structs.replace(treatment.arm, mean=control.arm.mean)
    return control.arm, treatment.arm
