"""Margins in words: what was allowed, what was measured, and the users that a doubt would take to settle."""

from collections.abc import Iterable, Sequence
from math import inf

from processor.engine.records import Decision, Progress
from processor.inference.advice import LookComparison
from processor.inference.analysis import Comparison
from processor.inference.margins import growth_for_a_new_test, growth_while_running, room_left
from processor.outcomes.explanation import listed
from processor.outcomes.figures import figure, roughly
from processor.outcomes.names import Names
from processor.outcomes.usual_test import POWER


def margins_named(comparisons: Iterable[Comparison], names: Names) -> str:
    return listed(f"the margin of {figure(each.margin, 6)} on {names.metric(each.metric)}" for each in comparisons)


def worse_on(harms: Iterable[Comparison], names: Names) -> str:
    def named(harm: Comparison) -> str:
        return names.metric(harm.metric) + (
            f" than its margin of {figure(harm.margin, 6)} allows" if harm.margin else ""
        )

    return f"worse on {listed(map(named, harms))}"


def is_outside(doubts: Iterable[Comparison]) -> bool:
    return any(room_left(each) <= 0 for each in doubts)


def _out_of_reach(doubts: Sequence[Comparison]) -> str:
    if is_outside(doubts):
        return "As measured it is not within the margin, so more users are unlikely to show that it is safe."
    return "Its numbers do not tell how many users could show that it is safe."


def users_for_a_new_test(decision: Decision, doubts: Sequence[Comparison]) -> str:
    variants = len({each.variant for each in decision.comparisons or ()})
    level = (decision.threshold or 0.0) / variants
    growths = [growth_for_a_new_test(each, level=level, power=POWER) or inf for each in doubts]
    growth = max(growths)
    if growth == inf:
        return _out_of_reach(doubts)
    needs = "If the true difference is as measured, a test of a fixed size needs about"
    if not (count := doubts[growths.index(growth)].count):
        return f"{needs} {figure(growth, 2)} times its users to show that it is safe."
    more = f", which is {roughly(count * (growth - 1))} more than this one had" if growth > 1 else ""
    return f"{needs} {roughly(count * growth)} users in its smallest arm to show that it is safe{more}."


def users_still_needed(look: Progress, doubts: Sequence[LookComparison]) -> str:
    level = look.level / len(look.variants)
    growths = [growth_while_running(each, level=level, has_max_count=bool(look.max_count)) or inf for each in doubts]
    growth = max(growths)
    if growth == inf:
        return _out_of_reach(doubts)
    hardest = doubts[growths.index(growth)]
    more = roughly((hardest.count or 0) * (growth - 1))
    needs = (
        f"If the difference stays as it is, showing that it is safe takes about {more} more users in its smallest arm"
    )
    if look.max_count and hardest.progress * growth > 1:
        return f"{needs}, which is more than its max_count leaves."
    return f"{needs}."
