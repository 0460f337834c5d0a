"""Interim looks, with a plan and without."""

from math import exp, log, pi

import numpy as np
import pytest

from processor.inference.sequential import one_sided_log_ratio, two_sided_log_ratio
from tests.support.engine import configure, decisions, finish, gist, observe, play, start
from tests.support.plans import GUARDED, ONE_GOAL, WITH_LOOKS, look, rate_look, three_arms, two_arms

UNPLANNED = {"sequential": {"effect_scale": 0.01}}
both_kinds = pytest.mark.parametrize("plan", [WITH_LOOKS, UNPLANNED], ids=["planned", "unplanned"])


def look_for(plan, control, treatment):
    """Each arm is its conversions and its count."""
    if "goals" in plan:
        return look("a", two_arms(control[0], treatment[0], (control[1], treatment[1])), acknowledge=True)
    return rate_look("a", control, treatment, acknowledge=True)


@pytest.mark.parametrize(("z", "mixing"), [(0.3, 0.1), (2.5, 4), (5, 16), (3, 400)])
def test_the_likelihood_ratio_is_its_integral(z, mixing):
    step = 1e-4
    effects = np.arange(-60, 60, step) + step / 2
    prior = np.exp(-(effects**2) / (2 * mixing)) / (2 * pi * mixing) ** 0.5
    weighted = np.exp(effects * z - effects**2 / 2) * prior * step
    assert exp(two_sided_log_ratio(z, mixing)) == pytest.approx(weighted.sum())
    assert exp(one_sided_log_ratio(z, mixing)) == pytest.approx(2 * weighted[effects > 0].sum())


def test_a_look_without_a_plan_publishes_its_p_value_effect_and_interval():
    script = [configure("uncorrected", 0.2), start("a", sequential={"effect_scale": 0.5}), observe("a", 100, 0.4)]
    (decision,) = decisions(play(script))
    v = (198 + 0.16 * 50) / 199 / 50
    z_squared, r = 98.5 * log(1 + 0.16 / (v * 99)), 0.25 / v
    margin = (v * (v + 0.25) / 0.25 * log((v + 0.25) / (v * 0.2**2))) ** 0.5
    assert decision.p_value == pytest.approx((1 + r) ** 0.5 * exp(-z_squared * r / (1 + r) / 2))
    assert (decision.effect, decision.winner, decision.comparisons) == (0.4, None, None)
    assert (decision.interval.low, decision.interval.high) == pytest.approx((0.4 - margin, 0.4 + margin))


def test_a_planned_looks_interval():
    plan = WITH_LOOKS | {"variants": ["blue", "green"]}
    (decision,) = decisions(play([start("a", **plan), look("a", three_arms(purchase=(2000, 2300, 2000)))]))
    v, level = 0.1075 * (1 - 0.1075) * 40_000 / 39_999 / 10_000, 2 * decision.level / 2
    margin = (v * 17 / 16 * log(17 / level**2)) ** 0.5
    assert (decision.winner, decision.p_value) == ("blue", pytest.approx(2 * 3.345194677e-5))
    assert (decision.interval.low, decision.interval.high) == pytest.approx((0.015 - margin, 0.015 + margin))


def test_a_loss_is_a_discovery_only_without_a_plan():
    for plan, expected in ((WITH_LOOKS, "pending"), (UNPLANNED, "discovery")):
        assert gist(play([start("a", **plan), look_for(plan, (2400, 20_000), (2000, 20_000))])[-1]) == expected


@both_kinds
def test_a_finish_keeps_the_least_p_value_and_shows_the_latest_look(plan):
    looks = [look_for(plan, (2000, 20_000), (2190, 20_000)), look_for(plan, (4000, 40_000), (4040, 40_000))]
    _, first, _, decision = play([start("a", **plan), *looks, finish("a")], restart_after=lambda place: True)
    assert (decision.outcome, decision.p_value, decision.reason) == ("no-discovery", first.p_value, None)
    assert first.p_value < 0.1 and decision.effect == pytest.approx(0.001)


def test_a_retest_wins_on_the_look_that_gave_its_p_value():
    plan = WITH_LOOKS | {"variants": ["blue", "green"]}
    script = [configure("lord++", params={"retest_after": 1}), start("x"), start("a", **plan)]
    script += [look("a", three_arms(purchase=(2000, 2000, 2280)))]
    script += [finish("a", results=three_arms(40_000, purchase=(4000, 4100, 4050))), finish("x", 0), start("b")]
    first, _, retest = decisions(play(script, restart_after=lambda place: True))
    assert (first.effect, retest.effect, retest.winner) == (pytest.approx(0.0025), pytest.approx(0.014), "green")


def test_a_variant_that_was_held_back_can_win_at_a_later_look():
    script = [start("a", **GUARDED | WITH_LOOKS)]
    script += [look("a", three_arms(purchase=(2000, 2400), refund=(200, 250)), acknowledge=True)]
    script += [look("a", three_arms(40_000, purchase=(4000, 4800), refund=(440, 440)))]
    _, held, decision = play(script)
    assert (held.code, held.p_value, held.comparisons[1].harmful) == ("pending", 1, True)
    assert (decision.winner, decision.reason) == ("blue", None)


@pytest.mark.parametrize("counts", [(20_000, 20_000), (19_000, 19_000)])
def test_a_finishs_results_count_whatever_their_counts(counts):
    script = [
        start("a", **WITH_LOOKS),
        look("a", two_arms(2000, 2000)),
        finish("a", results=two_arms(2000, 2400, counts)),
    ]
    assert decisions(play(script))[0].winner == "treatment"


def test_a_finishs_results_count_below_min_count_too():
    plan = ONE_GOAL | {"sequential": {"expected_count": 80}}
    results = two_arms(8, 60, (80, 80))
    records = play([start("a", **plan), look("a", results, acknowledge=True), finish("a", results=results)])
    assert list(map(gist, records)) == ["level", "pending", "discovery"]


@both_kinds
@pytest.mark.parametrize(("looks", "cause"), [(0, "none was taken"), (1, "none had 100 users in each arm")])
def test_a_decision_with_no_usable_look_says_so(plan, looks, cause):
    (decision,) = decisions(play([start("a", **plan), *[look_for(plan, (0, 99), (90, 900))] * looks, finish("a")]))
    assert (decision.p_value, decision.reason) == (1, f"no look was usable: {cause}")


@both_kinds
@pytest.mark.parametrize(
    ("control", "treatment", "code", "phrases"),
    [
        ((100, 1000), (100, 1000), "duplicate", ["already taken"]),
        ((90, 900), (400, 900), "conflict", ["fell from 1,000 to 900", "not taken", "cumulative"]),
        ((90, 990), (400, 1050), "conflict", ["of the control", "fell from 1,000 to 990", "cumulative"]),
        ((100, 1000), (400, 1000), "conflict", ["stood still", "summaries moved", "new users"]),
    ],
)
def test_counts_that_fell_or_stood_still(plan, control, treatment, code, phrases):
    looks = [((100, 1000), (100, 1000)), (control, treatment), ((110, 1100), (110, 1100))]
    _, _, notice, later = play([start("a", **plan), *(look_for(plan, *each) for each in looks)])
    assert (notice.code, later.code) == (code, "pending")
    assert all(phrase in notice.message for phrase in phrases), notice.message


@both_kinds
@pytest.mark.parametrize(
    ("first", "later", "code"),
    [
        ((9500, 500), (19_500, 10_500), "invalid"),
        ((500, 9500), (10_500, 19_500), "invalid"),
        ((10**6, 10**6), (2 * 10**6, 2_190_000), "pending"),  # Certain, but under a tenth.
        ((10**6, 10**6), (2 * 10**6, 2_210_000), "invalid"),
        ((100, 130), (10**6, 10**6), "pending"),  # Over a tenth, by the first look's chance.
        ((9500, 50), (19_500, 10_500), "pending"),  # The first was not usable.
    ],
)
def test_a_ramp_up(plan, first, later, code):
    looks = [look_for(plan, *((count // 10, count) for count in counts)) for counts in (first, later)]
    notice = play([start("a", **plan), *looks], restart_after=lambda place: True)[-1]
    assert (notice.code, "ramp-up" in notice.message) == (code, code == "invalid")


def test_a_ramp_up_cannot_win_at_the_finish_either():
    ramped = two_arms(1950, 2000, (19_500, 10_500))
    script = [
        start("a", **WITH_LOOKS),
        look("a", two_arms(950, 50, (9500, 500))),
        finish("a", results=ramped),
        finish("a"),
    ]
    assert list(map(gist, play(script))) == ["level", "invalid", "no-discovery"]


@pytest.mark.parametrize(
    ("excess", "at_look", "at_finish"), [(340, True, True), (400, True, False), (460, False, False)]
)
def test_a_look_bears_more_mismatch_than_a_finish(excess, at_look, at_finish):
    # Of 40,000 users, a half has a standard deviation of 100.
    results = two_arms(2000, 2000, (20_000 - excess, 20_000 + excess))
    plan = WITH_LOOKS | {"traffic": {"control": 50, "treatment": 50}}
    _, *answers = play([start("a", **plan), look("a", results, acknowledge=True), finish("a", results=results)])
    assert ["sample ratio mismatch" not in getattr(each, "message", "") for each in answers] == [at_look, at_finish]


@pytest.mark.parametrize(
    ("plan", "event", "phrase"),
    [
        (WITH_LOOKS, observe("a", 200, 0.1), "results is missing"),
        (WITH_LOOKS, observe("a", 200, 0.1, results=two_arms(1, 1)), "control cannot stand beside results"),
        (WITH_LOOKS, look("a", None), "control is missing"),
        (WITH_LOOKS, look("a", two_arms(1, 1)[:1]), "no row for any variant"),
        (WITH_LOOKS, look("a", [{"variant": "treatment", "effect": 1, "standard_error": 0.1}]), "need a count"),
        (
            WITH_LOOKS,
            finish("a", results=[{"variant": "treatment", "effect": 1, "standard_error": 0.1}]),
            "need a count",
        ),
        (UNPLANNED, look("a", two_arms(1, 1)), "results needs a plan"),
        (ONE_GOAL, look("a", two_arms(1, 1)), "without sequential"),
    ],
)
def test_a_look_of_the_wrong_kind(plan, event, phrase):
    _, notice = play([start("a", **plan), event])
    assert notice.code == "invalid" and phrase in notice.message
