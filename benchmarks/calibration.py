"""What is measured, and not proved, about planned experiments. Seeded, so the same on every machine."""

from itertools import product

import numpy as np

from benchmarks.report import heading, row
from processor.inference.difference import Arm, difference_of_arms
from tests.support.enumeration import CONTROL_SHARES, LEVELS, RATES_AND_USERS, chances_of_passing, excess_at_the_edge
from tests.support.shipping import USERS, bad_share_of_winners, shipped_with_plans, simulate
from tests.support.users import ROLES, share_of_a_a_tests_that_pass


def worst_for_rates():
    worst = 0
    for (chance, users), share, sign in product(RATES_AND_USERS, CONTROL_SHARES, (1, -1)):

        def p_value(control, treatment, sign=sign):
            return difference_of_arms(control, treatment, sign).p_value

        control_count = round(users * share)
        worst = max(worst, *chances_of_passing(p_value, chance, control_count, users - control_count) / LEVELS)
    return worst


def for_skewed_revenue(control_count, treatment_count, level=0.001, runs=200_000):
    """One user in twenty buys, for a lognormal amount. Gives the ratio for the goals increase and decrease."""
    random = np.random.default_rng(1)

    def arm(count):
        amounts = random.lognormal(0, 1.5, random.binomial(count, 0.05))
        mean = amounts.sum() / count
        return Arm(count, mean, (amounts @ amounts - count * mean**2) / (count - 1))

    p_values = np.array([difference_of_arms(arm(control_count), arm(treatment_count)).p_value for _ in range(runs)])
    return np.mean(p_values <= level) / level, np.mean(1 - p_values <= level) / level


def worst_share_that_does_not_help():
    random, worst = np.random.default_rng(1), 0
    for variants, metrics, (wins, harms) in product((1, 2, 4, 8), (1, 3), ((0.02, 0.2), (0.1, 0.1), (0.3, 0))):
        streams = (shipped_with_plans(*simulate(random, wins, harms, variants, metrics)) for _ in range(20))
        worst = max(worst, np.mean([1 - np.mean(helps) if helps else 0 for helps in streams]))
    return worst


def worst_at_a_margins_edge(**how):
    rates_and_users = [*product((0.0005, 0.01), (400, 4000, 40_000)), *product((0.1, 0.5), (400, 4000))]
    grid = product(rates_and_users, (0.01, 0.1, 0.5, 0.9, 0.99), (0.02, 0.2, 0.9, 3), (1, -1))
    return max(
        excess_at_the_edge(chance, users, control_share, margin=chance * share, good_sign=sign, **how)
        for (chance, users), control_share, share, sign in grid
        if 0 < chance * (1 - sign * share) < 1 and chance * share < 1
    )


def margins_and_sums():
    at_the_edge = "rates at a margin's edge: passes over level, at worst"
    row(at_the_edge, f"{worst_at_a_margins_edge():.2f}")
    row(f"{at_the_edge}, at a level of 0.05", f"{worst_at_a_margins_edge(levels=np.array([0.05])):.2f}")
    row(f"{at_the_edge}, if sent as means", f"{worst_at_a_margins_edge(are_rates=False):,.0f}")
    for role, counts in product(ROLES, ((1000, 1000), (1800, 200))):
        shares = share_of_a_a_tests_that_pass(role, counts, level=0.005, runs=100_000)
        what = "A/A tests of sums with {}, {:,} against {:,}".format(f"a {role}" if role else "nothing else", *counts)
        row(f"{what}: passes over level, up and down", " and ".join(f"{each / 0.005:.2f}" for each in shares))
    random = np.random.default_rng(1)
    for has_margin, variants, max_count in product((True, False), (1, 3), (None, USERS)):
        share, winners = np.mean(
            [bad_share_of_winners(random, variants, has_margin, max_count) for _ in range(20)], axis=0
        )
        what = f"margin {has_margin}, {variants} variants, max_count {max_count}"
        row(f"share of winners that are past the margin or do nothing: {what}", f"{share:.3f} of {winners:.0f}")


def calibration(broker, runs):
    heading("Calibration", "what", "figure")
    row("A/A tests of rates: passes over level, at worst", f"{worst_for_rates():.2f}")
    for counts in ((10_000, 10_000), (18_000, 2000)):
        ratios = "{:.2f} and {:.2f}".format(*for_skewed_revenue(*counts))
        row("A/A tests of revenue, {:,} against {:,}: passes over level, up and down".format(*counts), ratios)
    row("share of winners that do not help, at worst", f"{worst_share_that_does_not_help():.3f}")
    margins_and_sums()
