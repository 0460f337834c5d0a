"""What testing each experiment by itself at 5% would have said."""

from typing import Final

from processor.engine.records import Decision
from processor.inference.normal import upper_quantile
from processor.outcomes.readings import best_comparison, hurdles
from processor.procedures.rule import DISCOVERY

USUAL_LEVEL: Final = 0.05
POWER: Final = 0.8


def usual_p_value(decision: Decision) -> float | None:
    """Two-sided for a plan, and otherwise as it was given."""
    if decision.comparisons is None:
        return decision.p_value
    best = best_comparison(decision)
    sides = 1 if decision.ended_by else 2  # A score's p-value has been doubled already.
    return min(1.0, sides * max(each.p_value for each in hurdles(decision, best))) if best else None


def passes_usual_test(decision: Decision) -> bool:
    if decision.comparisons and min([each.p_value for each in decision.comparisons]) > USUAL_LEVEL:
        return False  # As for most, and far quicker than finding the best.
    p_value = usual_p_value(decision)
    return p_value is not None and p_value <= USUAL_LEVEL


def is_near_miss(decision: Decision) -> bool:
    """It is significant at 5%, but missed its level. A retest only repeats a result that has been counted."""
    return decision.outcome != DISCOVERY and not decision.retest_of and passes_usual_test(decision)


def usual_interval(effect: float, standard_error: float) -> tuple[float, float]:
    margin = upper_quantile(USUAL_LEVEL / 2) * standard_error
    return effect - margin, effect + margin


def user_factor(tail: float) -> float:
    """The users that a z-test with this one-sided level needs, as a multiple of those at a two-sided 5%."""
    for_power = upper_quantile(1 - POWER)
    return ((upper_quantile(tail) + for_power) / (upper_quantile(USUAL_LEVEL / 2) + for_power)) ** 2
