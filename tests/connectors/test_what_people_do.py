"""Edits in GrowthBook: a harmless one changes nothing, another is noticed, and each remedy works."""

import json

import pytest

from processor import Client
from processor.engine.events import Abandonment
from processor.procedures.inputs import Evidence
from tests.support.deployment import assert_one_clear_line, eventually, fdrstream
from tests.support.dry_passes import Passes
from tests.support.growthbook import ERRORS, PURCHASE, REVENUE, connect, day, line_about, mean, purchases
from tests.support.http import gateway
from tests.support.pages import words

WINS, LOSES = purchases(1000, 1300), purchases(1300, 1000)
WITH_MORE = WINS | {REVENUE: [mean(7, 25)] * 2, ERRORS: [mean(0.5, 0.7)] * 2}
CLICKED_AT = "2026-03-01T03:03:07.382Z"


def add_by_hand(server, name, numbers, **more):
    server.add(name, dict(numbers), **more)
    server.experiments[name]["phases"][0]["dateStarted"] = CLICKED_AT


def our_tags(server, name):
    return [tag for tag in server.experiments[name]["tags"] if tag.startswith("fdr:")]


def override(**settings):
    return lambda server: server.save_analysis_settings("a", metricOverrides=[{"id": REVENUE, **settings}])


HARMLESS = {
    "the dialog, unchanged": lambda server: server.save_analysis_settings("a"),
    "a secondary metric": lambda server: server.save_analysis_settings(
        "a", secondaryMetrics=[{"metricId": "met_basket"}]
    ),
    "a prior for one metric": override(properPriorOverride=True, properPriorEnabled=True, winRisk=0.01),
    "a group's new metric": lambda server: server.groups["mg_money"].append("fact__p90"),
    "a metric's dialog": lambda server: server.fact_metric(PURCHASE).update(
        name="Orders", windowSettings={"type": "none", "windowValue": 72, "delayValue": 0, "delayUnit": "hours"}
    ),
    "tags for the plan": lambda server: server.edit("a", tags=["fdr-max:5000", "fdr-margin:Errors=9"]),
}
NOTICED = {
    "an override of a metric's window": override(windowHours=24),
    "was taken out of its group": lambda server: server.groups["mg_money"].remove(REVENUE),
    "'Errors' has been deleted; begin a new phase": lambda server: server.delete_fact_metric(ERRORS),
    "the good direction": lambda server: server.fact_metric(ERRORS).update(inverse=False),
    "the window or the cap": lambda server: server.fact_metric(REVENUE).update(
        cappingSettings={"type": "absolute", "value": 9}
    ),
}


def after(edit, server):
    add_by_hand(server, "a", WITH_MORE, goals=["mg_money"], guardrails=[ERRORS])
    passes = Passes(server)
    passes()
    edit(server)
    server.update_results("a")
    return passes


@pytest.mark.parametrize("edit", HARMLESS)
def test_a_harmless_edit_changes_nothing(growthbook, caplog, edit):
    passes = after(HARMLESS[edit], growthbook)
    growthbook.stop("a")
    (finish,) = passes()
    assert {row.metric for row in finish.body.results} == WITH_MORE.keys() and caplog.text == ""


@pytest.mark.parametrize("cause", NOTICED)
def test_another_is_noticed_and_a_new_phase_gets_a_verdict(growthbook, caplog, cause):
    passes = after(NOTICED[cause], growthbook)
    growthbook.stop("a")
    assert passes() == [] and cause in caplog.text
    growthbook.edit("a", status="running")
    growthbook.add_phase("a", WITH_MORE, started=16)
    started, abandoned = passes()
    assert (started.experiment_id, abandoned.experiment_id, type(abandoned.body)) == ("a:phase-2", "a", Abandonment)
    growthbook.update_results("a", phase=1)
    growthbook.stop("a", ended=30)
    assert [(each.experiment_id, type(each.body)) for each in passes()] == [("a:phase-2", Evidence)]


def test_a_guardrail_that_was_deleted_before_the_start_is_no_part_of_the_plan(growthbook):
    growthbook.add("a", dict(WITH_MORE), guardrails=[ERRORS])
    growthbook.delete_fact_metric(ERRORS)
    assert Passes(growthbook)()[0].body.guardrails is None


def test_a_phase_whose_variations_were_reordered_later_is_never_judged(growthbook, caplog):
    growthbook.add("a", purchases(1600, 1000))
    growthbook.add_reordered_phase("a", purchases(1000, 1000), started=8)
    growthbook.update_results("a")
    assert [each.experiment_id for each in Passes(growthbook)()] == ["a:phase-2"]
    assert "wrong names; delete this phase" in caplog.text


def test_a_moved_start_date_earns_no_second_level(growthbook, caplog):
    growthbook.add("a", WINS)
    passes = Passes(growthbook)
    passes()
    growthbook.experiments["a"]["phases"][0]["dateStarted"] = day(9)
    assert passes() == [] and "had been 2026-03-01" in caplog.text
    growthbook.add_phase("a", WINS, started=10)
    growthbook.delete_phase("a", 0)
    assert [(each.experiment_id, type(each.body).__name__) for each in passes()] == [
        ("a:phase-2", "Design"),
        ("a", "Abandonment"),
    ]


def test_tags_set_the_size_and_a_margin_but_not_for_a_past_test(growthbook):
    for name in ("live", "past"):
        growthbook.add(name, WITH_MORE, guardrails=[ERRORS], tags=["fdr-max:30000", "fdr-margin:errors=0.05", "team"])
    growthbook.stop("past")
    live, past = (each.body for each in Passes(growthbook)())
    assert (live.sequential.max_count, live.margins) == (30_000, {ERRORS: 0.05})
    assert (past.sequential.max_count, past.margins) == (None, None)


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        (["fdr-max:30,000"], "cannot be read"),
        (["fdr-max:300", "fdr-max:400"], "more than one"),
        (["fdr-margin:Purchases=0.01"], "names none of its guardrails"),
        (["fdr-margin:Errors=1%"], "cannot be read"),
        (["fdr-margin:Errors=0"], "cannot be meant"),
    ],
)
def test_a_tag_with_a_slip_holds_the_start_until_it_is_mended(growthbook, caplog, tags, cause):
    growthbook.add("a", WITH_MORE, guardrails=[ERRORS], tags=tags)
    passes = Passes(growthbook)
    assert passes() == [] and cause in caplog.text
    growthbook.update_results("a")
    growthbook.edit("a", tags=[])
    assert len(passes()) == 1


def test_the_flags(growthbook, tmp_path):
    growthbook.add("a", WINS, tags=["fdr-max:500", "team"])
    growthbook.add("b", WINS, tags=["team"])
    flags = ("--dry-run", "--no-owners", "--max-count", 9000, "--stream-by", "tag")
    printed = fdrstream(*connect(growthbook, tmp_path, *flags)).stdout
    assert [(each["stream"], each["sequential"]) for each in map(json.loads, printed.splitlines())] == [
        ("team", {"max_count": 500}),
        ("team", {"max_count": 9000}),
    ]
    assert "owner" not in printed and "u_1" not in printed
    for clash in (("--fixed-horizon", "--looks"), ("--max-count", 500, "--expected-count", 500)):
        assert_one_clear_line(fdrstream(*connect(growthbook, tmp_path, "--dry-run", *clash)), clash[0])


def test_a_verdict_stays_with_its_phase_when_phases_are_deleted(site):
    server = site.growthbook
    server.add("a", WINS)
    server.add("b", WINS)
    site.run_once()
    for name in "ab":
        server.add_phase(name, LOSES, started=8)
    site.run_once("--write-back")
    server.delete_phase("a", 0)
    server.delete_phase("b", 1)
    site.run_once("--write-back")
    assert (our_tags(server, "a"), our_tags(server, "b")) == ([], ["fdr:discovery"])
    server.stop("a")
    server.add_phase("b", LOSES, started=20)
    site.run_once("--write-back")
    assert (our_tags(server, "a"), our_tags(server, "b")) == (["fdr:no-discovery"], [])
    assert {name: each.outcome for name, each in site.decisions().items()} == {
        **dict.fromkeys("ab", "discovery"),
        "a:phase-2": "no-discovery",
        "b:phase-2": "abandoned",
    }
    assert "b:phase-3" in site.levels()


def test_an_arm_called_control_is_decided_after_a_restart_and_its_tag_follows_a_correction(site):
    server = site.growthbook
    server.add("a", WINS)
    for arms in (server.experiments["a"]["variations"], server.experiments["a"]["phases"][0]["trafficSplit"]):
        for arm, name in zip(arms, ("control", "treatment"), strict=True):
            arm["variationId"] = name
    site.run_once()
    server.stop("a")
    site.run_once("--write-back")
    assert (site.decisions()["a"].winner, our_tags(server, "a")) == ("treatment", ["fdr:discovery"])
    with Client(site.deployment.connection) as client:
        client.correct("s", "a", "a bug")
    site.run_once("--write-back")
    assert our_tags(server, "a") == ["fdr:abandoned"]


@pytest.mark.long
def test_experiments_that_the_last_release_started_and_stranded_get_their_verdicts(site, release_of):
    server = site.growthbook

    def run_the_release():
        running = site.deployment.spawn([*release_of("0.2").command, *site.arguments("--once")])
        assert running.process.wait(120) == 0, running.log
        return running.log

    prior = {REVENUE: [mean(7, 20), mean(9, 20, percentChange=0.2)]}
    for name, numbers in {"saved": WINS, "prior": prior, "edited": WINS, "phased": LOSES}.items():
        add_by_hand(server, name, numbers)
    server.add("grouped", dict(WITH_MORE), goals=["mg_money"])
    assert "5 started" in run_the_release()
    server.add_phase("phased", WINS, started=8)
    run_the_release()
    server.delete_phase("phased", 0)
    server.save_analysis_settings("saved")
    server.save_analysis_settings("edited", segmentId="seg_phones")
    server.groups["mg_money"].append(ERRORS)
    for name in server.experiments:
        server.stop(name)
    run_the_release()
    assert site.decisions().keys() == {"phased"}
    assert "edited after the start" in line_about("edited", site.run_once())
    winners = {name for name, each in site.decisions().items() if each.winner}
    assert winners == {"saved", "prior", "grouped", "phased:phase-2"}


def test_what_is_left_undecided_needs_attention_until_its_remedy_is_followed(site):
    server = site.growthbook
    server.add("edited", WINS)
    server.add("no-goal", WINS, goals=[])
    server.add("no-tag", WINS, tags=[])
    site.run_once("--stream-by", "tag")
    server.save_analysis_settings("edited", queryFilter="<b>phones</b>")
    site.run_once("--stream-by", "tag")
    api = gateway(site.deployment)
    shown = words(api.get("/attention").text, "stalled")
    assert "checkout edited: its plan was edited after the start (which users and data count). Undo the edit" in shown
    assert "no-goal: it has no goal metric. Add one" in shown and "no-stream no-tag: it has no tag" in shown
    for name, advice in (("edited", "Undo the edit"), ("no-goal", "Add one")):
        verdict = words(api.get("/experiment", stream="checkout", id=name).text, "verdict")
        assert "It is left undecided" in verdict and f"What to do: {advice}" in verdict
    assert [each["stream"] for each in api.all_of("/v1/streams")] == ["checkout"]

    sent = site.events()
    assert "3 left as they are" in site.run_once("--stream-by", "tag") and site.events() == sent
    server.save_analysis_settings("edited", queryFilter="")
    server.save_analysis_settings("no-goal", goals=[{"metricId": PURCHASE}])
    server.edit("no-tag", tags=["checkout"])
    assert "2 started" in site.run_once("--stream-by", "tag")
    eventually(lambda: 'id="stalled"' not in api.get("/attention").text)
    assert site.deployment.command("audit").returncode == 0
