"""What the pages say of a test that has looks."""

import json
import re
from math import sqrt
from statistics import NormalDist

import pytest

from processor.gateway.pages.effects import panels_of
from tests.support.engine import finish, start
from tests.support.pages import page_of, words
from tests.support.plans import ONE_GOAL, WITH_LOOKS, look, two_arms
from tests.support.recorded import recorded_gateway, state_after
from tests.support.stopping import GUARDED_EARLY, STOPS_EARLY, counts, watched

pytestmark = pytest.mark.xdist_group("a running test")

FADING = [(10_000, 1000, 1160), (30_000, 3000, 2900)]
EVEN = STOPS_EARLY | {"traffic": {"control": 1, "treatment": 1}}
LOPSIDED = look("a", two_arms(500, 540, (5000, 6000)))
SCRIPTS = {
    "fading": watched(*FADING, plan=ONE_GOAL | {"sequential": {"expected_count": 40_000}}),
    "faded": [*watched(*FADING, plan=WITH_LOOKS), finish("a", results=counts(40_000, 4000, 3700))],
    "promising": watched((6000, 600, 650, (60, 58)), (12_000, 1200, 1320, (120, 121)), plan=GUARDED_EARLY),
    "harmful": watched((5000, 500, 300)),
    "refunds doubled": watched((15_000, 1500, 1800, (150, 300)), plan=GUARDED_EARLY),
    "blocked": watched((15_000, 1500, 1800, (150, 160)), plan=GUARDED_EARLY),
    "hopeless": watched((10_000, 1000, 990)),
    "counted twice": watched((20_000, 2000, 2200), (11_000, 1100, 1200)),
    "mismatched": [start("a", **EVEN), LOPSIDED],
    "mended": [start("a", **EVEN), LOPSIDED, look("a", counts(7000, 700, 760)), look("a", counts(8000, 800, 870))],
    "ramped": [
        start("a", **STOPS_EARLY),
        look("a", two_arms(950, 50, (9500, 500))),
        look("a", counts(11_000, 1100, 1100)),
    ],
    "uneven": [start("a", **ONE_GOAL, traffic={"control": 90, "treatment": 10})],
    "three goals": [start("a", goals=dict.fromkeys("abc", "increase"))],
    "long": watched(*((100 + 10 * n, 10 + n, 10 + n) for n in range(700))),
}
SCRIPT = [event | {"stream": name} for name, script in SCRIPTS.items() for event in script]


@pytest.fixture(scope="module")
def api():
    with recorded_gateway(SCRIPT) as api:
        yield api


def look_plots(page):
    plots = (json.loads(each) for each in re.findall(r"data-plot='(.*?)'", page))
    return [each for each in plots if each["kind"] == "looks"]


@pytest.mark.parametrize(
    ("stream", "phrases"),
    [
        ("fading", ["Go on", "Its p-value now is 1,", "Its best so far was", "at look 1 on 2025-06-15"]),
        ("promising", ["Go on: there is no verdict yet.", "40% of its planned size", "at most 18,000 users to go"]),
        ("promising", ["That leaves out treatment while it is behind on refund."]),
        ("harmful", ["Stop: treatment is clearly worse on purchase.", "a lift of −40%", "finish the test"]),
        ("refunds doubled", ["Stop: treatment is clearly worse on refund.", "that harm blocks the win"]),
        ("blocked", ["Go on: treatment does well enough to win, but is worse so far on refund."]),
        ("hopeless", ["Stop: treatment is unlikely to win.", "slow to appear"]),
        ("counted twice", ["were not taken", "fell from 20,000 to 11,000", "send the right totals as a correction"]),
        ("mismatched", ["No result can be trusted"]),
    ],
)
def test_it_opens_with_go_on_or_stop_and_why(api, stream, phrases):
    verdict = words(page_of(api, stream), "verdict")
    assert all(phrase in verdict for phrase in phrases), verdict


def test_the_large_figures_are_the_evidence_now(api):
    assert words(page_of(api, "fading"), "numbers") == "p-value now 1 Level 0.00134 Progress 75%"
    assert "significant at 5%" not in words(page_of(api, "faded"))
    assert api.all_of("/v1/experiments", stream="faded", near_miss="true") == []


def test_the_plan_and_the_looks_are_shown(api):
    page = page_of(api, "promising")
    assert "Goals purchase, higher is better Guardrails refund, lower is better" in words(page, "plan")
    assert "At most 30,000 users" in words(page, "plan")
    assert re.findall(r"Look (\d) 2025-06-15 \S+ (\d+%)", words(page, "looks")) == [("2", "40%"), ("1", "20%")]
    assert len(api.get("/v1/streams/promising/experiments/a").ok()["comparisons"]) == 2


def test_the_plot_has_the_looks_and_the_boundaries(api):
    goal, guardrail = look_plots(page_of(api, "promising"))
    pooled = 2520 / 24_000
    z = 0.01 / sqrt(2 * pooled * (1 - pooled) / 12_000)
    assert goal["variants"][0]["points"][-1] == pytest.approx([40, z], rel=1e-3)
    bar = NormalDist().inv_cdf(1 - 0.001344537735 / 2)
    assert dict(goal["lines"]["wins"])[25] == pytest.approx(2 * bar, abs=1e-3)
    assert goal["lines"]["futile"][0] == pytest.approx([20, (0.2 * bar - 0.9) / sqrt(0.2)], abs=1e-3)
    assert list(guardrail["lines"]) == ["harm"]


def test_many_looks_are_thinned_and_the_latest_are_all_listed(api):
    page = page_of(api, "long")
    assert 100 < len(look_plots(page)[0]["variants"][0]["points"]) < 320
    assert re.findall(r"Look (\d+)", words(page, "looks")) == [str(n) for n in range(700, 690, -1)]


def test_without_the_changelog_there_is_still_advice_and_no_line_is_guessed():
    with recorded_gateway(SCRIPTS["harmful"], with_changelog=False) as api:
        page = page_of(api, "s")
    assert "Stop: treatment is clearly worse" in words(page, "verdict") and "−40%" in words(page, "effects")
    assert list(look_plots(page)[0]["lines"]) == ["harm"]


@pytest.mark.parametrize("plan", [GUARDED_EARLY, GUARDED_EARLY | {"sequential": {"expected_count": 30_000}}])
def test_an_interval_at_a_look_clears_zero_where_the_advice_does(plan):
    seen = set()
    for step in range(0, 100, 4):
        state = state_after(watched((15_000, 1500, 1600 + 2 * step, (150, 151 + step)), plan=plan))
        (goal,), (guardrail,) = (panel.effects for panel in panels_of(state))
        assert (goal.interval.low > 0) == (goal.p_value <= state.level.level)
        assert (guardrail.interval.low > 0) == (state.advice == "stop-harm")
        seen.add((goal.interval.low > 0, guardrail.interval.low > 0))
    assert {(False, False), (True, True)} <= seen


def test_a_mismatch_clears_and_a_ramp_up_has_one_remedy(api):
    mended = words(page_of(api, "mended"))
    assert "No result can be trusted" not in mended and "Nothing. A later look was taken." in mended
    ramped = words(page_of(api, "ramped"))
    assert "finish the test without results" in ramped and "users go missing" not in ramped


def test_attention_lists_what_should_stop(api):
    page = api.get("/attention").text
    due = {
        "harm": {"harmful", "refunds doubled"},
        "futile": {"hopeless"},
        "blocked": {"blocked"},
        "mismatches": {"mismatched"},
        "ramps": {"ramped"},
    }
    assert {topic: {name for name in SCRIPTS if f"{name} a:" in words(page, topic)} for topic in due} == due
    listed = words(api.get("/experiments", outcome="stop-harm").text)
    assert listed.count("Running Stop: does harm") == 2


@pytest.mark.parametrize(("stream", "users"), [("uneven", "610,650"), ("three goals", "274,936")])
def test_the_planner_takes_a_tests_own_plan(api, stream, users):
    assert f"A lift of 5% needs {users} users" in words(api.get("/planner", stream=stream, id="a").text)


def test_the_planner_sizes_a_test_that_stops_early(api):
    said = words(api.get("/planner", stream="uneven", lift=10).text)
    assert re.search(r"needs at most [\d,]+ users.* Start it with a max_count of [\d,]+", said)
    assert all(f"if the change {case}" in said for case in ("does nothing", "has this lift", "harms by as much"))
    assert "the split needs 2 shares" in words(api.get("/planner", stream="uneven", split="1/2/3").text)
    assert "Open-ended" in words(api.get("/planner", stream="uneven", looks="true").text, "answer")
