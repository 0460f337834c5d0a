"""The first revision's looks, kept to the bit for the experiments that it started.

They take the unpooled variance as known. With rare events in a small arm it is far too small, and so is the p-value.
"""

from math import exp, log, log1p, sqrt


def always_valid_p(difference: float, variance: float, effect_scale: float) -> float:
    """1/Λ at one look, capped at 1. The least such value over all looks is a p-value that stays valid under peeking."""
    if variance == 0:
        return 1.0
    mixing = effect_scale**2
    log_ratio = (difference**2 / variance * mixing / (variance + mixing) - _log_inflation(variance, mixing)) / 2
    return exp(-max(log_ratio, 0.0))


def always_valid_interval(
    difference: float, variance: float, effect_scale: float, level: float
) -> tuple[float, float] | None:
    """An interval that covers the true difference at all looks at once, with chance at least 1 − level."""
    if not (variance and 0 < level < 1):
        return None
    mixing = effect_scale**2
    margin = sqrt(variance) * sqrt(1 + variance / mixing) * sqrt(_log_inflation(variance, mixing) - 2 * log(level))
    return difference - margin, difference + margin


def _log_inflation(variance: float, mixing: float) -> float:
    """log((variance + mixing) / variance), without overflow."""
    return log1p(mixing / variance) if variance > mixing else log(variance + mixing) - log(variance)
