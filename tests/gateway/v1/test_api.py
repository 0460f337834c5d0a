"""The API, through real HTTP, with a real worker."""

import asyncio
import csv
import io
import json
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec import to_builtins

from processor import AsyncClient, Client, sample_size
from tests.support.deployment import CLEAN_ENVIRONMENT, assert_one_clear_line, eventually
from tests.support.engine import ROOT, configure, decisions, finish, play, start
from tests.support.http import gateway, path_of
from tests.support.plans import GREEN_HELD_BACK, GUARDED, experiment, two_arms

pytestmark = pytest.mark.xdist_group("gateway")


def test_a_write_and_a_look_up_give_the_engines_answer(api):
    level, decision = play(experiment(GUARDED, GREEN_HELD_BACK, stream="life"))
    began = time.time() * 1000
    started = api.start("life", "a", **GUARDED).ok()
    assert (started["outcome"], started["status"], started["level"]) == ("pending", "running", level.level)
    assert began - 1 <= started["started_at"] <= time.time() * 1000
    assert started == api.get(path_of("life", "a")).ok() == api.start("life", "a", **GUARDED).ok()
    finished = api.post("finish", "life", "a", results=GREEN_HELD_BACK).ok()
    placed = {name: finished[name] for name in ("time", "partition", "offset")}
    due = {name: value for name, value in (to_builtins(decision) | placed).items() if name != "type"}
    assert {name: finished[name] for name in due} == due and finished["winner"] == "blue"
    repeats = (api.post("finish", "life", "a", results=GREEN_HELD_BACK), api.start("life", "a", **GUARDED))
    assert all(each.ok() == finished for each in (*repeats, api.get(path_of("life", "a"))))
    api.post("abandon", "life", "a").assert_problem(409, "conflict", "already finished")
    api.get(path_of("life", "A")).assert_problem(404, "not-found", "'A'")
    assert api.get(path_of("life")).ok().items() >= {"latest_level": level.level, "discoveries": 1}.items()


def test_settings_looks_early_results_and_a_full_stream(api):
    settings = api.configure("short", procedure="alpha-spending", alpha=0.1, params={"bound": 2}).ok()
    assert (settings["procedure"], settings["alpha"], settings["params"]["bound"]) == ("alpha-spending", 0.1, 2)
    assert api.configure("short", procedure="alpha-spending", alpha=0.1, params={"bound": 2}).ok() == settings
    held = api.post("finish", "short", "early", p_value=0.001).ok()
    assert (held["outcome"], held["status"]) == ("pending", "held") and api.get(path_of("short", "early")).ok() == held
    assert api.start("short", "early").ok().items() >= {"outcome": "discovery", "level": 0.05, "held": True}.items()
    api.start("short", "b", goals={"m": "increase"}, sequential={"expected_count": 20_000}).ok()
    assert api.post("looks", "short", "b", results=two_arms(100, 101, (1000, 1000))).ok()["outcome"] == "pending"
    assert api.post("looks", "short", "b", results=two_arms(2000, 2500)).ok()["winner"] == "treatment"
    api.start("short", "c").assert_problem(409, "exhausted", "bound")
    api.configure("short", procedure="lond").assert_problem(409, "conflict", "has started")


def test_callers_that_race_each_get_their_own_answer(api):
    api.start("race", "a").ok()
    with ThreadPoolExecutor(12) as pool:
        replies = list(pool.map(lambda n: api.post("finish", "race", "a", p_value=(n % 3 + 1) / 4), range(12)))
    standing = api.get(path_of("race", "a")).ok()["p_value"]
    assert [each.status for each in replies] == [200 if (n % 3 + 1) / 4 == standing else 409 for n in range(12)]


@pytest.mark.parametrize("name", ["a/b", "a%2Fb", "100%", "..", "{x} ?#&+", "größe 🙂", "a\nb\0", "finish", "x" * 512])
def test_a_name_may_hold_anything(api, name):
    assert api.start(name, name).ok().items() >= {"stream": name, "experiment_id": name, "index": 1}.items()
    assert api.post("abandon", name, name, reason=name).ok() == api.get(path_of(name, name)).ok()
    assert [each["reason"] for each in api.get("/v1/experiments", stream=name, q=name).ok()["items"]] == [name]


START = path_of("bad", "new")
FINISH = path_of("bad", "old", "finish")
BAD = [
    ("PUT", START, b"{", 400, "malformed", "JSON"),
    ("PUT", START, b"[]", 400, "malformed", "object"),
    ("PUT", START, b'{"labels": {"a": "\xff"}}', 400, "malformed", "UTF-8"),
    ("PUT", START, b'{"labels":' + b"[" * 9999, 400, "malformed", "nested more than 32"),
    ("PUT", START, {"labels": {"a": "x" * 70_000}}, 413, "too-large", "65,536"),
    ("PUT", START, {"labels": dict.fromkeys(map(str, range(65)), "")}, 413, "too-large", "64"),
    ("PUT", START, {"goal": {"m": "increase"}}, 422, "invalid", "did you mean goals"),
    ("PUT", START, {"stream": "other"}, 422, "invalid", "'stream'"),
    ("PUT", START, {"variants": ["b"]}, 422, "invalid", "needs goals"),
    ("PUT", START, {"goals": {"m": "up"}}, 422, "invalid", "increase"),
    ("PUT", START, {"sequential": {"effect_scale": 1, "colour": 1}}, 422, "invalid", "'colour'"),
    ("PUT", START, {"prior_weight": 2}, 422, "invalid", "ledger"),
    ("PUT", START, {"time": "soon"}, 422, "invalid", "time"),
    ("PUT", START + "?force=1", {}, 422, "invalid", "'force'"),
    ("PUT", path_of("bad", "x" * 513), {}, 413, "too-large", "512"),
    ("PUT", path_of("bad", " "), {}, 422, "invalid", "empty"),
    ("PUT", "/v1/streams/bad/experiments/%FF", {}, 400, "malformed", "UTF-8"),
    ("PUT", path_of("unused"), {"procedure": "safron"}, 422, "invalid", "saffron"),
    ("PUT", path_of("unused"), {"params": {"colour": 1}}, 422, "invalid", "'colour'"),
    ("POST", FINISH, {"p_value": 1.5}, 422, "invalid", "p_value"),
    ("POST", FINISH, b'{"p_value": NaN}', 422, "invalid", "p_value"),
    ("POST", FINISH, b'{"p_value": 0.9, "p_value": 0.001}', 422, "invalid", "twice"),
    ("POST", FINISH, {"results": [{"variant": "control", "count": 9, "conversions": 10}]}, 422, "invalid", "results"),
    ("POST", FINISH, {"results": [{"variant": "control", "users": 9}]}, 422, "invalid", "users"),
    ("POST", path_of("bad", "old", "looks"), {}, 422, "invalid", "missing"),
    ("POST", "/v1/sample-size", {"effect": 0.01, "baseline_rate": 0.1}, 422, "invalid", "stream or level"),
    ("POST", "/v1/sample-size", {"effect": 1e-300, "level": 0.01, "standard_deviation": 1}, 422, "invalid", "effect"),
    ("GET", "/v1/experiments?outcome=win", None, 422, "invalid", "'win'"),
    ("GET", "/v1/experiments?steam=a", None, 422, "invalid", "did you mean stream"),
    ("GET", "/v1/experiments?stream=a&stream=b", None, 422, "invalid", "twice"),
    ("GET", "/v1/experiments?since=yesterday", None, 422, "invalid", "since"),
    ("GET", "/v1/experiments?limit=501", None, 422, "invalid", "limit"),
    ("GET", "/v1/experiments?cursor=abc", None, 422, "invalid", "cursor"),
    ("GET", "/v1/decisions?wait=61", None, 422, "invalid", "wait"),
    ("GET", "/v1/decisions?cursor=kgSRksQBYQE", None, 422, "invalid", "another namespace"),
    ("GET", "/v1/streams/a/b", None, 404, "not-found", "%2F"),
    ("GET", "/v1/streams?q=" + "x" * 40_000, None, 413, "too-large", "address"),
    ("DELETE", START, None, 405, "method-not-allowed", "PUT"),
]


def test_bad_input_is_named_and_sends_nothing(api, site):
    api.start("bad", "old").ok()
    before = len(site.messages(site.topics.events))
    for method, path, body, *expected in BAD:
        api.call(method, path, body).assert_problem(*expected)
    for headers, *expected in [
        ({"Content-Type": "text/plain"}, 415, "unsupported-media-type"),
        ({"Content-Encoding": "gzip"}, 415, "unsupported-media-type"),
        ({"Origin": "http://elsewhere.example"}, 403, "forbidden"),
        ({"Origin": "http://127.0.0.1:1"}, 403, "forbidden"),
        ({"Origin": "null"}, 403, "forbidden"),
        ({"Host": "elsewhere.example"}, 403, "forbidden"),
    ]:
        api.call("POST", FINISH, {"p_value": 0.5}, headers).assert_problem(*expected)
    api.call("POST", path_of("bad", "old", "abandon")).assert_problem(415, "unsupported-media-type")
    assert len(site.messages(site.topics.events)) == before
    api.call("POST", FINISH, {}, {"Origin": api.url}).assert_problem(422, "invalid", "p_value is missing")


def test_lists_and_their_csv(api):
    for day, name in ((2, "=cmd()"), (3, "new"), (1, "old")):
        api.start("listed", name, time=f"2025-01-0{day}", labels={"team": "pay" if day > 1 else "ads"}).ok()
    api.post("finish", "listed", "=cmd()", p_value=0, effect=-1).ok()

    def names(**query):
        return [each["experiment_id"] for each in api.all_of("/v1/experiments", stream="listed", limit=2, **query)]

    assert names() == ["new", "=cmd()", "old"]
    assert (names(outcome="pending"), names(q="ADS"), names(**{"label.team": "pay"})) == (
        ["new", "old"],
        ["old"],
        names()[:2],
    )
    assert names(since="2025-01-02T01:00:00+01:00", until=1_735_862_400_000) == ["=cmd()"]
    reply = api.get("/v1/experiments", stream="listed", format="csv", limit=1)
    rows = [(row["experiment_id"], row["effect"]) for row in csv.DictReader(io.StringIO(reply.text))]
    assert rows == [("new", ""), ("'=cmd()", "-1.0"), ("old", "")] and "text/csv" in reply.headers["Content-Type"]
    streams = [each["stream"] for each in api.all_of("/v1/streams", limit=1)]
    assert "listed" in streams and streams == sorted(set(streams))


def test_an_export_has_every_row(api, site):
    site.send(start(n, "exported") for n in range(1234))
    eventually(lambda: api.get(path_of("exported")).json.get("tests") == 1234)
    rows = csv.DictReader(io.StringIO(api.get("/v1/experiments", stream="exported", format="csv").text))
    assert [row["experiment_id"] for row in rows] == list(map(str, reversed(range(1234))))


def test_the_feed_waits_for_the_next_decision(api):
    api.start("fed", "a").ok()
    cursor = api.get("/v1/decisions", cursor="now").ok()["next_cursor"]
    assert api.get("/v1/decisions", cursor=cursor, wait=0.2).ok() == {"items": [], "next_cursor": cursor}
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(api.get, "/v1/decisions", cursor=cursor, wait=60)
        eventually(lambda: api.running.metric("fdrstream_gateway_waiting", kind="polls"))
        api.post("finish", "fed", "a", p_value=0).ok()
        page = waiting.result(30).ok()
    assert [(each["experiment_id"], each["outcome"]) for each in page["items"]] == [("a", "discovery")]
    assert api.get("/v1/decisions", cursor=page["next_cursor"]).ok()["items"] == []
    assert api.all_of("/v1/decisions", stream="fed") == page["items"]


def test_sample_size(api):
    level = api.start("sized", "a").ok()["level"]
    asked = {"effect": 0.01, "baseline_rate": 0.1, "traffic": {"control": 3, "b": 1}, "looks": 5}
    users = sample_size(level, **asked)
    answer = api.call("POST", "/v1/sample-size", asked | {"stream": "sized"}).ok()
    assert answer == {
        "level": level,
        "users": {"control": 3 * users, "b": users},
        "smallest_arm": users,
        "total": 4 * users,
        "expected": None,
    }
    # The textbook's 2·((1.96 + 0.842) / 0.1)² is 1,570.
    plain = api.call("POST", "/v1/sample-size", {"level": 0.025, "effect": 0.1, "standard_deviation": 1}).ok()
    assert plain["users"] == dict.fromkeys(("control", "treatment"), pytest.approx(1570, abs=5))
    api.call("POST", "/v1/sample-size", asked | {"stream": "none"}).assert_problem(404, "not-found")


def test_a_mistyped_stream_opens_no_budget(site):
    site.send([configure("lond", stream="in silence"), start("a", "by default")])
    site.settle()
    strict = gateway(site, "--only-configured-streams")
    before = len(site.messages(site.topics.events))
    strict.start("in silense", "a").assert_problem(404, "not-found", "'in silense'")
    strict.post("finish", "in silense", "a", p_value=0.5).assert_problem(404, "not-found")
    assert len(site.messages(site.topics.events)) == before
    site.caller.configure("elsewhere").ok()
    assert [strict.start(name, "b").status for name in ("elsewhere", "in silence", "by default")] == [200] * 3
    assert strict.running.interrupt() == 0


def test_show_and_status_send_nothing(api, site):
    script = [*experiment(GUARDED, GREEN_HELD_BACK, 'a"1', "shown"), start('a"10', "shown"), finish("h", 0.5, "shown")]
    site.send(script)
    site.settle()
    before = len(site.messages(site.topics.events))
    (due,) = decisions(play(script))
    with Client(site.connection) as client:
        decided, running, held, unknown = (client.status("shown", name) for name in ('a"1', 'a"10', "h", "a"))
    assert (decided.winner, decided.p_value, decided.reason) == ("blue", due.p_value, due.reason)
    assert (running.outcome, running.index, held.outcome, held.level, unknown) == ("pending", 2, "pending", None, None)
    assert asyncio.run(AsyncClient(site.connection).status("shown", 'a"1')) == decided
    shown = site.command("show", "shown", 'a"1', "--format", "json").stdout
    assert json.loads(shown) == eventually(
        lambda: (each := api.get(path_of("shown", 'a"1')).json).get("winner") and each
    )
    assert "Ship blue." in site.command("show", "shown", 'a"1').stdout
    assert_one_clear_line(site.command("show", "shown", "a"), "no experiment 'a'")
    assert len(site.messages(site.topics.events)) == before


def test_the_node_example(api):
    if not shutil.which("node"):
        pytest.skip("install Node.js 18 or later, as with `apt-get install nodejs`")
    environment = CLEAN_ENVIRONMENT | {"FDRSTREAM_URL": api.url}
    for _ in range(2):
        printed = subprocess.check_output(["node", ROOT / "examples/verdict.mjs"], env=environment, text=True)
        assert printed.splitlines() == ["level 0.00134", "ship blue"]
