"""One comparison: its worked values, a literal computation, and its level by exact enumeration."""

from math import log
from statistics import NormalDist, fmean, variance

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from processor.inference.difference import Arm, difference_of_arms
from tests.support.enumeration import CONTROL_SHARES, LEVELS, RATES_AND_USERS, chances_of_passing, rate


@pytest.mark.parametrize(
    ("control", "treatment", "good_sign", "z"),
    [
        (rate(2000, 20_000), rate(2240, 20_000), 1, 3.897321452),
        (rate(2240, 20_000), rate(2000, 20_000), 1, -3.897321452),
        (rate(0, 500), rate(95, 9500), 1, 2.239879831),
        (Arm(4000, 310, 14_400), Arm(1000, 296, 12_100), -1, 3.340178310),
        (rate(0, 500), rate(0, 900), 1, 0),
    ],
)
def test_worked_z(control, treatment, good_sign, z):
    assert difference_of_arms(control, treatment, good_sign).z == pytest.approx(z, abs=1e-9)


def test_worked_variance():
    found = difference_of_arms(rate(2000, 20_000), rate(2240, 20_000))
    assert found.standard_error**2 == pytest.approx(9.476636916e-6, rel=1e-9)


samples = st.lists(st.integers(-50, 50), min_size=2, max_size=30)


@given(samples, samples)
def test_against_the_samples_themselves(first, second):
    a, b, effect = len(first), len(second), fmean(second) - fmean(first)
    v = max(variance(first) / a + variance(second) / b, variance(first + second) * (1 / a + 1 / b))
    freedom = min(a, b) - 1
    z = np.sign(effect) * ((freedom - 0.5) * log(1 + effect**2 / (v * freedom))) ** 0.5 if v else 0
    found = difference_of_arms(*(Arm(len(each), fmean(each), variance(each)) for each in (first, second)))
    assert (found.standard_error, found.p_value) == pytest.approx((v**0.5, 1 - NormalDist().cdf(z)), abs=1e-7)


@pytest.mark.parametrize("good_sign", [1, -1])
@pytest.mark.parametrize("control_share", CONTROL_SHARES)
@pytest.mark.parametrize(("chance", "users"), RATES_AND_USERS)
def test_no_a_a_test_passes_more_often_than_its_level(chance, users, control_share, good_sign):
    control_count = round(users * control_share)
    passing = chances_of_passing(
        lambda control, treatment: difference_of_arms(control, treatment, good_sign).p_value,
        chance,
        control_count,
        users - control_count,
    )
    assert max(passing / LEVELS) <= 1.1


def test_the_enumeration_catches_the_usual_z_test():
    def usual(control, treatment):
        error = (control.variance / control.count + treatment.variance / treatment.count) ** 0.5
        return 1 - NormalDist().cdf((treatment.mean - control.mean) / error) if error else 1

    assert max(chances_of_passing(usual, 0.01, 500, 9500) / LEVELS) > 500
