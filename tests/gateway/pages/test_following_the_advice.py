"""In a real browser, with a real worker: each item on Attention leaves when its own advice is followed."""

import json
import os
import time
from urllib.parse import urlencode

import pytest
from selenium.webdriver.common.by import By

from processor.cluster.sending import Sender
from processor.common.times import DAY
from tests.support.corrections import contradicted_win, correct, in_stream
from tests.support.deployment import eventually
from tests.support.engine import abandon, as_bytes, configure, finish, serial, start
from tests.support.http import gateway
from tests.support.pages import Reader
from tests.support.plans import ONE_GOAL, experiment, look, three_arms, two_arms
from tests.support.stopping import GUARDED_EARLY, STOPS_EARLY, counts, watched

pytestmark = pytest.mark.xdist_group("following the advice")

LONG_AGO = int(1000 * time.time()) - 100 * DAY
EVEN = ONE_GOAL | {"traffic": {"control": 1, "treatment": 1}}
IN_A_BATCH = {"batch": "spring", "batch_size": 2}
NO_HARM = ONE_GOAL | {"margins": {"purchase": 0.01}}
STALL = {"type": "experiment-stalled", "stream": "s", "experiment_id": "a"}
FOUR_HUNDRED_LOSSES = [event for n in range(400) for event in (start(f"lost-{n}"), finish(f"lost-{n}", 0.9))]
# Each case's topic, what raises it, words of its advice, and the events that follow that advice.
CASES = {
    "review": ("review", contradicted_win(), "withdraw the win", [correct("a")]),
    "harm": ("harm", watched((3000, 300, 190)), "Finish a test that has none left", [finish("a")]),
    "one harmful variant": (
        "harm",
        [start("a", variants=["blue", "green"], **STOPS_EARLY), look("a", three_arms(3000, purchase=(300, 330, 150)))],
        "leave its users out of later looks",
        [look("a", three_arms(4000, purchase=(400, 445)))],
    ),
    "futile": ("futile", watched((5000, 500, 490), (10_000, 1000, 990)), "Finish each", [finish("a")]),
    "blocked": (
        "blocked",
        watched((15_000, 1500, 1800, (150, 160)), plan=GUARDED_EARLY),
        "Keep sending looks",
        [look("a", counts(20_000, 2000, 2400, (200, 198)))],
    ),
    "stalled": (
        "stalled",
        [start("other"), STALL | {"cause": "it has no goal", "remedy": "add one"}],
        "Add one",
        [STALL],
    ),
    "mismatch": (
        "mismatches",
        experiment(EVEN, two_arms(2000, 1990, (20_000, 18_700))),
        "send them again",
        [finish("a", results=two_arms(2000, 1990))],
    ),
    "ramp-up": (
        "ramps",
        [*watched((5000, 500, 540)), look("a", two_arms(600, 1300, (6000, 12_000)))],
        "finish the test without results",
        [finish("a")],
    ),
    "a wrong start": (
        "refused",
        [start("a", goals={"purchase": "up"})],
        "send the event again",
        [start("a", **ONE_GOAL)],
    ),
    "a wrong finish": ("refused", [start("a"), finish("a", 7)], "send the event again", [finish("a", 0.7)]),
    "wrong settings": ("refused", [configure(alpha=7)], "send the event again", [configure(), start("a")]),
    "a conflict": ("refused", [*serial([0.5]), finish(1, 0.6)], "send a correction", [correct(1, p_value=0.6)]),
    "a stray repeat": ("refused", [*serial([0.5]), finish(1, 0.6)], "send that one again", [finish(1, 0.5)]),
    "a fallen look": (
        "refused",
        watched((6000, 600, 650), (5000, 500, 540)),
        "as a correction",
        [correct("a", results=counts(5000, 500, 540))],
    ),
    "the other kind": (
        "refused",
        [start("a", **ONE_GOAL), start("migration", **NO_HARM)],
        "a stream that holds its own kind",
        [start("migration", "migrations", **NO_HARM)],
    ),
    "a mistyped id": (
        "held",
        [start("buy-button"), finish("buy-buton", 0.5)],
        "Was it meant for buy-button?",
        [finish("buy-button", 0.51)],
    ),
    "a mistyped number": (
        "held",
        [start("test-12", **ONE_GOAL), finish("test-21", results=two_arms(2000, 2001))],
        "send the result again under the right one",
        [finish("test-12", results=two_arms(2000, 2001))],
    ),
    "a missing start": (
        "held",
        [start("test-1"), finish("test-2", 0.4), finish("test-1", 0.5)],
        "send it now",
        [start("test-2")],
    ),
    "overdue": ("overdue", [start("a", time=LONG_AGO)], "Send its results", [finish("a", 0.5)]),
    "a batch": (
        "waiting",
        [configure("batch-bh"), start("a", time=LONG_AGO, **IN_A_BATCH), finish("a", 0.5)],
        "start a test in that batch, and abandon it",
        [start("filler", **IN_A_BATCH), abandon("filler")],
    ),
    "a deadline": (
        "waiting",
        [configure("toad"), start("a", time=LONG_AGO, deadline=2), finish("a", 0.5)],
        "until one is past it",
        [start("filler"), abandon("filler"), start("past"), abandon("past")],
    ),
    "collapsed": ("collapsed", FOUR_HUNDRED_LOSSES, "expect to need two", [*serial([1e-12] * 2), start("next")]),
    "spent": ("spent", [configure("alpha-spending", alpha=1e-7), start("a")], "Finish the tests", [finish("a", 0.5)]),
}


def send(site, events):
    sender = Sender(site.cluster)
    for event in events:
        sender.send(event["stream"], as_bytes(event), [])
    sender.flush()


@pytest.fixture
def reader(api, browser):
    return Reader(browser, api.url)


def attention(reader, stream):
    return reader.open("attention?" + urlencode({"stream": stream}))


def wait_for_advice(reader, stream, topic, advice):
    eventually(lambda: advice in attention(reader, stream).text(f"#{topic}"), 60, what=reader.text)


def wait_for_nothing(reader, stream):
    eventually(lambda: attention(reader, stream).texts("h2") == ["Nothing"], 60, what=reader.text)


@pytest.mark.parametrize("stream", CASES)
def test_an_item_leaves_when_its_advice_is_followed(site, reader, stream):
    topic, cause, advice, remedy = CASES[stream]
    send(site, in_stream(stream, cause))
    wait_for_advice(reader, stream, topic, advice)
    send(site, [each | {"stream": stream} if each["stream"] == "s" else each for each in remedy])
    wait_for_nothing(reader, stream)


def test_one_win_does_not_lift_a_collapsed_level(site, api, reader):
    send(site, in_stream("one win", [*FOUR_HUNDRED_LOSSES, *serial([1e-12])]))
    eventually(lambda: api.get("/v1/streams/one%20win").json.get("discoveries") == 1)
    assert api.start("one win", "next").ok()["level"] < 1e-5
    assert "no win yet" not in (text := attention(reader, "one win").text("#collapsed")) and "Its level is" in text


def test_a_near_name_shows_under_both_names_until_it_is_mended_or_confirmed(site, api, reader):
    send(site, [*serial([0.5, 0.5], "checkout"), start("a", "chekout"), finish("b", 0.25, "checkuot")])
    for name in ("checkout", "chekout"):
        wait_for_advice(reader, name, "lookalikes", "start the next one under the right name")
    api.post("finish", "chekout", "a", p_value=0.5).ok()
    api.start("checkout", "b").ok()
    wait_for_advice(reader, "checkuot", "held", "Was it meant for the stream checkout?")
    api.post("finish", "checkout", "b", p_value=0.25).ok()
    for name in ("checkout", "chekout", "checkuot"):
        wait_for_nothing(reader, name)

    api.start("checkouts", "a").ok()
    wait_for_advice(reader, "checkouts", "lookalikes", "sending the smaller one's settings again")
    api.configure("checkouts").ok()
    wait_for_nothing(reader, "checkouts")
    assert attention(reader, "chackout").texts("h2") == ["There is no stream 'chackout'. Did you mean 'checkout'?"]


def test_a_team_sees_its_own_items_and_keeps_its_view(site, reader):
    for name in ("pay", "find"):
        send(
            site, watched((3000, 300, 190), plan=STOPS_EARLY | {"labels": {"squad": name}}, name=name, stream="shared")
        )
    wait_for_advice(reader, "shared", "harm", "find:")
    reader.open("stream?stream=shared").browser.find_element(By.CSS_SELECTOR, "#teams summary").click()
    reader.follow("squad: pay", within="#teams")
    reader.follow("Attention", within="nav")
    assert reader.texts("h2") == ["Running tests that do harm"] and "pay:" in reader.text("#harm")
    assert "find:" not in reader.text("#harm")
    reader.follow("Streams", within="nav")
    assert [row[:2] for row in reader.rows("#streams")] == [["shared", "1"]]


@pytest.mark.parametrize(
    ("design", "outcome"),
    [
        ({}, "no-discovery"),
        (ONE_GOAL, "no-discovery"),
        (GUARDED_EARLY, "pending"),
        ({"sequential": {"effect_scale": 1}}, "pending"),
    ],
)
def test_a_running_tests_page_has_the_command_for_its_results(api, reader, design, outcome):
    name = f"it's $(a) {list(design)}/é"
    api.start("commands", name, **design).ok()
    command = reader.open("experiment?" + urlencode({"stream": "commands", "id": name})).text("#sending pre")
    assert json.loads(os.popen(command + " --silent").read())["code"] == "malformed"
    for blank, number in {"USERS": 5000, "CONVERSIONS": 500, "MEAN": 1, "VARIANCE": 1, "NUMBER": 0.5}.items():
        command = command.replace(blank, str(number))
    answer = json.loads(os.popen(command + " --silent").read())
    assert (answer["experiment_id"], answer["outcome"]) == (name, outcome)


@pytest.mark.parametrize("hold", ["scrollTo(0, 900)", "document.querySelector('#experiments a').focus()"])
def test_the_reader_keeps_their_place_and_is_told_in_view(site, api, reader, hold):
    stream = f"busy {len(hold)}"
    send(site, [start(number, stream) for number in range(40)])
    reader.view(width=1000, scheme="light")
    reader.open("experiments?" + urlencode({"stream": stream})).wait_for("#experiments", "39")
    place = "return document.querySelector('#experiments [href$=\"id=20\"]').getBoundingClientRect().top"
    reader.run(hold)
    before = reader.run(place)
    api.start(stream, "newcomer").ok()
    reader.wait_for("#status", "changes that are not shown yet")
    assert (
        reader.run(place) == before and "newcomer" not in reader.text() and "up to date" not in reader.text("#status")
    )
    assert reader.run("const box = changed.getBoundingClientRect(); return box.height > 0 && box.bottom <= innerHeight")
    reader.browser.find_element(By.CSS_SELECTOR, "#changed button").click()
    assert "newcomer" in reader.text() and "up to date" in reader.text("#status")
    assert "focus" in hold or reader.run(place) == pytest.approx(before, abs=1)


def test_the_status_says_that_no_worker_runs_before_an_event_waits(deployment, browser):
    worker = deployment.worker().wait_until_ready()
    api = gateway(deployment)
    api.start("s", "a").ok()
    eventually(lambda: api.get("/v1/status").ok()["worker_runs"])
    worker.interrupt()
    Reader(browser, api.url).open().wait_for("#status", "No worker runs")
    assert api.get("/v1/status").ok()["worker_runs"] is False
