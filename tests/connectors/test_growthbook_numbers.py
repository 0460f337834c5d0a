"""What is made of GrowthBook's plans and numbers, and what is left alone."""

import json
import os
from math import sqrt
from pathlib import Path

import pytest

from processor.inference.pairs import pairs_of
from processor.wire.event_codec import decode_event
from tests.support.dry_passes import Passes
from tests.support.engine import configure
from tests.support.growthbook import (
    ACTIVE_DAYS,
    BASKET,
    FUNNEL,
    LATENCY,
    PURCHASE,
    REVENUE,
    day,
    mean,
    purchases,
    share,
)

RECORDINGS = os.environ.get("FDRSTREAM_TEST_GROWTHBOOK")
needs_recordings = pytest.mark.skipif(
    not RECORDINGS, reason="set FDRSTREAM_TEST_GROWTHBOOK to a folder of recorded answers; see CONTRIBUTING.md"
)


def add_stopped(server, numbers, **more):
    server.add("a", numbers, **more)
    server.update_results("a")
    server.stop("a")


def test_a_plan_holds_ids_and_its_labels_hold_names(growthbook):
    numbers = purchases(1000, 1000, 1000)
    growthbook.add("a", numbers, goals=["mg_money"], guardrails=[REVENUE], weights=[0.9, 0, 0.1])
    growthbook.edit("a", name="Half \ud83d")
    (start,) = Passes(growthbook)()
    plan = start.body.plan()
    assert (plan.goals, plan.guardrails) == ({PURCHASE: "increase", REVENUE: "increase"}, {})
    assert (plan.control, plan.variants, plan.traffic) == ("var_0", ("var_2",), {"var_0": 0.9, "var_2": 0.1})
    labels = start.body.labels
    assert (labels["name"], labels["variant.var_2"], labels[f"metric.{REVENUE}"]) == ("Half ?", "Design 2", "Revenue")
    assert labels["plan"] == "03fd277305c426e4"  # Running experiments hold it, so it must outlast every upgrade.


def test_a_mean_over_buyers_keeps_its_standard_error(growthbook):
    arms = [mean(68, 50, numerator=68 * 400), mean(70, 60, numerator=70 * 600)]
    add_stopped(growthbook, {BASKET: arms})
    start, finish = Passes(growthbook)()
    (pair,) = pairs_of(start.body.plan(), finish.body.results)
    assert pair.difference(1).standard_error == pytest.approx(sqrt(50**2 / 400 + 60**2 / 600), rel=1e-3)


@pytest.mark.parametrize(
    ("numbers", "more", "sent", "cause"),
    [
        (purchases(1, 1), {"goals": []}, 0, "it has no goal metric; add one"),
        (purchases(1, 1), {"guardrails": [LATENCY]}, 0, "'Slowest tenth' is of the type 'quantile'"),
        (purchases(1, 1), {"goals": ["fact__gone"]}, 0, "each of its goal metrics has been deleted"),
        (purchases(1, 1), {"goals": ["mg_gone"]}, 0, "Could not find that id"),
        ({FUNNEL: [mean(0.3, 0.4, numerator=900)] * 2}, {}, 1, "who complete the funnel"),
        (purchases(1, 1), {"weights": [0, 1]}, 0, "compares no variation with the control"),
        (purchases(1, 1), {"variations": None}, 0, "not as version 5.0.1 gives it"),
        ({}, {"goals": [PURCHASE]}, 1, "no users"),
        ({PURCHASE: [share(9), mean(0, 0, users=0)]}, {}, 1, "'var_1' has no users"),
        ({REVENUE: [mean(7, 20), mean(8, 20, numerator=5)]}, {}, 1, "its mean is not its sum over its users"),
        ({BASKET: [mean(7, 20, numerator=70)] * 2}, {}, 1, "fewer than 100 users"),
    ],
)
def test_what_cannot_be_decided_is_left_and_the_rest_goes_on(growthbook, caplog, numbers, more, sent, cause):
    add_stopped(growthbook, numbers, **more)
    growthbook.add("b", purchases(1, 1), started=20)
    assert [each.experiment_id for each in Passes(growthbook)()] == ["a"] * sent + ["b"]
    assert cause in caplog.text


EDITS = {
    "its control": lambda each: each["variations"].reverse(),
    "traffic": lambda each: each["phases"][0]["trafficSplit"][0].update(weight=0.4),
    "guardrails": lambda each: each["settings"]["guardrails"].append({"metricId": REVENUE}),
    "its start date": lambda each: each["phases"][0].update(dateStarted=day(3)),
    "which users": lambda each: each["settings"].update(segmentId="seg_phones"),
    "its variations": lambda each: each["variations"][1].update(key="2"),
    "its lookback": lambda each: each["settings"].update(lookbackOverride={"type": "window", "value": 7}),
    "a metric's window": lambda each: each["settings"]["goals"][0].update(overrides={"windowHours": 24}),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_after_the_start_is_named(growthbook, caplog, edit):
    growthbook.add("a", purchases(1000, 1300))
    passes = Passes(growthbook)
    passes()
    growthbook.edit("a", name="Renamed", tags=[], project="another")
    assert passes() == [] and caplog.text == ""
    EDITS[edit](growthbook.experiments["a"])
    growthbook.update_results("a")
    assert passes() == [] and edit in caplog.text
    growthbook.stop("a")
    assert passes() == []


def test_variations_that_move_while_results_are_read_decide_nothing(growthbook):
    add_stopped(growthbook, purchases(1300, 1000))
    growthbook.before = lambda request: "results" in request.path and EDITS["its control"](growthbook.experiments["a"])
    assert len(Passes(growthbook)()) == 1


def recorded(number):
    (path,) = Path(RECORDINGS).glob(f"{number:03d}_*.json")
    return json.loads(path.read_text())["response"]["body"]


def replay(server):
    """The server then gives the recorded list, metrics and results."""
    server.experiments = {each["id"]: each for each in recorded(44)["experiments"]}
    server.lists = {
        "fact-metrics": ("factMetrics", recorded(53)["factMetrics"]),
        "metrics": ("metrics", recorded(54)["metrics"]),
    }
    for result in (recorded(number)["result"] for number in (*range(1, 13), 14, 15, 20, 26, 29, 34)):
        server.warehouse[result["experimentId"], int(result["phase"])] = result["results"]
    server.spell = lambda results, variations: results
    return json.loads((Path(RECORDINGS) / "truth.json").read_text())


@needs_recordings
@pytest.mark.long
def test_the_recordings_give_the_true_numbers_and_verdicts(site):
    truth = replay(site.growthbook)
    ids = truth["experiment_ids"]
    site.growthbook.stop(ids["one_broken_metric"], ended=None)
    site.deployment.send([configure(alpha=0.3)])
    site.run_once("--backfill")
    decided = site.decisions()
    names = {given: name for name, given in ids.items()}
    outcomes = {names.get(given, "second phase"): each.winner or each.outcome for given, each in decided.items()}
    assert outcomes["winner"] == "var_winner_1" and outcomes["inverse_winner"] == "var_inverse_winner_1"
    assert [outcomes[name] for name in ("aa_bayesian", "loser", "dnf")] == ["no-discovery"] * 2 + ["abandoned"]
    assert site.levels()[ids["running"]].level > 0
    assert ids.keys() - outcomes.keys() == {
        *("running", "reordered", "all_broken", "draft", "archived"),
        *("srm", "one_broken_metric", "empty_arm_and_metric", "no_users", "no_snapshot", "stopped_no_summary"),
    }

    events = [decode_event(each.value()) for each in site.deployment.messages(site.deployment.topics.events)]
    plans = {each.experiment_id: each.body.plan() for each in events if hasattr(each.body, "goals")}
    true = {
        each["experimentId"] + ":phase-2" * each["phase"]: each["metrics"]
        for name, each in truth["experiments"].items()
        if not name.endswith(("before", "late_rows"))
    }
    compared = 0
    for event in (each for each in events if each.experiment_id in decided and hasattr(each.body, "results")):
        plan = plans[event.experiment_id]
        for pair in pairs_of(plan, event.body.results):
            for name, arm in ((plan.control, pair.control), (pair.variant, pair.treatment)):
                due = true[event.experiment_id][pair.metric]["variations"][name]
                assert arm.mean == pytest.approx(due["mean"], rel=1e-9)
                assert arm.variance / arm.count == pytest.approx(due["sample_variance"] / due["count"], rel=1e-6)
                assert arm.count == due["count"] or pair.metric == truth["metric_ids"]["legacy_revenue_per_buyer"]
                compared += 1
    assert compared > 60


# gbstats 0.8.0, GrowthBook's statistics package, made these from 10,000 simulated users in each arm.
CUPED = [
    mean(12.055728820749799, 2.815206961634599),
    mean(12.292996277570714, 2.8528573779626223, percentChange=0.016809526503896798),
]
ADJUSTED = (0.20265109313618712, 0.04008015151646974)  # From the same users, by the textbook's formula.


def estimate_in(server, metric, arms, engine, **settings):
    server.add("a", {metric: [arm | {"engine": engine} for arm in arms]})
    server.save_analysis_settings("a", **settings)
    server.update_results("a")
    server.stop("a")
    start, *finish = Passes(server)()
    if not finish:
        return None
    (pair,) = pairs_of(start.body.plan(), finish[0].body.results)
    return pair.effect, sqrt(sum(arm.variance / arm.count for arm in (pair.control, pair.treatment)))


def test_cuped_gives_the_adjusted_difference_under_the_frequentist_engine(growthbook):
    found = estimate_in(growthbook, REVENUE, CUPED, "frequentist", regressionAdjustmentEnabled=True)
    assert found == pytest.approx(ADJUSTED, rel=1e-9)


def test_under_the_bayesian_engine_it_is_left_with_a_remedy_that_works(growthbook, caplog):
    assert estimate_in(growthbook, REVENUE, CUPED, "bayesian", regressionAdjustmentEnabled=True) is None
    assert "choose the frequentist engine" in caplog.text


@pytest.mark.parametrize(
    ("metric", "lift", "engine", "settings"),
    [
        (REVENUE, 0.09, "bayesian", {}),  # A prior.
        (REVENUE, 0.29, "frequentist", {"postStratificationEnabled": True}),
        (REVENUE, 0.3, "bayesian", {"regressionAdjustmentEnabled": True}),  # With no licence, it does nothing.
        (PURCHASE, 0.09, "bayesian", {"regressionAdjustmentEnabled": True}),  # Counts are never adjusted.
        (ACTIVE_DAYS, 0.3, "bayesian", {}),
        (FUNNEL, 0.3, "bayesian", {}),
    ],
)
def test_plain_numbers_serve_whatever_growthbook_makes_of_them(growthbook, metric, lift, engine, settings):
    found = estimate_in(growthbook, metric, [share(1000), share(1300) | {"percentChange": lift}], engine, **settings)
    assert found == pytest.approx((0.03, sqrt((0.1 * 0.9 + 0.13 * 0.87) / 10_000)), rel=1e-3)
