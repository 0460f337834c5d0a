"""The standard normal distribution, accurate far into the tail, and a root finder."""

from collections.abc import Callable
from math import erfc, sqrt
from statistics import NormalDist

_STANDARD = NormalDist()
_ROOT_OF_TWO = sqrt(2)


def upper_tail(z: float) -> float:
    return erfc(z / _ROOT_OF_TWO) / 2


def upper_quantile(tail: float) -> float:
    return -_STANDARD.inv_cdf(tail)


def last_where(holds: Callable[[float], bool], low: float, high: float, steps: int = 60) -> float:
    """The largest positive x in [low, high] at which `holds` is still true, by bisection on the log scale."""
    for _ in range(steps):
        middle = sqrt(low) * sqrt(high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
