"""Every tile equals the list that it opens and a count from the API, under every rule."""

import html
import random
import re
from urllib.parse import urlencode

import pytest

from processor.procedures.catalogue import CATALOGUE
from tests.support.corrections import in_stream, with_corrections
from tests.support.engine import configure, decisions, finish, play, serial, start
from tests.support.margins import ALL_WORKED_MARGINS
from tests.support.pages import words
from tests.support.plans import GUARDED, ONE_GOAL, PLAN_RULES, experiment, planned_script, three_arms, two_arms
from tests.support.recorded import recorded_gateway
from tests.support.scripts import awkward_events, rule_script
from tests.support.stopping import script_with_looks

pytestmark = pytest.mark.xdist_group("the programme")

TOTALS_FOR_TILES = {
    "Running": "running",
    "Waiting": "waiting",
    "Ended": "ended",
    "Wins": "wins",
    "Safe to ship": "safe_to_ship",
    "Discoveries with no plan": "unplanned_discoveries",
    "Near misses": "near_misses",
    "Corrected": "corrected",
}


def in_teams(script):
    def team(event):
        return {"labels": {"team": random.Random(str(event["experiment_id"])).choice(("pay", "find"))}}

    return [each | team(each) if each["type"] == "experiment-started" else each for each in script]


def planned_tests(conversions, stream):
    plans = (experiment(ONE_GOAL, two_arms(2000, each), name, stream) for name, each in enumerate(conversions))
    return [event for events in plans for event in events]


SCRIPT = in_teams(
    [
        *(event for name in CATALOGUE for event in with_corrections(rule_script(name, seed=1, tests=20)[:-2], seed=1)),
        *(event for name in PLAN_RULES for event in with_corrections(planned_script(name, 1, tests=22)[:-2], seed=2)),
        *with_corrections(script_with_looks(24), seed=3),
        *awkward_events("retests"),
        *ALL_WORKED_MARGINS,
    ]
)
STREAMS = sorted({event["stream"] for event in SCRIPT})


@pytest.fixture(scope="module")
def api():
    with recorded_gateway(SCRIPT) as api:
        yield api


def tiles_of(page):
    found = re.findall(r'<dt>([^<]*)</dt>\s*<dd><a href="([^"]*)">([\d,]+)</a>', page)
    return {name: (int(count.replace(",", "")), html.unescape(link)) for name, link, count in found}


def rows_behind(api, link):
    """On all of the list's pages."""
    page = api.get("/" + link).text
    older = re.search(r'href="([^"]*)">Older<', page)
    return page.count('<th scope="row">') + (rows_behind(api, html.unescape(older[1])) if older else 0)


def counted_by_hand(items):
    tests = [each for each in items if not each["retest_of"]]
    return {
        "tests": len(tests),
        "running": sum(each["status"] == "running" for each in tests),
        "waiting": sum(each["status"] == "waiting" for each in tests),
        "ended": sum(each["status"] == "decided" for each in tests),
        "retests": len(items) - len(tests),
        "backfilled": sum(each["backfill"] for each in items),
        "wins": sum(bool(each["winner"]) and not each["do_no_harm"] for each in items),
        "safe_to_ship": sum(bool(each["winner"]) and each["do_no_harm"] for each in items),
        "unplanned_discoveries": sum(each["outcome"] == "discovery" and not each["winner"] for each in items),
        "corrected": sum(bool(each["corrections"]) for each in items),
    }


@pytest.mark.parametrize("team", [None, "pay"])
@pytest.mark.parametrize("stream", [None, *STREAMS])
def test_every_tile_equals_its_list_and_the_apis_count(api, stream, team):
    of_stream = {"stream": stream} if stream else {}
    for_pages = urlencode(of_stream | ({"label": "team", "value": team} if team else {}))
    for_the_api = of_stream | ({"label.team": team} if team else {})
    totals = api.get("/v1/totals", **for_the_api).ok()
    assert counted_by_hand(api.all_of("/v1/experiments", limit=500, **for_the_api)).items() <= totals.items()
    tiles = tiles_of(api.get(f"/{'stream' if stream else ''}?{for_pages}").text)
    assert {"Running", "Ended", "Near misses"} <= tiles.keys()
    for name, field in TOTALS_FOR_TILES.items():
        count, link = tiles.get(name, (0, None))
        assert count == totals[field] and (link is None or rows_behind(api, link) == count), name

    impact = api.get("/v1/impact", **for_the_api).ok()
    due = {
        "Wins": sum(each["wins"] for each in impact["items"]),
        "Backfilled wins": sum(each["wins"] for each in impact["backfilled"]),
        "Stopped early": impact["stopping"]["stopped_early"],
        "Harm caught": impact["stopping"]["caught_harm"],
    }
    assert due["Wins"] + due["Backfilled wins"] == totals["wins"]
    tiles = tiles_of(api.get(f"/impact?{for_pages}").text)
    assert {"Backfilled wins": 0} | {name: count for name, (count, _) in tiles.items()} == due
    assert all(rows_behind(api, link) == count for count, link in tiles.values())


def test_no_count_is_zero_throughout(api):
    assert all(api.get("/v1/totals").ok().values()) and all(api.get("/v1/impact").ok()["stopping"].values())


def test_results_that_wait_count_in_the_win_rate_and_retests_do_not():
    waiting = [configure("online-bh", stream="bh"), *planned_tests([2500] * 2 + [2000] * 8, "bh")]
    again = [
        configure("lond", params={"retest_after": 1}, stream="again"),
        *planned_tests([2500, 2000, 2000, 2000], "again"),
    ]
    with recorded_gateway(waiting + again) as api:
        assert "Waiting 8" in (tiles := words(api.get("/stream", stream="bh").text, "totals"))
        assert "Win rate 20% 2 of 10" in tiles
        assert "Ended 4 besides 2 automatic retests" in (
            tiles := words(api.get("/stream", stream="again").text, "totals")
        )
        assert "Win rate 25% 1 of 4" in tiles


def test_the_total_says_under_which_rules_its_wins_were_made():
    script = [configure("uncorrected", stream="loose"), configure(alpha=0.2, stream="bold")]
    script += [event for name in ("loose", "bold", "usual") for event in planned_tests([2500, 2000], name)]
    with recorded_gateway(script) as api:
        page = api.get("/").text
    assert "Wins 3 1 at α = 5%, 1 at α = 20%, 1 under no guarantee" in words(page, "totals")
    assert "ledger α = 20%" in words(page) and "uncorrected α = 5%" in words(page)
    assert all(each in words(page, "false-wins") for each in ("estimate", "covers 2 streams: bold, usual", "out loose"))


def test_false_wins_are_the_charges_of_ended_tests_over_all_streams():
    script = [*serial([1e-9, 0.9, 0.1, 0.6], "a"), start("running", "a"), *serial([1e-9, 0.3], "b")]
    unrefunded = [each.level / (1 - 0.25) for each in decisions(play(script)) if each.p_value > 0.25]
    with recorded_gateway(script) as api:
        assert api.get("/v1/totals").ok()["false_wins"] == {
            "at_most": pytest.approx(sum(unrefunded)),
            "discoveries": 2,
            "streams": ["a", "b"],
            "streams_left_out": [],
        }
        assert api.get("/v1/totals", outcome="discovery").ok()["false_wins"] is None


@pytest.mark.parametrize("rule", ["ledger", "ledger-top-up", "saffron", "addis", "lord++", "monotone-ai"])
def test_the_charges_are_what_the_engine_took_from_the_budget(rule):
    script = rule_script(rule, seed=2)
    script = with_corrections(script, seed=2) if CATALOGUE[rule].takes_rewards_back else script
    last = [each for each in play(script, with_updates=True) if hasattr(each, "discoveries")][-1]
    with recorded_gateway(script) as api:
        estimate = api.get("/v1/totals").ok()["false_wins"]
    assert estimate["at_most"] == pytest.approx(script[0]["alpha"] * last.discoveries - last.wealth, abs=1e-8)


def test_the_estimate_is_above_the_false_wins_on_average():
    drawn = random.Random(1)
    is_real = [drawn.random() < 0.5 for _ in range(6000)]
    script = [configure(alpha=0.2), *serial([1e-9 if each else drawn.random() for each in is_real])]
    false = sum(each.outcome == "discovery" and not is_real[each.index - 1] for each in decisions(play(script)))
    with recorded_gateway(script) as api:
        assert api.get("/v1/totals").ok()["false_wins"]["at_most"] == pytest.approx(false, abs=3 * false**0.5)
    assert false > 100


def test_a_near_miss_above_five_percent_names_the_p_value_that_is_below():
    many = GUARDED | {"goals": {"purchase": "increase", "visit": "increase"}}
    results = three_arms(purchase=(2000, 2134, 2000), visit=(9000, 9000, 9000), refund=(200, 200, 200))
    with recorded_gateway(experiment(many, results)) as api:
        assert "significant at 5% when tested alone, with p = 0.0278 0.0555" in words(api.get("/experiments").text)
        assert "Tested alone, its p-value is 0.0278. That is significant" in api.get("/experiment?stream=s&id=a").text


@pytest.mark.parametrize(
    ("path", "field", "message"),
    [
        ("experiments?label=team", "value", "Give the value"),
        ("?value=pay", "label", "Name the label"),
        ("attention?label=team", "value", "Give the value"),
        ("impact?decided_from=soon", "decided_from", "Give a date"),
        ("experiments?first_day=2026-02-01&last_day=2026-01-01", "last_day", "This day is before"),
        ("experiments?stream=wached", "stream", "There is no stream 'wached'. Did you mean 'watched'?"),
        ("planner?stream=watched&daily_users=0", "daily_users", "Give a whole number from 1"),
        ("planner?stream=watched&split=90", "split", "The split needs 2 shares"),
        ("planner?stream=watched&lift=0", "lift", "must not be 0"),
        ("planner?stream=nowhere", "stream", "There is no stream"),
    ],
)
def test_a_mistake_is_named_beside_its_field(api, path, field, message):
    page = api.get("/" + path).text
    assert message in html.unescape(re.search(f'id="{field}-error">([^<]*)', page)[1])
    assert re.search(f'name="{field}"[^>]* aria-describedby="{field}-error"', page)


def test_labels_are_shown_and_offered(api):
    page = api.get("/experiments").text
    assert ">team: pay</a>" in page and all(f'<option value="{each}">' in page for each in ("team", "pay", "find"))


def test_the_list_goes_by_the_decisions_date_too():
    days = {"early": (1, 2), "long": (1, 20), "late": (19, 20), "backwards": (30, 20)}
    script = [start(name, time=began * 86_400_000) for name, (began, _) in days.items()]
    script += [finish(name, 0.5, time=ended * 86_400_000 + 5) for name, (_, ended) in days.items()]
    with recorded_gateway(in_stream("s", [*script, start("running", time=0)])) as api:
        page = api.get("/experiments", decided_from="1970-01-21", decided_through="1970-01-21").text
    assert re.findall(r'id=(\w+)"', page) == ["backwards", "late", "long"]
