"""The z at which a test with looks wins, is hopeless or does harm. docs/theory.md has the formulas.

`progress` is the share of its size that a variant has reached. A test with a `max_count` is judged on its *score*,
z·√progress, which is a standard Brownian motion while the variant does nothing.
"""

from collections.abc import Callable
from math import inf, log, sqrt
from typing import Final, NamedTuple

from processor.inference.normal import last_where, upper_quantile, upper_tail
from processor.inference.sequential import MIXING_AT_EXPECTED_COUNT, one_sided_log_ratio

# The most chance that a variant which harms nothing is ever called harmful. Its metrics share it.
HARM_ADVICE_LEVEL: Final = 0.01
_FUTILE_FROM: Final = 0.2
_FUTILITY_SLACK: Final = 0.9
_FUTILE_Z_IF_OPEN_ENDED: Final = 1.0
_LEAST_JUMP: Final = 1.0
_JUMP_DEVIATIONS: Final = 5.0
_Z_SEARCHED: Final = (1e-3, 1e6)


class Score(NamedTuple):
    """`weight` is the score's mean for an effect whose z is 1 at `max_count`."""

    value: float
    weight: float


def score_at(z: float, progress: float, z_before: float = 0.0, progress_before: float = 0.0) -> Score:
    """Past `max_count`, the new users count only for the share that was left (Cui, Hung and Wang)."""
    if progress < 1:
        return Score(value=z * sqrt(progress), weight=progress)
    before = z_before * sqrt(progress_before)
    shrink = sqrt((1 - progress_before) / (progress - progress_before))
    return Score(
        value=before + (z * sqrt(progress) - before) * shrink,
        weight=progress_before + (progress - progress_before) * shrink,
    )


def p_value_of_score(score: float) -> float:
    """By the reflection principle, the chance that luck ever takes the score so high."""
    return min(1.0, 2 * upper_tail(score))


def score_to_win(level: float) -> float:
    """`level` is one comparison's share of the test's."""
    return upper_quantile(level / 2) if level / 2 else inf


def is_harm(z: float, progress: float, metrics: int) -> bool:
    return one_sided_log_ratio(-z, MIXING_AT_EXPECTED_COUNT * progress) >= log(metrics / HARM_ADVICE_LEVEL)


def has_jumped(z: float, progress: float, z_before: float, progress_before: float) -> bool:
    """Whether z has moved further than the new users could have moved it."""
    if not progress_before:
        return False
    growth = progress / progress_before
    return abs(z - z_before * sqrt(growth)) > max(_LEAST_JUMP, _JUMP_DEVIATIONS * sqrt(max(0.0, growth - 1)))


def futile_from(has_max_count: bool) -> float:
    """Before this progress, no goal is hopeless."""
    return _FUTILE_FROM if has_max_count else 1.0


def futile_z(progress: float, level: float, has_max_count: bool) -> float:
    """A goal is hopeless at this z or below."""
    if progress < futile_from(has_max_count):
        return -inf
    if not has_max_count:
        return _FUTILE_Z_IF_OPEN_ENDED
    return (score_to_win(level) * progress - _FUTILITY_SLACK) / sqrt(progress)


def winning_z(progress: float, level: float, has_max_count: bool) -> float:
    """For plots and plans. A decision compares p-values."""
    if has_max_count or not level:
        return score_to_win(level) / sqrt(min(progress, 1.0))
    return _least_z(lambda z: one_sided_log_ratio(z, MIXING_AT_EXPECTED_COUNT * progress) >= -log(level))


def harmful_z(progress: float, metrics: int) -> float:
    """For plots and plans."""
    return -_least_z(lambda z: is_harm(-z, progress, metrics))


def _least_z(passes: Callable[[float], bool]) -> float:
    return last_where(lambda z: not passes(z), *_Z_SEARCHED)
