"""Advice over HTTP, with a real worker."""

import csv
import io
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.http import gateway, path_of
from tests.support.margins import WORKED_MARGINS
from tests.support.stopping import STOPS_EARLY, WORKED_LOOKS, counts

pytestmark = pytest.mark.xdist_group("advice over HTTP")


def send(api, event, stream):
    body = {
        name: value
        for name, value in event.items()
        if name in ("results", "goals", "guardrails", "sequential", "margins")
    }
    action = {"experiment-observed": "looks", "experiment-finished": "finish"}.get(event["type"])
    return (api.post(action, stream, "a", **body) if action else api.start(stream, "a", **body)).ok()


def test_the_worked_looks(site, api):
    for name, due in WORKED_LOOKS.items():
        _, *replies = (send(api, event, stream=name) for event in due.events)
        for reply, (advice, state) in zip(replies, due.steps, strict=False):
            assert reply["variants"] == {"treatment": state}
            assert reply["advice"] == (advice if reply["outcome"] == "pending" else None)
        last = api.get(path_of(name, "a")).ok()
        assert last == replies[-1]
        assert not due.end or (last["outcome"], last["ended_by"], last["p_value"]) == due.expected_end
        listed = api.all_of(path_of(name, "a", "looks"), limit=2)
        assert [(each["advice"], each["variants"]["treatment"]) for each in listed] == due.steps
        assert api.all_of("/v1/updates", stream=name, limit=1) == listed
    for advice, stream in (("stop-harm", "harm"), ("stop-futile", "hopeless"), ("continue", "a bad day")):
        found = api.all_of("/v1/experiments", advice=advice)
        assert [each["stream"] for each in found if each["stream"] in WORKED_LOOKS] == [stream]
    (row,) = csv.DictReader(io.StringIO(api.get("/v1/experiments", stream="harm", format="csv").text))
    assert (row["advice"], row["progress"]) == ("stop-harm", "0.1")
    assert site.command("audit").returncode == 0


def test_a_look_that_is_not_taken_is_not_answered_as_if_it_were(api):
    api.start("doubled", "a", **STOPS_EARLY).ok()
    doubled = api.post("looks", "doubled", "a", results=counts(20_000, 2000, 2200)).ok()
    assert api.post("looks", "doubled", "a", results=counts(20_000, 2000, 2200)).ok() == doubled
    right = api.post("looks", "doubled", "a", results=counts(11_000, 1100, 1200))
    right.assert_problem(409, "conflict", "not taken", "send these totals as a correction")
    now = api.get(path_of("doubled", "a")).ok()
    assert now["looks"] == 1 and "were not taken" in now["explanation"]
    assert api.post("finish", "doubled", "a", results=counts(11_000, 1100, 1200)).ok()["outcome"] == "no-discovery"


def test_a_reader_waits_for_the_next_look_and_its_cursor_serves_another_gateway(site, api):
    api.start("awaited", "a", **STOPS_EARLY).ok()
    cursor = api.get("/v1/updates", stream="awaited").ok()["next_cursor"]
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(api.get, "/v1/updates", stream="awaited", cursor=cursor, wait=30)
        api.post("looks", "awaited", "a", results=counts(3000, 300, 250)).ok()
        page = waiting.result().ok()
    assert [each["look"] for each in page["items"]] == [1]
    api.post("looks", "awaited", "a", results=counts(6000, 600, 400)).ok()
    other = gateway(site)
    later = other.get("/v1/updates", stream="awaited", cursor=page["next_cursor"], wait=30).ok()
    assert [(each["look"], each["advice"]) for each in later["items"]] == [(2, "stop-harm")]
    other.running.interrupt()


def test_bad_input_is_named(api):
    api.start("bad", "a", sequential={"max_count": 30_000}).assert_problem(422, "invalid", "goals")
    api.start("bad", "a", **STOPS_EARLY | {"sequential": {"max_count": -1}}).assert_problem(422, "invalid", "max_count")
    api.get("/v1/experiments", advice="stop").assert_problem(422, "invalid", "advice")
    api.get(path_of("bad", "none", "looks")).assert_problem(404, "not-found")


def test_the_size_of_a_test_that_stops_early(api):
    question = {"level": 0.00134, "effect": 0.01, "baseline_rate": 0.1, "stops_early": True}
    size = api.call("POST", "/v1/sample-size", question).ok()
    # The textbook's (z + z_power)² (p0 q0 + p1 q1) / δ², with z = 3.207 for a two-sided 0.00134.
    assert size["smallest_arm"] == pytest.approx(30_800, rel=0.005) and size["total"] == 2 * size["smallest_arm"]
    expected = size["expected"]
    assert 0 < expected["if_harms"] < expected["if_nothing"] < expected["if_helps"] < size["total"]


def test_margins_and_sums(api):
    for name, (events, p_value, winner) in WORKED_MARGINS.items():
        started, ended = (send(api, event, stream=name) for event in events)
        assert (ended["p_value"], ended["winner"]) == (pytest.approx(p_value, rel=1e-9), winner)
        assert started["do_no_harm"] == ended["do_no_harm"] == name.startswith("do no harm")
    api.start("do no harm", "b", **STOPS_EARLY).assert_problem(422, "invalid", "use another stream")
    api.start("sums", "b", **STOPS_EARLY, margins={"purchase": -1}).assert_problem(422, "invalid", "must be positive")


def test_the_size_of_a_test_with_margins_and_a_covariate(api):
    def ask(**fields):
        return api.call("POST", "/v1/sample-size", {"level": 0.001, "standard_deviation": 1} | fields)

    # The textbook's values, as in tests/inference/test_sizing_with_margins.py.
    margin = {"margin": 0.01, "direction": "decrease"}
    assert ask(**margin, correlation=0.6).ok()["smallest_arm"] == pytest.approx(0.64 * 309_189, rel=1e-4)
    guarded = ask(effect=0.01, guardrail_margins=[margin | {"standard_deviation": 1}]).ok()
    assert guarded["smallest_arm"] == pytest.approx(376_820, rel=1e-4)
    ask().assert_problem(422, "invalid", "effect is missing")
    ask(margin=0.01).assert_problem(422, "invalid", "good direction")
    ask(effect=0.01, guardrail_margins=[margin]).assert_problem(422, "invalid", "guardrail_margins[0] needs")
