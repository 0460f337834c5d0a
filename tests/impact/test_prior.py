"""The expected lift, beside the truth of a simulation and a textbook's formula."""

import math
import random

import numpy as np
import pytest

from processor.impact.lift_totals import add_up
from processor.impact.prior import FEWEST_TESTS, Lift, prior_of_tests
from tests.support.true_lifts import EFFECTS, accuracy


def prior_of(lifts):
    return prior_of_tests([each] for each in lifts)


@pytest.mark.slow
@pytest.mark.parametrize("stops_early", [False, True])
@pytest.mark.parametrize("effects", EFFECTS)
def test_the_expected_total_is_near_the_truth_and_its_interval_holds_it(effects, stops_early):
    found = accuracy(effects, tests=1000, stops_early=stops_early, runs=200)
    assert found.measured_bias > 0.15  # There is something to correct.
    assert abs(found.expected_bias) < 0.03 and found.typical_error < 0.1
    assert 0.85 <= found.coverage <= 0.97


@pytest.mark.parametrize("good_sign", [1, -1])
def test_with_normal_effects_it_is_the_conjugate_posterior(good_sign):
    spread, error = 0.002, 0.001  # So small that a lift and its logarithm agree.
    measured = np.random.default_rng(1).normal(0, math.hypot(spread, error), 50_000)
    prior = prior_of([Lift(each, error, good_sign) for each in measured])
    trust = spread**2 / (spread**2 + error**2)
    for lift in (-0.003, 0.002, 0.004):
        total = add_up([winner := Lift(lift, error, good_sign)], prior.expectations([winner]))
        assert total.expected == pytest.approx(trust * lift, rel=0.03)
        assert total.high - total.expected == pytest.approx(1.645 * math.sqrt(trust) * error, rel=0.1)


def test_among_changes_that_do_nothing_luck_is_discounted_and_strong_evidence_is_not():
    nulls = [Lift(each, 0.02) for each in np.random.default_rng(1).normal(0, 0.02, 2000)]
    lucky, certain = Lift(0.062, 0.02), Lift(0.5, 0.002)
    prior = prior_of([*nulls, lucky, certain])
    assert prior.expected(lucky) < lucky.measured / 3 and prior.expected(certain) == pytest.approx(0.5, rel=0.002)


def test_too_few_tests_give_no_prior_however_many_variants_they_have():
    test = [Lift(0.01, 0.02)] * 9
    assert prior_of_tests([test] * (FEWEST_TESTS - 1)) is None and prior_of_tests([test] * FEWEST_TESTS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(20))
def test_any_lifts_give_finite_figures_whatever_their_order(seed):
    drawn = random.Random(seed)
    sizes = drawn.sample((0, 1e-60, 1e-9, 0.01, 1, 7, 1e60), 3)
    lifts = [
        Lift(drawn.choice((1, -1)) * drawn.choice(sizes), drawn.choice(sizes), drawn.choice((1, -1))) for _ in range(40)
    ]
    total = add_up(lifts, prior_of(lifts).expectations(lifts))
    assert all(map(math.isfinite, total)) and total.low <= total.expected <= total.high
    assert add_up(lifts, prior_of(lifts[::-1]).expectations(lifts)) == total
