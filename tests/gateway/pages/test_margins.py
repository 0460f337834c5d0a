"""What the pages, the API and Slack say of margins."""

import csv
import io
import json
import re

import pytest

from processor.notify.messages import slack_body
from tests.support.engine import decisions, play, start
from tests.support.margins import DO_NO_HARM, MORE_REFUNDS, guarded_by
from tests.support.pages import page_of, words
from tests.support.plans import ONE_GOAL, experiment, two_arms
from tests.support.recorded import recorded_gateway
from tests.support.stopping import counts, watched

pytestmark = pytest.mark.xdist_group("margins on the pages")

NEARLY = counts(20_000, 2000, 2300, (200, 201))
RUNNING = guarded_by(0.003, sequential={"max_count": 30_000})
SCRIPTS = {
    "within": experiment(guarded_by(0.004), counts(20_000, 2000, 2300, (200, 205))),
    "more refunds": experiment(guarded_by(0.001), MORE_REFUNDS),
    "nearly": experiment(guarded_by(0.002), NEARLY),
    "outside": experiment(guarded_by(0.001), counts(20_000, 2000, 2300, (200, 225))),
    "far outside": experiment(guarded_by(0.001), counts(20_000, 2000, 2300, (200, 330))),
    "safe": experiment(DO_NO_HARM, two_arms(10_000, 9990, (100_000, 100_000))),
    "unsure": experiment(DO_NO_HARM, two_arms(2000, 1990)),
    "running": watched((5000, 500, 600, (50, 52)), (10_000, 1000, 1250, (100, 101)), plan=RUNNING),
    "mixed": [start("a", **DO_NO_HARM), start("b", **ONE_GOAL)],
}
SCRIPT = [event | {"stream": name} for name, script in SCRIPTS.items() for event in script]


@pytest.fixture(scope="module")
def api():
    with recorded_gateway(SCRIPT) as api:
        yield api


def number_before(phrase, text):
    return int(re.search(rf"([\d,]+) {phrase}", text)[1].replace(",", ""))


@pytest.mark.parametrize(
    ("stream", "readings", "phrase"),
    [
        ("within", ["wins", "within the margin"], "It stays within the margin of 0.004 on refund."),
        (
            "more refunds",
            ["better", "not shown safe"],
            "Do not ship: treatment helped, but did not show that it stays within the margin of 0.001 on refund.",
        ),
        ("outside", ["better", "not shown safe"], "more users are unlikely to show that it is safe"),
        ("far outside", ["held back", "worse"], "clearly worse on refund than its margin of 0.001 allows"),
        ("safe", ["safe"], "Safe to ship: treatment stays within the margin of 0.005 on purchase."),
        ("unsure", ["not shown safe"], "treatment did not show that it stays within the margin of 0.005 on purchase"),
    ],
)
def test_the_page_and_slack_name_the_margin(api, stream, readings, phrase):
    page = page_of(api, stream)
    (decision,) = decisions(play(SCRIPTS[stream]))
    assert phrase in words(page) and phrase in json.loads(slack_body(decision, 0, "http://pages"))["text"]
    assert re.findall(r'class="reading [^>]*>(.*?)<', page) == readings
    assert ("larger test" in words(page)) == (stream in ("more refunds", "unsure"))


def test_the_users_that_a_doubt_needs_are_the_textbooks(api):
    # (z_level + z_power)² (p0 q0 + p1 q1) / (margin − difference)², with z = 3.002 and 0.842.
    needed = 3.844**2 * (0.01 * 0.99 + 0.01005 * 0.98995) / (0.002 - 0.00005) ** 2
    text = words(page_of(api, "nearly"))
    assert number_before("users in its smallest arm to show", text) == pytest.approx(needed, rel=0.02)
    assert number_before("more than this one had", text) == pytest.approx(needed - 20_000, rel=0.02)


def test_a_running_test_wins_with_about_the_users_that_it_was_told(api):
    page = page_of(api, "running")
    assert "helps, but has not yet shown that it stays within the margin of 0.003 on refund" in words(page)
    assert re.findall(r'class="reading [^>]*>(.*?)<', page) == ["better", "not shown safe"]
    more = number_before("more users in its smallest arm", words(page))

    def wins_with(extra):
        users = round(10_000 + extra)
        last = (users, users // 10, users // 8, (round(users * 0.01), round(users * 0.0101)))
        return bool(decisions(play(watched((10_000, 1000, 1250, (100, 101)), last, plan=RUNNING))))

    assert wins_with(1.1 * more) and not wins_with(0.9 * more)


@pytest.mark.parametrize(("stream", "edges"), [("within", [None, 0.4]), ("safe", [-0.5])])
def test_the_plot_has_the_margin_on_the_bad_side(api, stream, edges):
    plots = [json.loads(each) for each in re.findall("data-plot='(.*?)'", page_of(api, stream))]
    assert [plot.get("edge") or None for plot in plots] == pytest.approx(edges)


def test_safe_to_ship_is_counted_apart_from_wins(api):
    totals = {each["stream"]: (each["wins"], each["safe_to_ship"]) for each in api.all_of("/v1/streams")}
    assert {name: each for name, each in totals.items() if any(each)} == {"within": (1, 0), "safe": (0, 1)}
    text = words(api.get("/").text)
    assert "Win rate 20% 1 of 5 that could have won" in text and "Safe to ship 1 by do-no-harm tests" in text
    listed = api.get("/v1/experiments", do_no_harm="true", has_winner="true", format="csv").text
    assert [(row["stream"], row["do_no_harm"].lower()) for row in csv.DictReader(io.StringIO(listed))] == [
        ("safe", "true")
    ]


def test_the_other_kind_of_test_is_sent_to_another_stream(api):
    assert "a stream that holds its own kind" in words(api.get("/notices", stream="mixed").text)


@pytest.mark.parametrize(
    ("question", "users"),
    [
        # 2 (z_level + z_power)² σ² / δ², with z = 3.002 and 0.842.
        ({"margin": 0.1}, 2 * 3.844**2 * 100 / 0.01),
        ({"lift": 1, "correlation": 0.6}, 2 * 3.844**2 * 100 * 0.64 / 0.25),
        (
            {"lift": 50, "guardrail_metric": "mean", "guardrail_usual": 5, "guardrail_margin": 0.1},
            2 * 3.844**2 * 25 / 0.01,
        ),
    ],
)
def test_the_planner(api, question, users):
    page = api.get("/planner", stream="within", way="fixed", metric="mean", baseline=50, deviation=10, **question)
    first = re.search(r'id="needs".*?<td[^>]*>([\d,]+)<', page.text, re.DOTALL)[1]
    assert int(first.replace(",", "")) == pytest.approx(users, rel=0.005)
