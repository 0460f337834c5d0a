"""Katsevich and Ramdas's bound on the number of false discoveries, in its simple form with a = 1."""

from math import floor, log, log1p


def false_discovery_bound(level_sum: float, epsilon: float) -> int:
    """With chance at least 1 − epsilon, false discoveries never outnumber this at any time."""
    surprise = -log(epsilon)
    return floor(surprise / log1p(surprise) * (1 + level_sum))
