"""What the wins add up to, from events to the API, the CSV and the winner's page."""

import csv
import io
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.support.corrections import correct
from tests.support.engine import abandon, configure, finish, serial, start
from tests.support.pages import words
from tests.support.plans import GUARDED, ONE_GOAL, experiment, look, rate, three_arms, two_arms
from tests.support.recorded import recorded_gateway
from tests.support.stopping import STOPS_EARLY, watched
from tests.support.true_lifts import EFFECTS, draw_programme

pytestmark = pytest.mark.xdist_group("impact")


def on(month, events):
    return [each | {"time": int(datetime(2026, month, 1, tzinfo=UTC).timestamp() * 1000)} for each in events]


def team(name, **more):
    return ONE_GOAL | {"labels": {"team": name}} | more


TWO_EARLY = STOPS_EARLY | {"variants": ["blue", "green"]}
FEW = [
    *on(3, experiment(team("pay"), two_arms(2000, 2400), "a", "web")),
    *on(4, experiment(team("find"), two_arms(4000, 4400), "b", "web")),
    *on(4, experiment(team("pay"), two_arms(2000, 2010), "lost", "web")),
    *on(5, experiment(ONE_GOAL, two_arms(1000, 1300), "c", "app")),
    *on(5, experiment({"goals": {"refund": "decrease"}}, two_arms(1000, 750), "fewer", "app")),
    *on(5, experiment(ONE_GOAL, [{"variant": "treatment", "effect": 0.1, "standard_error": 0.01}], "no mean", "app")),
    *on(1, experiment(team("pay", backfill=True), two_arms(2000, 3000), "past", "web")),
    *experiment(ONE_GOAL, two_arms(2000, 4000), "withdrawn", "web"),
    correct("withdrawn", "web"),
    *experiment(ONE_GOAL | {"margins": {"purchase": 0.01}}, two_arms(2000, 2400), "safe", "migrations"),
    *serial([1e-9], "bare"),
]


@pytest.fixture(scope="module")
def few():
    with recorded_gateway(FEW) as api:
        yield api


def sums(api, *names, part="items", **query):
    items = api.get("/v1/impact", **query).ok()[part]
    return {tuple(map(each.get, names)): (each["wins"], pytest.approx(each["measured_lift"])) for each in items}


def test_lifts_add_up_by_metric_without_what_is_withdrawn_safe_or_past(few):
    assert sums(few, "metric") == {("purchase",): (4, 0.2 + 0.1 + 0.3), ("refund",): (1, 0.25)}
    assert sums(few, "metric", part="backfilled") == {("purchase",): (1, 0.5)}
    answer = few.get("/v1/impact").ok()
    purchase = answer["items"][0]
    assert [purchase[name] for name in ("expected_lift", "low", "high")] == [None] * 3
    assert (purchase["unmeasured_wins"], purchase["tests_in_prior"]) == (1, 5) and "too few tests" in purchase["note"]
    assert "same users" in answer["assumptions"] and "lasts" in answer["assumptions"]
    assert sum(each["wins"] for each in answer["items"] + answer["backfilled"]) == few.get("/v1/totals").ok()["wins"]


def test_groups_and_filters(few):
    assert sums(few, "stream", "metric", by="stream") == {
        ("app", "purchase"): (2, 0.3),
        ("app", "refund"): (1, 0.25),
        ("web", "purchase"): (2, 0.3),
    }
    assert sums(few, "quarter", by="quarter", stream="web") == {("2026-Q1",): (1, 0.2), ("2026-Q2",): (1, 0.1)}
    assert sums(few, "label", "metric", by="label.team") == {
        (None, "purchase"): (2, 0.3),
        (None, "refund"): (1, 0.25),
        ("find", "purchase"): (1, 0.1),
        ("pay", "purchase"): (1, 0.2),
    }
    assert sums(few, "metric", **{"label.team": "pay"}) == {("purchase",): (1, 0.2)}
    april = {"decided_since": "2026-04-01", "decided_until": "2026-05-01"}
    assert sums(few, "experiment_id", by="experiment", **april) == {("b",): (1, 0.1)}
    assert sums(few, "metric", outcome="no-discovery") == sums(few, "metric", stream="nowhere") == {}
    assert few.all_of("/v1/impact", by="experiment", limit=1) == few.get("/v1/impact", by="experiment").ok()["items"]
    few.get("/v1/impact", by="team").assert_problem(422, "invalid", "label.NAME")


def test_the_csv_has_enough_to_add_the_wins_up(few):
    rows = {
        row["experiment_id"]: row for row in csv.DictReader(io.StringIO(few.get("/v1/experiments?format=csv").text))
    }
    names = ("metric", "direction", "control_mean", "control_count", "variant_count", "decided_at", "is_win")
    assert [rows["fewer"][name] for name in names] == [
        *("refund", "decrease", "0.05", "20000", "20000", "2026-05-01T00:00:00Z", "True")
    ]
    assert (rows["lost"]["metric"], rows["lost"]["is_win"], rows["safe"]["is_win"]) == ("purchase", "False", "False")
    wins = [
        row for row in rows.values() if (row["is_win"], row["backfill"], row["metric"]) == ("True", "False", "purchase")
    ]
    assert sum(float(row["measured_lift"] or 0) for row in wins) == pytest.approx(0.6)


def test_a_winners_page_says_that_there_are_too_few_tests(few):
    worth = words(few.get("/experiment", stream="web", id="a").text, "worth")
    assert "Measured lift +20%" in worth and "too few tests" in worth and "Expected lift" not in worth
    assert 'id="worth"' not in few.get("/experiment", stream="web", id="withdrawn").text


def test_without_the_changelog_wins_are_counted_and_the_lack_is_named():
    with recorded_gateway(FEW, with_changelog=False) as api:
        purchase, _ = api.get("/v1/impact").ok()["items"]
    assert (purchase["wins"], purchase["measured_lift"]) == (4, None) and "changelog" in purchase["note"]


def test_a_correction_a_retest_and_a_dropped_variant_count_once_each():
    script = [
        *experiment(ONE_GOAL, two_arms(2000, 4000), "corrected"),
        correct("corrected", results=two_arms(2000, 2400)),
        start("dropped", **TWO_EARLY),
        look("dropped", three_arms(3000, purchase=(300, 330, 150))),
        look("dropped", three_arms(20_000, purchase=(2000, 2300))),
        *experiment(GUARDED, three_arms(purchase=(2000, 2000, 2000), refund=(200, 200, 200)), "guarded"),
        configure("lond", params={"retest_after": 8, "gamma": [0.02] * 50}, stream="again"),
        *experiment(ONE_GOAL, two_arms(2000, 2170), "first", "again"),
        *serial([1e-9] * 9, "again"),
    ]
    with recorded_gateway(script) as api:
        assert sums(api, "experiment_id", by="experiment") == {
            ("corrected",): (1, 0.2),
            ("dropped",): (1, 0.15),
            ("first#retest",): (1, 0.085),
        }
        assert {each["tests_in_prior"] for each in api.get("/v1/impact").ok()["items"]} == {4}
        assert "It had dropped green by then." in api.get("/v1/streams/s/experiments/dropped").ok()["explanation"]
        lifts = api.model.database.quick.execute("SELECT metric, z_step < -20 FROM lifts").fetchall()
    assert sorted(lifts) == [("purchase", False)] * 5 + [("purchase", True)]


def test_what_stopping_saved():
    lopsided = STOPS_EARLY | {"traffic": {"control": 3, "treatment": 1}}
    script = [
        *watched((20_000, 2000, 2400), name="won"),
        *watched((3000, 300, 190), name="harmed"),
        abandon("harmed"),
        *watched((3000, 300, 190), name="harms still"),
        *watched((3000, 300, 310), name="given up"),
        abandon("given up"),
        *watched((30_000, 3000, 3010), name="full size"),
        *watched((20_000, 2000, 2400), name="past", plan=STOPS_EARLY | {"backfill": True}),
        start("dropped", **TWO_EARLY),
        look("dropped", three_arms(3000, purchase=(300, 330, 150))),
        look("dropped", three_arms(30_000, purchase=(3000, 3010))),
        finish("dropped"),
        start("lopsided", **lopsided),
        finish("lopsided", results=[rate("control", 3000, 30_000), rate("treatment", 990, 10_000)]),
    ]
    with recorded_gateway(script) as api:
        assert api.get("/v1/impact").ok()["stopping"] == {
            "stopped_early": 4,
            "users_saved": 2 * 10_000 + 2 * 27_000 + 27_000 + (60_000 + 20_000),
            "users_allowed": 60_000 + 60_000 + 90_000 + 120_000,
            "caught_harm": 3,
        }
        caught = api.all_of("/v1/experiments", caught_harm="true")
    assert {each["experiment_id"] for each in caught} == {"harmed", "harms still", "dropped"}


def test_a_programme_through_the_engine_adds_up_to_about_its_truth():
    programme = draw_programme(np.random.default_rng(3), list(EFFECTS)[1], tests=1000, stops_early=False)
    arms = zip(programme.control.tolist(), programme.variant.tolist(), programme.users.tolist(), strict=True)
    script = [
        event
        for number, (control, variant, users) in enumerate(arms)
        for event in experiment(ONE_GOAL, two_arms(control, variant, (users, users)), name=number)
    ]
    with recorded_gateway(script) as api:
        (whole,) = api.get("/v1/impact").ok()["items"]
        winners = api.all_of("/v1/impact", by="experiment")
        rows = list(csv.DictReader(io.StringIO(api.get("/v1/experiments", format="csv", has_winner="true").text)))
        page = words(api.get("/experiment", stream="s", id=winners[0]["experiment_id"]).text, "worth")
    truth = sum(programme.truth[int(each["experiment_id"])] for each in winners)
    assert whole["low"] < whole["expected_lift"] < whole["high"] < whole["measured_lift"] and whole["note"] is None
    assert whole["expected_lift"] == pytest.approx(truth, rel=0.15) and whole["measured_lift"] > 1.25 * truth
    assert sum(each["expected_lift"] for each in winners) == pytest.approx(whole["expected_lift"])
    assert sum(float(row["expected_lift"]) for row in rows) == pytest.approx(whole["expected_lift"])
    assert f"Expected lift +{100 * winners[0]['expected_lift']:.3g}%" in page and "all 1,000 decided tests" in page
