"""Each user's own values, as a shop would have them before any query totals them."""

import numpy as np

from processor.inference.pairs import pairs_of
from processor.inference.results import Result
from processor.procedures.inputs import Design
from tests.support.margins import sums_of

ROLES = (None, "denominator", "covariate")


def draw_users(random, count, lift=0):
    """Users differ in how often they order and in what they spend. The covariate is last month's revenue."""
    habit = random.gamma(2, 1, count)
    basket = random.lognormal(3, 0.4, count)
    orders = random.poisson(habit)
    return {
        "revenue": (1 + lift) * basket * random.gamma(4 * orders, 1 / 4),
        "denominator": 1.0 * orders,
        "covariate": basket * random.poisson(habit),
    }


def share_of_a_a_tests_that_pass(role, counts, level, runs):
    """For the goals increase and decrease. `role` says what the rows have beside the revenue."""
    random, plan, p_values = np.random.default_rng(1), Design(goals={"revenue": "increase"}).plan(), []
    for _ in range(runs):
        arms = zip(("control", "treatment"), (draw_users(random, count) for count in counts), strict=True)
        (pair,) = pairs_of(plan, [Result(name, **sums_of(arm["revenue"], arm.get(role), role)) for name, arm in arms])
        p_values.append(pair.difference(good_sign=1).p_value)
    return np.mean(np.array(p_values) <= level), np.mean(1 - np.array(p_values) <= level)
