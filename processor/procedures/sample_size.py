"""How many samples a test needs at the level that it was given."""

from math import ceil, inf

from processor.procedures.normal import upper_quantile


def sample_size(
    level: float, effect: float, standard_deviation: float = 1.0, *, power: float = 0.8, two_sided: bool = True
) -> int:
    """The samples in each of two equal arms at which a z-test at `level` finds a difference of `effect`.

    For a conversion rate r, the standard deviation is √(r·(1 − r)).

    >>> sample_size(0.05, effect=0.5)
    63
    """
    if level is None or not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}")
    if not level < power < 1:
        raise ValueError(f"power must be between the level and 1, not {power}")
    if not 0 < abs(effect) < inf or not 0 < standard_deviation < inf:
        raise ValueError("effect must be finite and not 0, and standard_deviation must be finite and above 0")
    distance = upper_quantile(level / 2 if two_sided else level) + upper_quantile(1 - power)
    return ceil(2 * (distance * standard_deviation / effect) ** 2)
