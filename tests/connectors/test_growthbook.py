"""`connect growthbook`, between a stand-in server and a real broker and worker."""

import json
import time

import pytest

from processor.embedded.kafka_process import free_port
from processor.wire.event_codec import decode_event
from tests.support.deployment import assert_one_clear_line, eventually, fdrstream
from tests.support.engine import configure, decisions, levels, play
from tests.support.growthbook import (
    ERRORS,
    KEY,
    PURCHASE,
    REVENUE,
    GrowthBook,
    connect,
    line_about,
    mean,
    purchases,
    share,
)
from tests.support.http import gateway

WINNER = purchases(1000, 1300, 1010) | {ERRORS: [mean(0.5, 0.7)] * 3}
FEWER_ERRORS = {ERRORS: [mean(0.5, 0.7), mean(0.46, 0.7)]}
TOO_MANY = (429, {"message": "Too many requests"}, ("Retry-After", 2))
LOPSIDED = {PURCHASE: [share(1000), share(1200, users=9000)]}


@pytest.mark.long
def test_a_company_goes_from_running_tests_to_verdicts(site):
    server = site.growthbook
    site.deployment.send([configure(alpha=0.3)])
    server.add("winner", WINNER, guardrails=[ERRORS])
    server.add("inverse", FEWER_ERRORS)
    server.add("a-a", purchases(1000, 1020))
    server.add("loser", purchases(1300, 1000))
    server.add("dnf", purchases(1000, 1300))
    server.add("srm", LOPSIDED)
    server.add("broken", purchases(1000, 1300), goals=[PURCHASE, REVENUE])
    server.add("edited", purchases(1000, 1300) | FEWER_ERRORS, goals=[ERRORS])
    server.add("running", purchases(1000, 1300))
    server.add("phased", purchases(1000, 1000))
    server.add("past", purchases(1000, 1300))
    server.stop("past")
    server.add("draft", purchases(1000, 1300), status="draft")
    server.add("bandit", purchases(1000, 1300), type="multi-armed-bandit")
    assert "10 started, 1 past and left for --backfill" in site.run_once("--stream", "s")
    assert server.writes == [] and not any("results" in path for path in server.requests)

    server.snapshots["a-a", 0] = purchases(100, 400)  # From before the stop, when it looked good.
    server.experiments["edited"]["settings"]["goals"] = [{"metricId": PURCHASE, "overrides": {}}]
    server.add_phase("phased", purchases(1000, 1300), started=8)
    for name in ("winner", "inverse", "a-a", "loser", "srm", "broken", "edited"):
        server.stop(name, summary=None if name == "loser" else "won")
    server.stop("dnf", summary="dnf")
    log = site.run_once("--stream-by", "tag", "--write-back")
    decided = site.decisions()
    assert {name: (each.outcome, each.winner) for name, each in decided.items()} == {
        "winner": ("discovery", "var_1"),
        "inverse": ("discovery", "var_1"),
        "a-a": ("no-discovery", None),
        "loser": ("no-discovery", None),
        "phased": ("no-discovery", None),
        "dnf": ("abandoned", None),
    }
    assert {each.stream for each in decided.values()} == {"s"} and not any(each.backfill for each in decided.values())
    assert site.levels()["running"].level > 0 and site.levels()["phased:phase-2"].stream == "checkout"
    assert "sample ratio mismatch" in line_about("srm", log)
    assert "lack 'Revenue'" in line_about("broken", log)
    assert "edited after the start (its goals); undo the edit" in line_about("edited", log)
    tags = {name: each["tags"][2:] for name, each in server.experiments.items() if each["tags"] != ["checkout", "q4"]}
    assert tags == {name: [f"fdr:{each.outcome}"] for name, each in decided.items() if name != "phased"}

    page = gateway(site.deployment).get("/experiment", stream="s", id="winner").text
    link = f'href="{server.url}/experiment/winner"'
    assert all(each in page for each in ("The winner test", "Ship Design 1.", "Purchases", "owner@example.test", link))

    before = (site.events(), len(server.writes))
    assert "3 left as they are" in site.run_once("--write-back")
    assert (site.events(), len(server.writes)) == before

    server.warehouse["srm", 0] = purchases(1000, 1300)
    server.warehouse["broken", 0] |= {REVENUE: [mean(7, 25)] * 2}
    server.experiments["edited"]["settings"]["goals"] = [{"metricId": ERRORS, "overrides": {}}]
    for name in ("srm", "broken"):
        server.update_results(name)
    assert "3 finished" in site.run_once()
    assert site.deployment.command("audit").returncode == 0


def add_history(server, count):
    for number in reversed(range(count)):
        name = f"exp_{number:02d}"
        server.add(name, purchases(1000, 1000 + 150 * (number % 3)), started=1 + number)
        server.stop(name, ended=3 + number)


@pytest.mark.long
def test_crashes_an_outage_and_two_copies_give_what_one_quiet_pass_gives(site):
    server = site.growthbook
    add_history(server, 14)
    server.add("running", purchases(1000, 1000), started=6)
    for name in server.experiments:
        server.update_results(name)
    dry = fdrstream(*site.arguments("--backfill", "--dry-run", "--write-back", "--brokers", "127.0.0.1:1"))
    expected = play([line.encode() for line in dry.stdout.splitlines()])
    assert server.writes == [] and len(decisions(expected)) == 14
    times = [decode_event(line.encode()).time for line in dry.stdout.splitlines()]
    assert times == sorted(times)
    server.snapshots.clear()

    for requests in (3, 6, 8):
        goal = len(server.requests) + requests
        doomed = site.spawn("--backfill")
        server.before = lambda request, goal=goal, doomed=doomed: len(server.requests) == goal and doomed.kill()
        eventually(lambda doomed=doomed: doomed.process.poll() is not None, what=lambda doomed=doomed: doomed.log)
    outage = len(server.requests) + 12
    server.before = lambda request: len(server.requests) > outage and ((503, None)[len(server.requests) % 2], "")
    copies = [site.spawn("--backfill", "--write-back")]
    eventually(lambda: "trying again" in copies[0].log, what=lambda: copies[0].log)
    server.before = lambda request: time.sleep(0.05)  # So that the copies overlap.
    copies.append(site.spawn("--backfill", "--write-back"))
    eventually(lambda: all("15 listed\n" in each.log for each in copies), what=lambda: copies[0].log + copies[1].log)
    assert [each.interrupt() for each in copies] == [0, 0]

    def gist(records):
        return {each.experiment_id: (each.seq, each.level, each.backfill) for each in records}

    assert gist(site.levels().values()) == gist(levels(expected))
    assert gist(site.decisions().values()) == gist(decisions(expected))
    assert [name for name, each in site.levels().items() if not each.backfill] == ["running"]
    assert server.experiments["exp_02"]["tags"] == ["checkout", "q4", "fdr:past-discovery"]


@pytest.mark.long
def test_a_pass_with_nothing_new_costs_only_the_lists_pages(site):
    server = site.growthbook
    for number in range(1996):
        server.add(f"exp_{number}", purchases(1000, 1000), project=f"prj_{number % 4}")
        if number >= 200:  # Each start takes a worker's commit, and the list costs the same.
            server.stop(f"exp_{number}")
    stuck = {"srm": LOPSIDED, "no-users": {}, "no-query": None, "no-revenue": purchases(9, 9)}
    for name, numbers in stuck.items():
        server.add(name, numbers or {}, goals=[PURCHASE, REVENUE] if name == "no-revenue" else [PURCHASE])
        server.warehouse[name, 0] = numbers
    running = site.spawn("--stream-by", "project", "--write-back")
    eventually(lambda: "204 started" in running.log, what=lambda: running.log)
    for name in stuck:
        server.stop(name)
    eventually(lambda: "4 left as they are" in running.log, what=lambda: running.log[-2000:])
    seen = len(server.requests)
    eventually(lambda: len(server.requests) > seen + 60)
    assert set(server.requests[seen:]) == {f"/api/v1/experiments?limit=100&offset={n}" for n in range(0, 2000, 100)}
    assert running.log.count("is left as it is") == 4
    assert {each.stream for each in site.levels().values()} == {f"prj_{n}" for n in range(4)}


def test_an_experiment_that_two_copies_started_in_two_streams_is_decided_once(site):
    site.growthbook.add("a", purchases(1000, 1300))
    start = json.loads(fdrstream(*site.arguments("--dry-run")).stdout)
    site.deployment.send([start | {"stream": stream} for stream in ("y", "x", "z")])
    site.growthbook.stop("a")
    assert ["1 finished" in site.run_once() for _ in range(2)] == [True, False]
    assert site.decisions()["a"].stream == "x"
    site.deployment.send([start | {"stream": "w"}])
    assert "finished" not in site.run_once()


def test_a_stream_that_refuses_the_plan_is_named_and_not_asked_again(site):
    site.deployment.send([configure("online-bh")])
    site.growthbook.add("a", purchases(1000, 1300))
    assert all("its start was refused: sequential cannot be used" in site.run_once() for _ in range(2))
    assert site.events() == 3 and "1 started" in site.run_once("--fixed-horizon")
    del site.growthbook.experiments["a"]
    assert "no longer listed" in site.run_once()


@pytest.mark.slow
def test_it_keeps_within_the_rate_limit_and_waits_as_it_is_told(tmp_path):
    with GrowthBook(limit=3, window=1) as server:
        for number in range(450):
            server.add(f"exp_{number}", purchases(1000, 1000))
        arguments = connect(server, tmp_path, "--dry-run")
        assert len(fdrstream(*arguments).stdout.splitlines()) == 450 and server.turned_away == 0
        server.limit, asked = 100, []
        server.before = lambda request: asked.append(time.monotonic()) or (len(asked) == 2 and TOO_MANY)
        assert len(fdrstream(*arguments).stdout.splitlines()) == 450 and asked[2] - asked[1] >= 2


@pytest.mark.slow
def test_a_wrong_key_or_address_is_one_clear_line(growthbook, tmp_path):
    def attempt(*flags):
        result = fdrstream(*connect(growthbook, tmp_path, "--dry-run"), *flags, environment={"http_proxy": other.url})
        assert KEY not in result.stderr
        return result

    (tmp_path / "wrong").write_text("wrong")
    (tmp_path / "two").write_text(f"{KEY}\n{KEY}")
    with GrowthBook() as other:
        assert attempt("--url", growthbook.url + "/api/v1/").returncode == 0
        assert_one_clear_line(attempt("--key-file", tmp_path / "wrong"), "does not take the key", "--key-file")
        assert_one_clear_line(attempt("--key-file", tmp_path / "two"), "one line")
        assert_one_clear_line(attempt("--url", f"http://127.0.0.1:{free_port()}"), "does not answer", "--url")
        assert_one_clear_line(attempt("--url", growthbook.url + "/experiments"), "404", "the API's address")
        assert_one_clear_line(attempt("--url", "growthbook"), "--url must be")
        assert_one_clear_line(attempt("--stream-by", "tag"), "either")
        growthbook.before = lambda request: (307, {"message": KEY}, ("Location", other.url + request.path))
        assert_one_clear_line(attempt(), "redirect")
    assert other.requests == []
