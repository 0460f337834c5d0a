"""Each reader's way from the first page to the answer, with `up` and the demo's company behind it."""

import csv
import io
import os
import shlex
import signal
import time
from datetime import UTC, datetime
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from processor.cluster.admin import Cluster
from processor.cluster.connection import Connection
from processor.cluster.reading import read_all
from processor.cluster.sending import Sender
from processor.embedded.kafka_process import free_port
from processor.study.company import as_of, mishaps, simulate_company
from processor.wire.event_codec import encode_event
from processor.wire.record_codec import decode_record
from tests.support.deployment import COMMAND, Deployment, eventually, fdrstream, fetch
from tests.support.engine import abandon, as_bytes, configure, decisions, finish, play, start
from tests.support.http import Caller, gateway
from tests.support.margins import MORE_REFUNDS, guarded_by
from tests.support.pages import Reader
from tests.support.plans import GREEN_HELD_BACK, GUARDED, ONE_GOAL, experiment, look, rate, three_arms, two_arms
from tests.support.stopping import STOPS_EARLY, counts

pytestmark = [pytest.mark.xdist_group("pages"), pytest.mark.broker, pytest.mark.long]

HOSTILE = """'"><img src=x onerror="window.hacked=1"></script>{{7*7}}&amp;#/?"""
TOKEN = "a-token-of-enough-length"
HOSTILE_PLAN = {"goals": {HOSTILE: "increase"}, "variants": [HOSTILE]}
HOSTILE_LABELS = {HOSTILE: HOSTILE, "link": "javascript:window.hacked=1", "owner": "a\u202eb" + "c" * 300}
OUR_OWN = [
    *experiment(GUARDED, GREEN_HELD_BACK, "two-colours", "pricing"),
    *experiment(GUARDED, three_arms(purchase=(2000, 2000, 2400), refund=(200, 200, 260)), "pushy", "pricing"),
    *experiment(ONE_GOAL | {"backfill": True}, two_arms(2000, 2400), "last-year", "pricing"),
    *experiment(guarded_by(0.001), MORE_REFUNDS, "more-refunds", "returns"),
    configure("alpha-spending", alpha=1e-7, stream="starved"),
    start("hopeless", "starved"),
    start(HOSTILE, HOSTILE, labels=HOSTILE_LABELS, **HOSTILE_PLAN),
    finish(HOSTILE, stream=HOSTILE, results=[rate("control", 2000), rate(HOSTILE, 2400)]),
    start("looked at", HOSTILE + "!", sequential={"max_count": 30_000}, **HOSTILE_PLAN),
    look("looked at", [rate("control", 2000), rate(HOSTILE, 1400)], HOSTILE + "!"),
    start("named", HOSTILE, labels={"name": HOSTILE}, time=0),
    finish("named", HOSTILE, HOSTILE),
    start("dropped", HOSTILE + "!"),
    abandon("dropped", HOSTILE + "!", reason=HOSTILE),
]
PAGES = [
    *(
        "",
        "experiments",
        "impact",
        "?label=idea&value=copy",
        "experiments?label=idea",
        "attention",
        "notices?repeats=true",
        "planner?stream=emails",
        "stream?stream=checkout",
    ),
    *("experiment?stream=pricing&id=two-colours", "experiment?stream=search&id=slow-redirect", "experiment?id=none"),
    *("experiment?stream=checkout&id=one-click", "experiment?stream=returns&id=more-refunds"),
]


def send(cluster, messages):
    sender = Sender(cluster)
    for stream, data in messages:
        sender.send(stream, data, [])
    sender.flush()


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("up")
    port, broker_port = free_port(), free_port()
    with Deployment("127.0.0.1:1", folder) as processes:
        flags = ("--port", port, "--broker-port", broker_port, "--data", folder / "data")
        running = processes.spawn([*COMMAND, "up", *flags], port)
        eventually(lambda: "fdrstream is up" in running.log, what=lambda: running.log)
        brokers = f"127.0.0.1:{broker_port}"
        yield SimpleNamespace(
            running=running, api=Caller(port), brokers=brokers, cluster=Cluster(Connection(brokers)), beside=processes
        )


@pytest.fixture(scope="module")
def company(up):
    """The decisions that the engine gives for it."""
    now = int(1000 * time.time())
    events = as_of(simulate_company(None, seed=1, leave_running=True), now) + mishaps(now)
    messages = [(each.stream, encode_event(each)) for each in events]
    messages += [(each["stream"], as_bytes(each)) for each in OUR_OWN]
    send(up.cluster, messages)
    records = play([data for _, data in messages], with_updates=True)
    eventually(lambda: up.api.get("/api/status").json["records"] >= len(records), 180)
    return decisions(records)


@pytest.fixture
def reader(up, browser):
    return Reader(browser, up.api.url)


def test_an_empty_installation_shows_how_to_send_a_first_experiment(up, reader):
    for path in ("experiments", "impact", "attention", "notices", "planner", ""):
        assert reader.open(path).faults() == []
    for command in reader.texts("pre")[:2]:
        assert os.system(command.replace("checkout", "first") + " --silent --fail --output /dev/null") == 0
    reader.wait_for("#streams", "first")
    reader.follow("first")
    reader.follow("buy-button")
    assert reader.text("#verdict") == "Ship treatment."


def test_an_owner_learns_what_to_ship_and_why_not(up, company, reader):
    reader.open().submit("[role=search]", q="two-col")
    reader.follow("two-colours")
    assert reader.text("#verdict") == "Ship blue."
    assert "Do not ship green: it would have won, but it is clearly worse on refund." in reader.text(".verdict")
    assert reader.texts("#numbers dd") == ["0.000185", "0.00134"]
    assert reader.texts("h3") == ["purchase goal: higher is better", "refund guardrail: lower is better"]
    (purchases, intervals), (refunds, _) = reader.plots()
    assert purchases == pytest.approx([1.15, 2.0]) and refunds == pytest.approx([0.05, 0.3])
    published = up.api.get("/v1/streams/pricing/experiments/two-colours").ok()["interval"]
    assert intervals[0] == pytest.approx([100 * published["low"], 100 * published["high"]])
    reader.assert_nothing_ran_or_was_fetched()

    reader.follow("pricing")
    assert "1 backfilled" in reader.text()
    reader.follow("pushy")
    assert reader.text("#verdict") == "Do not ship: green is held back because it is clearly worse on refund."
    reader.open("experiment?stream=pricing&id=last-year")
    assert "Backfilled" in reader.text(".verdict") and "Ship" not in reader.text(".verdict")


def test_an_owner_plans_a_test_and_watches_it_end(up, company, reader):
    up.api.start("fresh", "banner", **ONE_GOAL).ok()
    reader.open().follow("fresh")
    reader.follow("banner")
    assert reader.text("#verdict") == "Still running. To win, it needs a p-value of 0.00134 or less."
    reader.follow("How many users")
    reader.submit("#question", baseline="10", lift="10", daily_users="5000")
    ours, usual = ([int(cell.replace(",", "")) for cell in row[1:]] for row in reader.rows("#needs"))
    # The textbook's (z_level + z_power)² (p0 q0 + p1 q1) / δ², with z = 3.002 and 1.960.
    assert ours == pytest.approx([27_759, 55_518, 12], rel=0.005)
    assert usual == pytest.approx([14_748, 29_496, 6], rel=0.005)
    assert "88% more users" in reader.text()

    reader.open("experiment?stream=fresh&id=banner")
    up.api.post("finish", "fresh", "banner", results=two_arms(2000, 2140)).ok()
    reader.wait_for("#verdict", "Not enough evidence that treatment helps.")
    assert "significant at 5%, but missed its fdrstream level" in reader.text(".verdict") and len(reader.plots()) == 1


def test_an_owner_sees_the_looks_and_is_told_to_stop(up, company, reader):
    up.api.start("watching", "banner", **STOPS_EARLY).ok()
    up.api.post("looks", "watching", "banner", results=counts(3000, 300, 250)).ok()
    assert reader.open("experiment?stream=watching&id=banner").text("#verdict") == "Go on: there is no verdict yet."
    up.api.post("looks", "watching", "banner", results=counts(6000, 600, 400)).ok()
    reader.wait_for("#verdict", "Stop: treatment is clearly worse on purchase.")
    (path, harm, _, _), _ = reader.plots()
    assert [point["x"] for point in path] == [10, 20] and path[-1]["y"] < min(point["y"] for point in harm[15:])
    reader.assert_nothing_ran_or_was_fetched()


def test_a_head_of_experimentation_sees_the_programme_and_what_to_do(company, reader):
    ended = [each for each in company if each.stream == "checkout"]
    wins = [each for each in ended if each.outcome == "discovery"]
    (row,) = (row for row in reader.open().rows("#streams") if row[0] == "checkout")
    assert row[1:4] == [str(626 - len(ended)), str(len(wins)), f"{len(wins) / len(ended):.1%}"]
    reader.follow("Sample ratio mismatches")
    for topic, phrase in {
        "harm": "one-click: Stop: treatment is clearly worse on purchase.",
        "mismatches": "slow-redirect: sample ratio mismatch",
        "refused": "the direction 'up'",
        "overdue": "forgotten-footer has run for 300 days",
        "spent": "starved",
        "lookalikes": "chekout It has 1 test, and checkout has 626",
    }.items():
        assert phrase in reader.text(f"#{topic}") and "What to do:" in reader.text(f"#{topic}")
    reader.follow("Open it", within="#mismatches")
    assert "Look for the fault in assignment or logging" in reader.text("#timeline")

    reader.open("stream?stream=checkout").follow(row[4], within=".tiles")
    assert all("significant at 5%" in each[2] for each in reader.rows("#experiments"))
    assert len(selection_as_csv(reader)) == int(row[4]) > 1


def selection_as_csv(reader):
    return list(csv.DictReader(io.StringIO(fetch(reader.run("return document.getElementById('csv').href"))[1])))


def test_the_address_keeps_the_filters(company, reader):
    def newest_first(stream, idea):
        lost = (each for each in company if each.outcome == "no-discovery" and each.stream == stream)
        return [
            each.experiment_id for each in sorted(lost, key=lambda each: -each.index) if each.labels["idea"] == idea
        ]

    reader.open().follow("Experiments")
    reader.submit("#filters", stream="onboarding", outcome="No win", label="idea", value="copy")
    shown = reader.texts("#experiments tbody th > a")
    exported = selection_as_csv(reader)
    reader.follow("Older")
    reader.browser.refresh()
    shown += reader.texts("#experiments tbody th > a")
    assert [each["experiment_id"] for each in exported] == newest_first("onboarding", "copy")
    assert shown == newest_first("onboarding", "copy")[:100]

    day = datetime.fromtimestamp(time.time() - 100 * 86_400, UTC).date().isoformat()
    reader.open(f"experiments?stream=search&first_day={day}&last_day={day}")
    assert [row[-2] for row in reader.rows("#experiments")] == [day] * 4  # It starts one every six hours.


def test_an_auditor_finds_each_record_and_replays_it(up, company, reader):
    reader.open().follow("pricing")
    reader.follow("two-colours")
    assert "On average, at most 5% of this stream's discoveries are false" in reader.text("#provenance")
    assert "lambda = 0.25" in reader.text("#provenance") and "passed" not in reader.text().lower()
    rows = reader.rows("#provenance")
    assert [row[0] for row in rows] == ["experiment-levels", "experiment-decisions"]
    for topic, *numbers in rows:
        partition, offset, input_offset, revision = map(int, numbers)
        (message,) = (each for each in read_all(up.cluster, [(topic, partition)]) if each.offset() == offset)
        record = decode_record(message.value())
        assert (record.experiment_id, record.offset, record.revision) == ("two-colours", input_offset, revision)
    reader.open("stream?" + urlencode({"stream": HOSTILE}))
    replayed = fdrstream(*shlex.split(reader.text("#replay"))[1:])
    assert "replaying 4 events gives the same 1 decision" in replayed.stdout, replayed.stderr


def test_hostile_text_stays_text_in_every_place(company, reader):
    reader.open().follow(HOSTILE, within="#streams")
    reader.follow("Plan a test")
    assert "A lift of 5% needs" in reader.text("#answer")
    for page, query, places in (
        ("", {"q": HOSTILE}, ["#streams"]),
        ("stream", {"stream": HOSTILE}, ["h1", "#experiments"]),
        ("experiment", {"stream": HOSTILE, "id": "named"}, ["h1", ".crumbs"]),
        ("experiment", {"stream": HOSTILE + "!", "id": "dropped"}, [".verdict"]),
        ("experiment", {"stream": HOSTILE + "!", "id": "looked at"}, ["#verdict", "#looks", "#plan"]),
        ("experiments", {"q": HOSTILE, "stream": HOSTILE, "label": HOSTILE, "value": HOSTILE}, ["#experiments"]),
        ("", {"label": HOSTILE, "value": HOSTILE}, ["#team", "#streams", "#false-wins"]),
        ("impact", {"stream": HOSTILE, "by": "label." + HOSTILE}, ["#live", ".by-group thead", ".by-group tbody"]),
        ("attention", {}, ["#harm", "#refused", "#overdue", "#lookalikes"]),
        ("notices", {"stream": HOSTILE}, ["h1", "#notices"]),
        ("planner", {"stream": HOSTILE, "id": HOSTILE}, ["h1"]),
        ("experiment", {"stream": HOSTILE, "id": HOSTILE}, ["#verdict", "h3", "#effects table", "#labels"]),
    ):
        reader.open(f"{page}?{urlencode(query)}")
        assert all(HOSTILE in reader.text(place) for place in places), (page, reader.text())
        reader.assert_nothing_ran_or_was_fetched()
    assert "a\\u202eb" in reader.text("#labels") and reader.texts("a[href^=javascript]") == []
    reader.view(width=320, scheme="light")
    assert reader.open("experiment?" + urlencode({"stream": HOSTILE, "id": HOSTILE})).faults() == []


@pytest.mark.parametrize(("width", "scheme"), [(920, "light"), (340, "dark")])
def test_an_accessibility_check_finds_nothing_serious(company, reader, width, scheme):
    reader.view(width, scheme)
    assert {path: faults for path in PAGES if (faults := reader.open(path).faults())} == {}
    reader.browser.find_element(By.TAG_NAME, "body").send_keys(Keys.TAB)
    assert reader.browser.switch_to.active_element.text == "Skip to the content"
    reader.run("document.querySelector('h1').append(document.createElement('button'))")
    assert [name for name, _ in reader.faults()] == ["button-name"]  # The check can fail.


def test_a_limited_token_sees_its_own_streams_alone(up, company, browser, tmp_path):
    (tmp_path / "tokens").write_text(f"{TOKEN} read pric*\n")
    limited = gateway(up.beside, "--brokers", up.brokers, "--namespace", "", "--tokens-file", tmp_path / "tokens")
    reader = Reader(browser, limited.url).open("experiment?stream=pricing&id=two-colours")
    assert reader.faults() == []
    reader.submit("form", token="a-wrong-one")
    assert "does not know that token" in reader.text()
    reader.submit("form", token=TOKEN)
    assert reader.text("#verdict") == "Ship blue." and TOKEN not in browser.current_url
    assert [row[1:] for row in reader.rows("#provenance")] == [["3"], ["3"]]
    assert [row[0] for row in reader.open().rows("#streams")] == ["pricing 1 backfilled"]
    for path in ("", "experiments", "impact", "attention", "notices", "planner"):
        reader.open(path)
        assert not any(name in browser.page_source for name in ("checkout", "search-", "emails", "starved"))
    assert "may not read" in reader.open("stream?stream=checkout").text()
    limited.running.kill()
    reader.wait_for("#status", "The server does not answer")


def test_the_status_tells_of_stopped_workers_and_a_stopped_broker(up, company, reader):
    (broker,) = (each for each in up.running.children() if "java" in each.name())
    (worker,) = set(up.running.children()) - {broker}
    reader.open().wait_for("#status", "No backlog for the workers")
    try:
        worker.send_signal(signal.SIGSTOP)
        send(up.cluster, [("late", as_bytes(start("late", "late")))])
        reader.wait_for("#status", "seconds behind, with about 1 event waiting")
        worker.send_signal(signal.SIGCONT)
        broker.send_signal(signal.SIGSTOP)
        reader.wait_for("#status", "Kafka does not answer")
        assert "up to date" not in reader.text("#status") and "checkout" in reader.open().text("#streams")
    finally:
        worker.send_signal(signal.SIGCONT)
        broker.send_signal(signal.SIGCONT)
    reader.wait_for("#streams", "late")
    reader.wait_for("#status", "This page is up to date")
