"""Which margins a variant has shown that it stays within, and the users that the others would need."""

from collections.abc import Iterable, Sequence
from math import sqrt
from typing import Final

from msgspec import structs

from processor.inference.advice import LookComparison
from processor.inference.analysis import Comparison, can_win, harms_by_variant
from processor.inference.boundaries import winning_z
from processor.inference.normal import last_where, upper_quantile
from processor.inference.plan import GOOD_SIGNS, Plan

_MOST_GROWTH: Final = 1e6


def held_against_margins(comparisons: Iterable[Comparison], plan: Plan, threshold: float) -> list[Comparison]:
    return [
        structs.replace(each, within_margin=min(1.0, plan.chances_of(each.metric) * each.p_value) <= threshold)
        if each.margin
        else each
        for each in comparisons
    ]


def margins_not_shown(comparisons: Iterable[Comparison], variant: str) -> list[Comparison]:
    return [each for each in comparisons if each.variant == variant and each.margin and not each.within_margin]


def helped_but_not_shown_safe(comparisons: Sequence[Comparison], plan: Plan, threshold: float) -> str | None:
    """The strongest variant that only a guardrail's margin keeps from winning."""
    harms = harms_by_variant(comparisons)
    gains = [each for each in comparisons if each.metric in plan.goals and not each.margin and can_win(each, harms)]
    for gain in sorted(gains, key=lambda each: each.p_value):
        if plan.chances * gain.p_value <= threshold and margins_not_shown(comparisons, gain.variant):
            return gain.variant
    return None


def room_left(comparison: Comparison) -> float:
    """How far inside its margin the measured effect lies. Below 0 it is outside."""
    assert comparison.direction
    return GOOD_SIGNS[comparison.direction] * (comparison.effect - comparison.edge)


def growth_for_a_new_test(comparison: Comparison, level: float, power: float) -> float | None:
    """The multiple of its users with which a fixed size would show the margin, if the true effect is as measured.

    `level` is this comparison's share. None if no number of users is likely to do.
    """
    room = room_left(comparison)
    if not (room > 0 and comparison.standard_error and 0 < level < 0.5):
        return None
    root = (upper_quantile(level) + upper_quantile(1 - power)) * comparison.standard_error / room
    return root * root if root * root <= _MOST_GROWTH else None


def growth_while_running(comparison: LookComparison, level: float, has_max_count: bool) -> float | None:
    """The multiple of its users at which a look would show the margin, if the measured effect stays as it is."""

    def falls_short(growth: float) -> bool:
        return comparison.z * sqrt(growth) < winning_z(comparison.progress * growth, level, has_max_count)

    if not (comparison.z > 0 and comparison.progress and 0 < level < 0.5) or falls_short(_MOST_GROWTH):
        return None
    return last_where(falls_short, low=1.0, high=_MOST_GROWTH)
