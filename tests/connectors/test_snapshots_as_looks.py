"""`--looks`: advice while a test runs, from the snapshots that GrowthBook makes anyway."""

import time

import pytest

from processor.engine.events import Look
from processor.engine.records import Progress
from processor.wire.event_codec import decode_event
from tests.support.deployment import eventually
from tests.support.dry_passes import Passes
from tests.support.growthbook import PURCHASE, GrowthBook, line_about, purchases, share
from tests.support.webhooks import notify

FLAGS = ("--looks", "--write-back", "--max-count", 30_000)


def totals(users, control, treatment):
    return {PURCHASE: [share(control, users), share(treatment, users)]}


def looks_of(site):
    return sorted((each.experiment_id, each.look) for each in site.deployment.records() if isinstance(each, Progress))


def tags_in(server):
    return {name: each["tags"][2:] for name, each in server.experiments.items()}


@pytest.mark.long
def test_harm_is_tagged_and_told_a_hopeless_test_is_advised_and_a_strong_one_wins_early(site, receiver):
    server = site.growthbook
    snapshots = {
        "harmful": totals(3000, 300, 190),
        "hopeless": totals(10_000, 1000, 990),
        "strong": totals(20_000, 2000, 2400),
        "open": totals(10_000, 1000, 1100),
        "young": totals(3, 0, 0),
    }
    for name, numbers in snapshots.items():
        server.add(name, numbers)
    notify(site.deployment, receiver, "--format", "slack", "--advice")
    site.run_once(*FLAGS)
    for name in snapshots:
        server.update_results(name)
    assert "4 looked at, 4 tagged" in site.run_once(*FLAGS)
    advised = {"harmful": ["fdr:stop-harm"], "hopeless": ["fdr:stop-futile"], "open": ["fdr:continue"], "young": []}
    assert tags_in(server) == advised | {"strong": ["fdr:discovery"]}
    assert site.decisions()["strong"].ended_by == "win"
    assert not any(path.endswith("/snapshot") for path in server.writes)
    eventually(lambda: len(receiver.taken) == 3)
    assert any("Stop: Design 1 is clearly worse on Purchases" in each["text"] for each in receiver.taken)

    sent = site.events()
    assert site.run_once(*FLAGS).strip() == "5 listed" and site.events() == sent
    server.update_results("strong", numbers=totals(26_000, 3000, 2900))
    server.update_results("hopeless", numbers=totals(10_000, 1010, 990))  # Late conversions, and no new users.
    server.update_results("open", numbers=totals(9000, 900, 990))
    server.stop("harmful")
    assert "fell from 10,000 to 9,000" in line_about("open", site.run_once(*FLAGS))
    assert tags_in(server) == advised | {"strong": ["fdr:review"], "harmful": ["fdr:no-discovery"]}
    sent = site.events()
    assert "1 left as they are" in site.run_once(*FLAGS) and site.events() == sent
    server.update_results("open", numbers=totals(20_000, 2000, 2400))
    assert "left" not in site.run_once(*FLAGS) and site.decisions()["open"].winner == "var_1"
    assert site.deployment.command("audit").returncode == 0


@pytest.mark.long
def test_crashes_and_two_copies_give_each_snapshot_one_look(site):
    server = site.growthbook
    names = [f"exp_{number}" for number in range(8)]
    for name in names:
        server.add(name, purchases(1000, 1000))
    site.run_once(*FLAGS)
    for name in names:
        server.update_results(name, numbers=totals(4000, 400, 430))
    for requests in (2, 4, 5, 7):
        goal = len(server.requests) + requests
        doomed = site.spawn(*FLAGS)
        server.before = lambda request, goal=goal, doomed=doomed: len(server.requests) == goal and doomed.kill()
        eventually(lambda doomed=doomed: doomed.process.poll() is not None, what=lambda doomed=doomed: doomed.log)
    server.before = lambda request: None
    site.run_once(*FLAGS)
    events = [decode_event(each.value()) for each in site.deployment.messages(site.deployment.topics.events)]
    assert sorted(each.experiment_id for each in events if isinstance(each.body, Look)) == names

    copies = [site.spawn(*FLAGS) for _ in range(2)]
    eventually(lambda: all("8 listed" in each.log for each in copies))
    for name in names:
        server.update_results(name, numbers=totals(20_000, 2000, 2400))
    eventually(lambda: all(tags == ["fdr:discovery"] for tags in tags_in(server).values()), what=lambda: copies[0].log)
    assert [each.interrupt() for each in copies] == [0, 0]
    assert looks_of(site) == [(name, look) for name in names for look in (1, 2)]
    assert {each.winner for each in site.decisions().values()} == {"var_1"}


def test_its_own_tag_is_not_taken_for_a_snapshot(site):
    server = site.growthbook
    server.add("a", totals(3000, 300, 190))
    running = site.spawn(*FLAGS)
    eventually(lambda: "1 listed, 1 started" in running.log, what=lambda: running.log)
    server.update_results("a")
    eventually(lambda: "1 tagged" in running.log, what=lambda: running.log)
    seen = len(server.requests)
    eventually(lambda: len(server.requests) > seen + 3)
    assert sum("/results" in path for path in server.requests) == 1


def test_no_snapshot_from_before_the_start_or_from_during_an_edit_is_a_look(growthbook):
    growthbook.add("a", purchases(1000, 1300))
    growthbook.update_results("a")
    passes = Passes(growthbook, looks=True)
    passes()
    growthbook.edit("a", name="Renamed")
    assert passes() == []
    for _ in range(2):
        growthbook.experiments["a"]["variations"].reverse()
        growthbook.edit("a")
        assert passes() == []
        growthbook.update_results("a")
    assert [type(each.body) for each in passes()] == [Look]


def two_thousand_running(server):
    for number in range(2000):
        server.add(f"exp_{number}", purchases(1000, 1000))
    passes = Passes(server, looks=True)
    assert len(passes()) == 2000
    time.sleep(0.002)
    return passes


def requests_in(server, a_pass):
    before = len(server.requests)
    events = a_pass()
    return events, server.requests[before:]


@pytest.mark.slow
def test_with_two_thousand_running_a_pass_costs_the_list_and_what_is_new(growthbook):
    passes = two_thousand_running(growthbook)
    pages = [f"/api/v1/experiments?limit=100&offset={n}" for n in range(0, 2000, 100)]
    assert requests_in(growthbook, passes) == ([], pages)
    growthbook.update_results("exp_7")
    events, requests = requests_in(growthbook, passes)
    assert (len(events), len(requests)) == (1, 22)  # Its results, and the metrics' definitions.
    for name in growthbook.experiments:
        growthbook.update_results(name)
    events, requests = requests_in(growthbook, passes)
    assert (len(events), len(requests)) == (2000, 41)
    assert requests_in(growthbook, passes) == ([], pages)


def test_looks_leave_the_rate_limit_to_starts_and_finishes():
    with GrowthBook(limit=20, window=3600) as server:  # A request past it would outlast the test.
        for number in range(10):
            server.add(f"exp_{number}", purchases(1000, 1000))
        passes = Passes(server, looks=True)
        passes()
        for name in server.experiments:
            server.update_results(name)
        looks = passes(next_pass_in=1)
        assert 0 < len(looks) < 10 and f"{10 - len(looks)} with looks that wait for the next pass" in passes.summary
        server.stop("exp_9")
        server.add("new", purchases(1000, 1000), started=20)
        assert [each.experiment_id for each in passes(next_pass_in=1)] == ["exp_9", "new"]
        assert server.turned_away == 0


def test_nor_one_from_while_a_metric_was_edited(growthbook, monkeypatch, caplog):
    monkeypatch.setattr("processor.connectors.growthbook.edits.RETRY_SECONDS", 1e-6)
    growthbook.add("a", purchases(1000, 1300))
    passes = Passes(growthbook, looks=True)
    passes()
    growthbook.fact_metric(PURCHASE)["windowSettings"] = {"type": "conversion", "windowValue": 1}
    growthbook.update_results("a")
    assert passes() == [] and "the window or the cap" in caplog.text
    del growthbook.fact_metric(PURCHASE)["windowSettings"]
    assert passes() == [] and "left" not in passes.summary
    growthbook.update_results("a")
    assert [type(each.body) for each in passes()] == [Look]


def test_nor_when_the_edit_is_undone_between_two_runs(site):
    server = site.growthbook
    server.add("a", totals(20_000, 2000, 2400))
    site.run_once(*FLAGS)
    for _ in range(2):
        server.experiments["a"]["variations"].reverse()
        server.edit("a")
        site.run_once(*FLAGS)
        assert looks_of(site) == []
        server.update_results("a")
    assert "1 looked at" in site.run_once(*FLAGS)
