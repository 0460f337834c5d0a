"""The chance that comparisons pass, from the very statistic that decides them.

The estimate is taken as normal. The statistic's own variance depends on the data, so the bar that the estimate must
clear is found by putting data through it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, log, prod, sqrt
from typing import Final

import numpy as np

from processor.common.store import Floats
from processor.inference.difference import Arm, Difference, arm_of_rate, difference_of_arms
from processor.inference.normal import last_where, upper_tail
from processor.inference.plan import Sequential
from processor.inference.sequential import MIXING_AT_EXPECTED_COUNT, one_sided_log_ratio

MOST_LOOKS: Final = 50  # Further looks gain a little, which is left uncounted.
_REACH: Final = 8.0  # In standard errors. Nothing likely lies beyond.
_MOST_PATHS: Final = 20_000
_MOST_DRAWS: Final = 4_000_000
_BISECTIONS: Final = 60
_BISECTIONS_WITH_A_MARGIN: Final = 20  # Each costs more, and these give five digits.
_GRID_STEPS: Final = 16  # For each standard deviation of what one look adds.


@dataclass(frozen=True)
class Setting:
    """Without a `baseline_rate`, `effect` and `margin` are in standard deviations.

    A weight is a multiple of the smallest arm. `variance_left` is the share that a covariate does not explain.
    """

    level: float
    effect: float
    baseline_rate: float | None
    control_weight: float
    variant_weight: float
    looks: int | None
    good_sign: int
    margin: float = 0.0
    variance_left: float = 1.0


def power_at(settings: Sequence[Setting], users: int) -> float:
    """That all of these independent metrics pass at one look. `users` are in the smallest arm at the finish."""
    if settings[0].looks is None:
        return prod(upper_tail(_bar(each, users, mixing=None)) for each in settings)
    bars = [_bars_of_the_looks(each, users) for each in settings]
    if len(bars) == 1:
        return _chance_to_cross(bars[0])
    passes = draw_luck(metrics=len(bars), looks=len(bars[0])) > np.array(bars)
    return float(np.mean(np.any(np.all(passes, axis=1), axis=1)))


def expected_z(setting: Setting, users: int) -> float:
    return _difference(setting, users, luck=0.0).z


def draw_luck(metrics: int, looks: int) -> Floats:
    """The z of metrics that nothing changes, by path, metric and evenly spaced look. The draws never change."""
    paths = min(_MOST_PATHS, _MOST_DRAWS // (looks * metrics) + 1)
    steps = np.random.RandomState(0).standard_normal((paths, metrics, looks))
    luck: Floats = steps.cumsum(axis=2) / np.sqrt(np.arange(1, looks + 1))
    return luck


def _bars_of_the_looks(setting: Setting, users: int) -> list[float]:
    assert setting.looks
    looks = min(setting.looks, MOST_LOOKS)
    bars = []
    for look in range(1, looks + 1):
        so_far = users * look // looks
        usable = look == looks or so_far >= Sequential().min_count
        bars.append(_bar(setting, users=so_far, mixing=MIXING_AT_EXPECTED_COUNT * look / looks) if usable else _REACH)
    return bars


def _bar(setting: Setting, users: int, mixing: float | None) -> float:
    """How many standard errors of luck the variant needs in order to pass. Below 0, it can afford bad luck."""

    def fails(luck: float) -> bool:
        difference = _difference(setting, users, luck)
        if mixing is None:
            return difference.p_value > setting.level
        return one_sided_log_ratio(difference.z, mixing) < -log(setting.level)

    steps = _BISECTIONS_WITH_A_MARGIN if setting.margin else _BISECTIONS
    return log(last_where(lambda scaled: fails(log(scaled)), low=exp(-_REACH), high=exp(_REACH), steps=steps))


def _difference(setting: Setting, users: int, luck: float) -> Difference:
    left = setting.variance_left
    control, treatment = _arms(setting, users, luck=luck * sqrt(left))
    control.variance *= left
    treatment.variance *= left
    are_rates = setting.baseline_rate is not None and left == 1  # With a covariate, a rate comes as sums.
    return difference_of_arms(control, treatment, setting.good_sign, margin=setting.margin, are_rates=are_rates)


def _arms(setting: Setting, users: int, luck: float) -> tuple[Arm, Arm]:
    """The likeliest data whose difference is `luck` standard errors better than the true one."""
    control_count = round(users * setting.control_weight)
    variant_count = round(users * setting.variant_weight)
    rate = setting.baseline_rate
    if rate is None:
        mean = setting.effect + setting.good_sign * luck * sqrt(1 / control_count + 1 / variant_count)
        return Arm(count=control_count, mean=0.0, variance=1.0), Arm(count=variant_count, mean=mean, variance=1.0)
    variant_rate = rate + setting.effect
    control_noise = rate * (1 - rate) / control_count
    variant_noise = variant_rate * (1 - variant_rate) / variant_count
    shift = setting.good_sign * luck / sqrt(control_noise + variant_noise)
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
