"""P-values and intervals that stay valid however often one looks.

This is the mixture sequential probability ratio test of Johari, Koomen, Pekelis and Walsh. Λ is the likelihood ratio
of "there is an effect" to "there is none", averaged over a normal prior on the effect. `mixing` is that prior's
variance over the variance of the estimate. The least 1/Λ over all looks is a p-value.
"""

from math import exp, log, log1p, sqrt
from typing import Final

from processor.inference.difference import Difference
from processor.inference.normal import upper_tail
from processor.inference.plan import Sequential

# The prior then has the size of an effect whose z is 4 at the expected count, about what a test is sized to find.
MIXING_AT_EXPECTED_COUNT: Final = 16
_LARGEST_SCALE: Final = 1e150  # So that its square is finite.


def mixing_at(sequential: Sequential, difference: Difference, smaller_count: int) -> float:
    if sequential.expected_count:
        return MIXING_AT_EXPECTED_COUNT * smaller_count / sequential.expected_count
    assert sequential.effect_scale
    if not difference.standard_error:
        return 0.0
    scale = min(sequential.effect_scale / difference.standard_error, _LARGEST_SCALE)
    return scale * scale


def progress_at(sequential: Sequential, difference: Difference, smaller_count: int) -> float:
    """The share of its planned size that a comparison has reached."""
    if sequential.max_count:
        return smaller_count / sequential.max_count
    return mixing_at(sequential, difference, smaller_count) / MIXING_AT_EXPECTED_COUNT


def two_sided_log_ratio(z: float, mixing: float) -> float:
    """log Λ."""
    return (z * z * (mixing / (1 + mixing)) - log1p(mixing)) / 2


def one_sided_log_ratio(z: float, mixing: float) -> float:
    """log Λ with only the prior's upper half, or 0 for a z at which that cannot be more."""
    if z <= 0:
        return 0.0
    return log(2 * upper_tail(-z * sqrt(mixing / (1 + mixing)))) + two_sided_log_ratio(z, mixing)


def p_value_of(log_ratio: float) -> float:
    return exp(-max(log_ratio, 0.0))


def always_valid_half_width(standard_error: float, mixing: float, level: float) -> float:
    """effect ± this covers the true effect at all looks at once, with chance at least 1 − level."""
    return standard_error * sqrt(1 + 1 / mixing) * sqrt(log1p(mixing) - 2 * log(level))
