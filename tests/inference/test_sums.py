"""Rows of sums: against tea-tasting on each user's own values, in A/A tests, and where only rounding is left."""

from math import log1p, sqrt

import numpy as np
import pytest

from processor.common.errors import Refusal
from processor.inference.analysis import analyse
from processor.inference.pairs import pairs_of
from processor.inference.results import Result
from processor.procedures.inputs import Design
from tests.support.effort import draws
from tests.support.margins import sums_of
from tests.support.users import ROLES, draw_users, share_of_a_a_tests_that_pass

PLAN = Design(goals={"revenue": "increase"}).plan()


def paired(control, treatment):
    return pairs_of(PLAN, [Result("control", **control), Result("treatment", **treatment)])


def compared(control, treatment):
    return analyse(PLAN, paired(control, treatment)).comparisons[0]


@pytest.mark.slow
@pytest.mark.xdist_group("tea-tasting")
@pytest.mark.parametrize("counts", [(20_000, 20_000), (36_000, 4000)])
@pytest.mark.parametrize("role", ROLES)
def test_tea_tasting_agrees(role, counts):
    import pyarrow as pa
    import tea_tasting

    random = np.random.default_rng(27)
    arms = [draw_users(random, count, lift) for count, lift in zip(counts, (0, 0.06), strict=True)]
    columns = {name: np.concatenate([arm[name] for arm in arms]) for name in arms[0]}
    metric = {
        None: tea_tasting.Mean("revenue"),
        "denominator": tea_tasting.RatioOfMeans("revenue", "denominator"),
        "covariate": tea_tasting.Mean("revenue", "covariate"),
    }[role]
    theirs = metric.analyze(pa.table(columns | {"arm": np.repeat([0, 1], counts)}), 0, 1, variant="arm")
    (pair,) = paired(*(sums_of(arm["revenue"], arm.get(role), role) for arm in arms))
    their_error = theirs.effect_size / theirs.statistic
    # It fits the covariate's slope over both arms at once, and we fit it within each.
    tolerance = 1e-3 if role == "covariate" else 1e-9
    assert pair.effect == pytest.approx(theirs.effect_size, abs=tolerance * their_error)
    assert (pair.control.mean, pair.treatment.mean) == pytest.approx((theirs.control, theirs.treatment), rel=tolerance)
    unpooled = sum(arm.variance / arm.count for arm in (pair.control, pair.treatment))
    assert sqrt(unpooled) == pytest.approx(their_error, rel=tolerance)
    # Its test is Welch's. Ours takes the pooled variance where that is larger, so it is never the bolder.
    ours = pair.difference(good_sign=1)
    freedom = min(counts) - 1
    bound_on_theirs = sqrt((freedom - 0.5) * log1p(theirs.statistic**2 / freedom))
    assert 0.93 * bound_on_theirs <= ours.z <= bound_on_theirs + tolerance
    assert counts[0] != counts[1] or ours.z == pytest.approx(theirs.statistic, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(500, 500), (900, 100)])
@pytest.mark.parametrize("role", ROLES)
def test_a_a_tests_stay_within_their_level(role, counts):
    runs, level = draws(20_000), 0.02
    shares = share_of_a_a_tests_that_pass(role, counts, level=level, runs=runs)
    assert level / 4 < max(shares) <= level + 2 * sqrt(level / runs)


def added_one_by_one(values, others=None, role=None):
    """As a warehouse does, which loses more than numpy's pairwise sums."""
    columns = {"sum": values, "sum_squares": values * values}
    if role:
        columns |= {f"{role}_sum": others, f"{role}_sum_squares": others * others, "sum_products": values * others}
    return {"count": len(values)} | {name: float(column.cumsum()[-1]) for name, column in columns.items()}


@pytest.mark.parametrize("role", ROLES)
def test_where_nothing_varies_rounding_is_neither_refused_nor_a_win(role):
    """A fixed price, a fixed price for each order, and a covariate that is the metric itself."""
    random, below_zero = np.random.default_rng(1), 0
    for _ in range(60):
        price = random.uniform(0.1, 100)
        orders = [
            random.poisson(2, random.integers(100, 20_000)) if role else np.ones(random.integers(100, 20_000))
            for _ in "ab"
        ]
        rows = [added_one_by_one(price * each, 1.0 * each, role) for each in orders]
        below_zero += rows[0]["sum_squares"] < rows[0]["sum"] ** 2 / rows[0]["count"]
        assert 0.4 < compared(*rows).p_value < 0.6
    assert role or below_zero > 10


def test_a_real_difference_between_constants_still_counts():
    assert compared(sums_of(np.full(1000, 0.1)), sums_of(np.full(1000, 0.1001))).p_value < 1e-50


@pytest.mark.parametrize("constants", [(0, 0), (0.1, 0.1), (0.1, 0.7)])
def test_a_covariate_that_never_varies_changes_nothing(constants):
    values = np.random.default_rng(1).normal(5, 1, (2, 3000))
    adjusted = [added_one_by_one(y, np.full(3000, x), "covariate") for y, x in zip(values, constants, strict=True)]
    assert compared(*adjusted) == compared(*map(added_one_by_one, values))


def test_any_sums_in_range_give_a_result_or_a_refusal():
    random, outcomes = np.random.default_rng(1), set()
    sizes = (0.0, 5e-324, 1e-160, 1e-50, 1.0, 7.0, 1e49, 1e100)
    for _ in range(4000):
        role = ROLES[random.integers(3)]
        names = list(sums_of([1.0], [1.0], role))[1:]
        rows = [{name: sizes[random.integers(len(sizes))] for name in names} for _ in "ab"]
        try:
            found = compared(*(row | {"count": int(random.choice([2, 1000, 2**53]))} for row in rows))
        except Refusal as refusal:
            outcomes.add(refusal.message.startswith("results["))
        else:
            outcomes.add("taken")
            assert np.isfinite([found.effect, found.standard_error]).all() and 0 <= found.p_value <= 1
    assert outcomes == {True, "taken"}
