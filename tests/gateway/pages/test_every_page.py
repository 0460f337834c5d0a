"""No rule, result or address makes a page fail."""

import html
import random
import re
from urllib.parse import urlencode

import pytest

from processor.gateway.pages.filter_form import Filters
from processor.gateway.pages.planner import Question
from processor.procedures.catalogue import CATALOGUE
from tests.support.engine import configure, finish, play, serial, start
from tests.support.margins import ALL_WORKED_MARGINS
from tests.support.plans import ONE_GOAL, WITH_LOOKS, WORKED, experiment, look, two_arms, worked_events
from tests.support.recorded import recorded_gateway
from tests.support.scripts import AWKWARD, awkward_events, rule_script
from tests.support.stopping import ALL_WORKED_LOOKS, watched

pytestmark = pytest.mark.xdist_group("every page")

EXTREMES = [
    {"effect": 1e30, "standard_error": 0},
    {"effect": 0, "two_sided_p_value": 1},
    {"effect": -1e-30, "standard_error": 1e30},
]
SCRIPT = [
    *(event for name in CATALOGUE for event in rule_script(name, seed=1, tests=12)[:-1]),
    *(event for name in WORKED for event in worked_events(name)),
    *(event for name in AWKWARD for event in awkward_events(name)),
    *(event for n, row in enumerate(EXTREMES) for event in experiment(ONE_GOAL, [{"variant": "treatment"} | row], n)),
    *experiment(ONE_GOAL, two_arms(0, 0), "no conversions"),
    *ALL_WORKED_LOOKS,
    *ALL_WORKED_MARGINS,
    *watched((50, 0, 0), (200, 0, 0), (10**12, 1, 0), name="odd looks"),
    *watched((200, 0, 0), plan=ONE_GOAL | {"sequential": {"effect_scale": 1e-30}}, name="no spread"),
    start("looked at", **WITH_LOOKS),
    look("looked at", two_arms(2000, 2100)),
    finish("early", 0.5),
    configure("lond", params={"retest_after": 1}, stream="retesting"),
    *serial([0.01, 0, 0, 0.5], "retesting"),
    configure(stream="unstarted"),
]
ODD_VALUES = (
    "",
    "0",
    "-1",
    "1e-300",
    "1e400",
    "nan",
    "99.9999",
    "mean",
    "true",
    "9999-12-31",
    "0001-01-01",
    "\0",
    b"\xff",
    "s",
)


@pytest.fixture(scope="module")
def api():
    with recorded_gateway(SCRIPT) as api:
        yield api


def test_every_link_leads_to_a_page(api):
    seen, waiting = {"./"}, ["./"]
    while waiting:
        path = waiting.pop()
        reply = api.get("/" + path.removeprefix("./"))
        assert reply.status == 200, path
        links = {html.unescape(link) for link in re.findall(r'<a [^>]*href="([^"#]+)', reply.text)}
        waiting += links - seen
        seen |= links
    named = {(each.stream, each.experiment_id) for each in play(SCRIPT) if type(each).__name__ == "LevelAssigned"}
    assert {f"experiment?{urlencode({'stream': stream, 'id': name})}" for stream, name in named} <= seen


def test_a_running_test_shows_its_latest_look(api):
    page = api.get("/experiment", stream="s", id="looked at").text
    assert "Effects so far" in page and "10.5%" in page and "p-value now" in page


def test_an_odd_address_gets_an_answer_or_a_cause(api):
    drawn = random.Random(1)
    statuses = set()
    for _ in range(300):
        page, kind = drawn.choice(
            [
                ("/planner", Question),
                *((page, Filters) for page in ("/experiments", "/impact", "/attention", "/stream")),
            ]
        )
        query = {name: drawn.choice(ODD_VALUES) for name in drawn.sample(kind.__struct_fields__, 2)}
        reply = api.get(page, **{"stream": "s"} | query)
        assert reply.headers["Content-Type"].startswith("text/html"), (page, query)
        statuses.add(reply.status)
    assert statuses == {200, 404}
    assert "default-src 'none'; script-src 'self';" in reply.headers["Content-Security-Policy"]
