"""What the pages work out for themselves."""

import random
from statistics import NormalDist

import pytest

from processor.cluster.connection import Connection
from processor.common.times import DAY
from processor.gateway.model.read_model import ReadModel
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.pages.attention_topics.of_streams import overdue_after
from processor.gateway.pages.effects import panels_of
from processor.gateway.pages.provenance import promise_of, replay_command
from processor.gateway.pages.similar_names import similar_names
from processor.gateway.pages.trend import trend_of
from tests.support.effort import draws
from tests.support.engine import configure, finish, levels, play, start
from tests.support.plans import GREEN_HELD_BACK, GUARDED, experiment, look, three_arms
from tests.support.recorded import fill, state_after


def test_intervals_are_at_the_levels_by_which_each_metric_is_judged():
    state = state_after(experiment(GUARDED, GREEN_HELD_BACK))
    decision = state.decision
    errors = {(each.metric, each.variant): each.standard_error for each in decision.comparisons}
    for panel, tail in zip(panels_of(state), (decision.level / 2, 0.05), strict=True):
        for each in panel.effects:
            margin = NormalDist().inv_cdf(1 - tail) * errors[panel.metric, each.variant]
            assert (each.interval.low, each.interval.high) == pytest.approx((each.size - margin, each.size + margin))


@pytest.mark.parametrize("sequential", [{}, {"sequential": {"expected_count": 40, "min_count": 2}}])
def test_an_interval_clears_zero_only_where_the_decisions_test_did(sequential):
    drawn = random.Random(1)
    cleared = set()
    for _ in range(draws(1200)):
        count = drawn.choice((6, 20, 60))  # So few that the test is far stricter than the normal margin.
        results = three_arms(count, **{name: drawn.choices(range(count + 1), k=3) for name in ("purchase", "refund")})
        end = look("a", results) if sequential else finish("a", results=results)
        state = state_after([start("a", **GUARDED, **sequential), end])
        for panel in panels_of(state):
            for each in (each for each in panel.effects if each.interval):
                worst, best = sorted(panel.good_sign * bound for bound in (each.interval.low, each.interval.high))
                if panel.role == "goal" and worst > 0:
                    assert 2 * each.p_value <= state.level.level
                    cleared.add("gain")
                if best < 0:
                    assert each.reading == "worse"
                    cleared.add("harm")
    assert cleared == {"gain", "harm"}


def test_without_the_changelog_only_the_decisions_own_interval_is_shown():
    state = state_after(experiment(GUARDED, GREEN_HELD_BACK), with_changelog=False)
    purchase, refund = panels_of(state)
    assert (purchase.good_sign, refund.good_sign) == (1, -1)
    intervals = [each.interval for each in (*purchase.effects, *refund.effects)]
    assert intervals == [state.decision.interval, None, None, None]


def totals_after(script):
    totals = StreamTotals.new("s")
    for level in levels(play(script)):
        totals.add_level(level, started=0)
    return totals


def test_a_parameter_that_weakens_the_guarantee_shows():
    plain, retesting = (
        promise_of(totals_after([configure("lond", params=params), start(1)])) for params in ({}, {"retest_after": 5})
    )
    assert plain.guarantee.startswith("FDR") and retesting.guarantee.startswith("mFDR")
    assert retesting.in_words.startswith("The mean number")


def trend_after(script):
    model = ReadModel()
    fill(model, script)
    return trend_of(model.database.quick, model.streams["s"])


def test_the_trend():
    idle = [start(number) for number in range(100)]
    wins = [finish(number, 0) for number in range(100)]
    assert trend_after(idle) == "falling"
    assert trend_after([*idle, *wins, start("next")]) == "rising"


@pytest.mark.parametrize(("ratio", "trend"), [(0.73, "falling"), (0.79, "falling"), (0.81, "steady")])
def test_the_trend_goes_by_the_very_test_of_a_quarter_ago(ratio, trend):
    gamma = [0.002] * 74 + [0.001] + [0.001 * ratio] * 25
    assert trend_after([configure("alpha-spending", params={"gamma": gamma}), *map(start, range(100))]) == trend


def test_a_test_is_overdue_at_about_twice_the_usual_time():
    totals = StreamTotals.new("s")
    assert overdue_after(totals) == 90 * DAY
    for days in [14] * 19 + [400]:
        totals.add_duration(days * DAY)
    assert 28 * DAY <= overdue_after(totals) <= 34 * DAY


def test_names_that_nearly_match():
    slips = ("Checkout", "check-out", "checkout ", "chekout", "checkuot", "checkouts", "chackout")
    assert all(similar_names(("checkout", each)) == [("checkout", each)] for each in slips)
    assert (
        similar_names(("checkout-eu", "checkout-us", "team-1", "team-2", "v1-11", "v11-1", "web", "wet", "!", "?"))
        == []
    )


def test_the_command_holds_no_secret():
    login = {"security_protocol": "SASL_SSL", "sasl_username": "gateway", "sasl_password": "hunter2"}
    connection = Connection("kafka:9092", "prod", schema_registry="https://me:hunter2@registry:8081", **login)
    assert replay_command(connection, "-it's") == (
        "fdrstream audit --brokers kafka:9092 --namespace=prod --security-protocol SASL_SSL --sasl-mechanism "
        "SCRAM-SHA-512 --schema-registry https://registry:8081 '--stream=-it'\"'\"'s'"
    )
