"""A comparison with a margin: against a literal computation, and its level by exact enumeration."""

from decimal import Decimal
from itertools import product

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from processor.inference.difference import difference_of_arms
from tests.support.enumeration import excess_at_the_edge, rate


def likeliest_control_rate(control, treatment, edge):
    """By bisection on the log-likelihood's slope, with 28 digits. Each arm is its conversions and its count."""
    low, high = max(Decimal(0), -edge), min(Decimal(1), 1 - edge)
    for _ in range(80):
        middle = (low + high) / 2
        slope = sum(x / p - (n - x) / (1 - p) for (x, n), p in ((control, middle), (treatment, middle + edge)))
        low, high = (middle, high) if slope > 0 else (low, middle)
    return low


arms = st.integers(2, 10**9).flatmap(lambda n: st.tuples(st.integers(0, n) | st.sampled_from((0, 1, n)), st.just(n)))


@given(arms, arms, st.floats(1e-9, 0.99), st.sampled_from((1, -1)))
@example((0, 10**9), (3, 10**9), 1e-8, -1)
@example((0, 500), (0, 500), 0.01, 1)
@example((500, 500), (500, 500), 0.01, -1)
def test_the_variance_at_the_edge_is_that_of_the_likeliest_rates(control, treatment, margin, good_sign):
    edge = Decimal(-good_sign * margin)
    c = likeliest_control_rate(control, treatment, edge)
    a, b = control[1], treatment[1]
    pooled = (c * (1 - c) / a + (c + edge) * (1 - c - edge) / b) * (a + b) / (a + b - 1)
    unpooled = sum(x * (n - x) / n / n / (n - 1) for x, n in (control, treatment))
    found = difference_of_arms(rate(*control), rate(*treatment), good_sign, margin=margin, are_rates=True)
    assert found.standard_error**2 == pytest.approx(max(float(pooled), unpooled), rel=1e-5, abs=0)
    assert found.effect == treatment[0] / b - control[0] / a


# The control's rate, the users in both arms, and the margin as a share of that rate.
EDGES = [
    *product([0.0005], [4000, 40_000], [0.2, 0.9, 3.0]),
    *product([0.01], [400, 4000], [0.02, 0.5, 3.0]),
    *product([0.1], [400], [0.02, 0.5, 3.0]),
    *product([0.5], [400], [0.02, 0.3]),
    (0.97, 1000, 0.02),
]


@pytest.mark.parametrize(("chance", "users", "share_of_rate"), EDGES)
def test_no_variant_at_the_edge_passes_more_often_than_its_level(chance, users, share_of_rate):
    margin = chance * share_of_rate
    for control_share, good_sign in product((0.01, 0.1, 0.5, 0.9, 0.99), (1, -1)):
        if 0 < chance - good_sign * margin < 1:
            assert excess_at_the_edge(chance, users, control_share, margin, good_sign) <= 1.1


def test_the_enumeration_catches_a_shift_of_the_effect_alone():
    assert excess_at_the_edge(0.0005, 4000, 0.9, margin=0.0015, good_sign=-1, are_rates=False) > 100
