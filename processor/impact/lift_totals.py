"""The sum of some winners' lifts on one metric."""

from collections.abc import Sequence
from math import fsum, sqrt
from typing import Final, NamedTuple

from processor.impact.prior import Expectations, Lift
from processor.inference.normal import upper_quantile

INTERVAL_SHARE: Final = 0.9
WHAT_A_SUM_SUPPOSES: Final = (
    "A sum of lifts supposes that each win was shipped to the same users, that its effect lasts, and that effects add."
)
# Refits understate the prior's error. With 1 here, simulated 90% intervals held the truth 84% to 91% of the time.
_DOUBT_OF_THE_PRIOR: Final = 1.5


class LiftTotal(NamedTuple):
    """Without a prior it has only what was measured."""

    measured: float
    expected: float | None = None
    low: float | None = None
    high: float | None = None


def add_up(lifts: Sequence[Lift], expectations: Expectations | None) -> LiftTotal:
    """The interval allows for each winner's own noise, and for the error of the prior, which they all share."""
    measured = fsum(each.measured for each in lifts)
    if expectations is None:
        return LiftTotal(measured)
    expected = float(expectations.means.sum())
    of_the_prior = _DOUBT_OF_THE_PRIOR * expectations.shifts.sum(axis=0).var(ddof=1)
    half_width = upper_quantile((1 - INTERVAL_SHARE) / 2) * sqrt(expectations.variances.sum() + of_the_prior)
    return LiftTotal(measured=measured, expected=expected, low=expected - half_width, high=expected + half_width)
