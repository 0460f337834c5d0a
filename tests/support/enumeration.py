"""The exact chance that an A/A test of a rate passes, or a variant that is just at its margin's edge."""

from math import exp, lgamma, log

import numpy as np

from processor.inference.difference import arm_of_rate, difference_of_arms

LEVELS = np.array([1e-2, 1e-3, 1e-4, 1e-5])
NEGLIGIBLE = 1e-10
CONTROL_SHARES = [0.5, 0.7, 0.9, 0.95, 0.99]
RATES_AND_USERS = [
    (0.0005, 20_000),
    (0.0005, 400_000),
    (0.01, 2000),
    (0.01, 10_000),
    (0.01, 50_000),
    (0.1, 200),
    (0.1, 5000),
    (0.5, 200),
    (0.5, 2000),
    (0.97, 5000),
]


def rate(conversions, count):
    return arm_of_rate(count, conversions / count)


def binomial(count, chance):
    """Each number of conversions that is not negligible, with its probability."""
    centre, reach = int(count * chance), int(8 * (count * chance) ** 0.5) + 12
    outcomes = {}
    for k in range(max(0, centre - reach), min(count, centre + reach) + 1):
        ways = lgamma(count + 1) - lgamma(k + 1) - lgamma(count - k + 1)
        outcomes[k] = exp(ways + k * log(chance) + (count - k) * log(1 - chance))
    return {k: probability for k, probability in outcomes.items() if probability > NEGLIGIBLE}


def chances_of_passing(p_value_of, chance, control_count, treatment_count, effect=0, levels=LEVELS):
    """For each of the levels. What the enumeration leaves out counts as passing."""
    controls, treatments = binomial(control_count, chance), binomial(treatment_count, chance + effect)
    weights = np.outer(list(controls.values()), list(treatments.values()))
    arms = [rate(k, treatment_count) for k in treatments]
    p_values = np.array([[p_value_of(rate(k, control_count), arm) for arm in arms] for k in controls])
    return np.array([1 - weights[p_values > level].sum() for level in levels])


def excess_at_the_edge(chance, users, control_share, margin, good_sign, are_rates=True, levels=LEVELS):
    """The most that a variant which is worse by just the margin passes, over the level."""

    def p_value(control, treatment):
        return difference_of_arms(control, treatment, good_sign, margin=margin, are_rates=are_rates).p_value

    control_count = round(users * control_share)
    passing = chances_of_passing(p_value, chance, control_count, users - control_count, -good_sign * margin, levels)
    return max(passing / levels)
