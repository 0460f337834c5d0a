"""`max_count`, advice, the guard against a jump, and guardrails at a look."""

from math import exp, sqrt
from statistics import NormalDist

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.engine import abandon, decisions, finish, gist, notices, play, start, updates
from tests.support.plans import ONE_GOAL, look, three_arms
from tests.support.stopping import (
    ALL_WORKED_LOOKS,
    GUARDED_EARLY,
    STOPS_EARLY,
    assert_the_worked_looks,
    counts,
    watched,
)

FIRST_LEVEL = 0.001344537735
NORMAL = NormalDist()
TWO_VARIANTS = STOPS_EARLY | {"variants": ["blue", "green"]}


@pytest.mark.parametrize("restarts", [False, True])
def test_the_worked_values(restarts):
    assert_the_worked_looks(play(ALL_WORKED_LOOKS, restart_after=lambda place: restarts, with_updates=True))


def literal_state(goal_z, guardrail_z, t, has_max_count):
    def mixture(z):
        r = 16 * t
        return 2 * NORMAL.cdf(z * sqrt(r / (1 + r))) * exp(z * z * r / (1 + r) / 2) / sqrt(1 + r)

    p_value = 2 * (1 - NORMAL.cdf(goal_z * sqrt(t))) if has_max_count else 1 / mixture(goal_z)
    if p_value <= FIRST_LEVEL and guardrail_z >= 0:
        return "wins"
    if max(mixture(-goal_z), mixture(-guardrail_z)) >= 2 / 0.01:
        return "harmful"
    if has_max_count:
        is_futile = t >= 0.2 and goal_z * sqrt(t) <= NORMAL.inv_cdf(1 - FIRST_LEVEL / 2) * t - 0.9
    else:
        is_futile = t >= 1 and goal_z <= 1
    return "futile" if is_futile else "running"


@given(st.integers(1000, 29_999), st.integers(-6, 9), st.integers(-6, 4), st.booleans())
def test_a_first_looks_state_is_the_literal_one(users, gain, fewer_refunds, has_max_count):
    users *= 1 if has_max_count else 3
    plan = GUARDED_EARLY | ({} if has_max_count else {"sequential": {"expected_count": 30_000}})
    base, step = users // 5, round(sqrt(0.32 * users))
    (update,) = updates(watched((users, base, base + gain * step, (base, base - fewer_refunds * step)), plan=plan))
    state = literal_state(*(each.z for each in update.comparisons), users / 30_000, has_max_count)
    assert (update.variants, update.progress) == ({"treatment": state}, pytest.approx(users / 30_000))
    assert update.advice == {"harmful": "stop-harm", "futile": "stop-futile"}.get(state, "continue")


@given(st.lists(st.tuples(st.integers(200, 15_000), st.integers(-10, 25)), min_size=1, max_size=8), st.booleans())
def test_any_looks_give_one_decision_whose_interval_agrees_with_it(steps, ends_with_results):
    users, gained, looks = 0, 0, []
    for new_users, per_thousand in steps:
        users, gained = users + new_users, gained + new_users * per_thousand // 1000
        looks.append((users, users // 10, users // 10 + gained))
    script = [*watched(*looks[:-1]), finish("a", results=counts(*looks[-1]) if ends_with_results else None)]
    records = play(script, with_updates=True)
    (decision,) = decisions(records)
    assert records == play(script, restart_after=lambda place: True, with_updates=True)
    assert (decision.outcome == "discovery") == (decision.p_value <= decision.level)
    assert (decision.outcome == "discovery") == bool(decision.interval and decision.interval.low > 0)
    assert {each.code for each in notices(records)} <= {"duplicate"}


@pytest.mark.parametrize(
    ("purchases", "advice", "variants"),
    [
        ((1000, 700, 720), "stop-harm", {"blue": "harmful", "green": "harmful"}),
        ((1000, 700, 990), "stop-futile", {"blue": "harmful", "green": "futile"}),
        ((1000, 700, 1100), "continue", {"blue": "harmful", "green": "running"}),
        ((1000, 700), "stop-harm", {"blue": "harmful"}),
    ],
)
def test_the_advice_is_to_stop_only_if_no_variant_is_left(purchases, advice, variants):
    (update,) = updates([start("a", **TWO_VARIANTS), look("a", three_arms(10_000, purchase=purchases))])
    assert (update.advice, update.variants) == (advice, variants)


def test_advice_binds_nobody_and_a_later_look_may_change_it():
    script = watched((10_000, 1000, 990), (11_000, 1100, 1090), (20_000, 2000, 2160), (30_000, 3000, 3400))
    assert [(each.advice, each.advice_changed, each.outcome) for each in updates(script)] == [
        ("stop-futile", True, None),
        ("stop-futile", False, None),
        ("continue", True, None),
        ("continue", False, "discovery"),
    ]


def test_a_variant_that_is_complete_cannot_win_with_more_users():
    def rows(control, blue, green):
        arms = {"control": control, "blue": blue, "green": green}
        return [{"variant": name, "count": users, "conversions": won} for name, (users, won) in arms.items()]

    script = [start("a", **TWO_VARIANTS), look("a", rows((30_000, 3000), (30_000, 3100), (15_000, 1600)))]
    script += [look("a", rows((60_000, 6000), (60_000, 7000), (30_000, 3100)))]
    assert [each.variants for each in updates(script)] == [
        {"blue": "complete", "green": "running"},
        {"blue": "complete", "green": "complete"},
    ]
    assert [(each.outcome, each.ended_by) for each in decisions(play(script))] == [("no-discovery", "max-count")]


def test_a_last_look_is_never_held_for_a_jump():
    (decision,) = decisions(play(watched((29_900, 2990, 3200), (30_000, 3000, 3500))))
    assert decision.outcome == "discovery"


def test_a_last_look_does_not_win_on_an_earlier_one_that_it_contradicts():
    script = watched((29_000, 2900, 2950), (29_100, 2910, 3600), (60_000, 6000, 6000))
    assert decisions(play(script))[0].outcome == "no-discovery"


@pytest.mark.parametrize("ending", [(20_000, 2000, 2400), (30_000, 3000, 3000)], ids=["win", "max-count"])
@pytest.mark.parametrize("results", [None, counts(31_000, 3100, 3100)])
def test_a_finish_after_the_end_is_a_repeat(ending, results):
    assert gist(play([*watched(ending), finish("a", results=results)])[-1]) == "duplicate"


@pytest.mark.parametrize(("refunds", "outcome"), [((150, 160), "discovery"), ((150, 210), "no-discovery")])
def test_a_finish_without_results_judges_the_latest_usable_look_as_a_last_one(refunds, outcome):
    script = watched((15_000, 1500, 1800, refunds), plan=GUARDED_EARLY)
    (update,) = updates(script)
    assert update.outcome is None and [each.blocks_win for each in update.comparisons] == [False, True]
    (decision,) = decisions(play([*script, finish("a")]))
    assert (decision.outcome, decision.ended_by) == (outcome, "finish")


def test_a_look_below_min_count_has_a_record_that_says_so():
    (update,) = updates(watched((50, 40, 0)))
    assert (update.usable, update.advice, update.p_value) == (False, "continue", None) and "100" in update.reason


@pytest.mark.parametrize(
    ("bad", "code", "phrase"),
    [
        (counts(9000, 900, 900), "conflict", "fell from 10,000 to 9,000"),
        (counts(10_000, 1000, 1400), "conflict", "stood still"),
        (counts(10_000, 1000, 1100), "duplicate", "already taken"),
        (counts(5000, 500, 550), "duplicate", "later ones have followed"),
        (counts(12_000, 1200, 13_000), "invalid", "results[1] has 13,000 conversions"),
        (counts(12_000, 1200, 1300, (10, 10)), "invalid", "results[2] has the undeclared metric"),
    ],
)
def test_a_look_that_is_not_taken_gets_a_notice_and_no_advice(bad, code, phrase):
    script = [*watched((5000, 500, 550), (10_000, 1000, 1100)), look("a", bad), look("a", counts(13_000, 1300, 1430))]
    (notice,) = notices(play(script))
    assert notice.code == code and phrase in notice.message, notice.message
    assert [(each.look, each.offset) for each in updates(script)] == [(1, 1), (2, 2), (3, 4)]


@pytest.mark.parametrize(
    ("plan", "phrase"),
    [
        ({"sequential": {"max_count": 30_000}}, "max_count only with goals"),
        (ONE_GOAL | {"sequential": {"max_count": 30_000, "expected_count": 9}}, "max_count or expected_count"),
        (ONE_GOAL | {"sequential": {"max_count": 30_000, "effect_scale": 1}}, "max_count or effect_scale"),
        (ONE_GOAL | {"sequential": {"max_count": 99}}, "min_count"),
        *((ONE_GOAL | {"sequential": {"max_count": bad}}, "max_count") for bad in (0, -1, 1000.5, "many", True, 1e300)),
    ],
)
def test_a_bad_max_count_is_named_and_spends_nothing(plan, phrase):
    notice, level = play([start("a", **plan), start("a", **STOPS_EARLY)])
    assert notice.code == "invalid" and phrase in notice.message, notice.message
    assert level.level == pytest.approx(FIRST_LEVEL)


def test_only_a_test_with_a_max_count_says_what_ended_it():
    assert decisions(play([*watched((5000, 500, 500)), abandon("a")]))[0].ended_by is None
