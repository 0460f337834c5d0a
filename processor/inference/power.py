"""The chance that one comparison passes, from the very statistic that decides it.

The estimate is taken as normal. The statistic's own variance depends on the data, so the bar that the estimate must
clear is found by putting data through it.
"""

from dataclasses import dataclass
from math import copysign, exp, log, sqrt
from typing import Final

import numpy as np

from processor.inference.difference import Arm, arm_of_rate, difference_of_arms
from processor.inference.normal import last_where, upper_tail
from processor.inference.plan import Sequential
from processor.inference.sequential import MIXING_AT_EXPECTED_COUNT, one_sided_log_ratio

_MOST_LOOKS: Final = 50  # Further looks add a little power, which is left uncounted.
_REACH: Final = 8.0  # In standard errors. Nothing likely lies beyond.
_GRID_STEPS: Final = 16  # For each standard deviation of what one look adds.


@dataclass(frozen=True)
class Setting:
    """Without a `baseline_rate`, `effect` is in standard deviations. A weight is a multiple of the smallest arm."""

    level: float
    effect: float
    baseline_rate: float | None
    control_weight: float
    variant_weight: float
    looks: int | None


def power_at(setting: Setting, users: int) -> float:
    """`users` are in the smallest arm at the finish."""
    if setting.looks is None:
        return upper_tail(_bar(setting, users, mixing=None))
    looks = min(setting.looks, _MOST_LOOKS)
    bars = []
    for look in range(1, looks + 1):
        so_far = users * look // looks
        usable = look == looks or so_far >= Sequential().min_count
        bars.append(_bar(setting, users=so_far, mixing=MIXING_AT_EXPECTED_COUNT * look / looks) if usable else _REACH)
    return _chance_to_cross(bars)


def expected_z(setting: Setting, users: int) -> float:
    return difference_of_arms(*_arms(setting, users, luck=0.0), good_sign=1 if setting.effect > 0 else -1).z


def _bar(setting: Setting, users: int, mixing: float | None) -> float:
    """How many standard errors of luck the variant needs in order to pass. Below 0, it can afford bad luck."""

    def fails(luck: float) -> bool:
        control, treatment = _arms(setting, users, luck)
        difference = difference_of_arms(control, treatment, good_sign=1 if setting.effect > 0 else -1)
        if mixing is None:
            return difference.p_value > setting.level
        return one_sided_log_ratio(difference.z, mixing) < -log(setting.level)

    return log(last_where(lambda scaled: fails(log(scaled)), low=exp(-_REACH), high=exp(_REACH)))


def _arms(setting: Setting, users: int, luck: float) -> tuple[Arm, Arm]:
    """The likeliest data whose difference is `luck` standard errors better than the true one."""
    control_count = round(users * setting.control_weight)
    variant_count = round(users * setting.variant_weight)
    rate = setting.baseline_rate
    if rate is None:
        mean = setting.effect + copysign(1, setting.effect) * luck * sqrt(1 / control_count + 1 / variant_count)
        return Arm(count=control_count, mean=0.0, variance=1.0), Arm(count=variant_count, mean=mean, variance=1.0)
    variant_rate = rate + setting.effect
    control_noise = rate * (1 - rate) / control_count
    variant_noise = variant_rate * (1 - variant_rate) / variant_count
    shift = copysign(1, setting.effect) * luck / sqrt(control_noise + variant_noise)
    return (
        arm_of_rate(control_count, min(1.0, max(0.0, rate - shift * control_noise))),
        arm_of_rate(variant_count, min(1.0, max(0.0, variant_rate + shift * variant_noise))),
    )


def _chance_to_cross(bars: list[float]) -> float:
    """That a standard normal random walk, over the root of its steps so far, ever passes its bar."""
    half_width = int(_REACH * _GRID_STEPS * sqrt(len(bars)))
    grid = np.arange(-half_width, half_width + 1) / _GRID_STEPS
    step = np.exp(-(grid[np.abs(grid) <= _REACH] ** 2) / 2)
    step /= step.sum()
    running = (grid == 0).astype(float)
    for look, bar in enumerate(bars, 1):
        share_below_bar = np.clip((bar * sqrt(look) - grid) * _GRID_STEPS + 0.5, 0, 1)
        running = np.convolve(running, step, mode="same") * share_below_bar
    return 1 - float(running.sum())
