"""The Python API and the examples, against a real worker."""

import asyncio
import doctest
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from processor import AsyncClient, Client, FdrstreamError, NoAnswer, Refused, Stream
from processor.api import stream as stream_module
from processor.inference import sample_size as sample_size_module
from tests.support.deployment import Deployment, eventually
from tests.support.engine import serial
from tests.support.plans import EVEN_TRAFFIC, GREEN_HELD_BACK, GUARDED, WITH_LOOKS, experiment, two_arms
from tests.support.skips import skip_without_maven
from tests.support.stopping import STOPS_EARLY, counts, watched

pytestmark = pytest.mark.xdist_group("client")

ARMS = [{"count": 500, "mean": mean, "variance": 1.0} for mean in (0.0, 0.01, 1.0)]


@pytest.fixture(scope="module")
def served(kafka, tmp_path_factory):
    with Deployment(kafka, tmp_path_factory.mktemp("served")) as deployment:
        deployment.running = deployment.worker().wait_until_ready()
        yield deployment


@pytest.fixture(
    params=["Stream", *(pytest.param(name, marks=pytest.mark.broker) for name in ("Client", "AsyncClient"))]
)
def open_stream(request):
    """The three forms, behind the methods of `Stream`."""
    if request.param == "Stream":
        yield Stream
        return
    connection, name = request.getfixturevalue("served").connection, request.node.name
    with asyncio.Runner() as runner:
        client = Client(connection) if request.param == "Client" else runner.run(AsyncClient(connection).__aenter__())

        def call(method, *arguments, **more):
            result = getattr(client, method)(name, *arguments, **more)
            return runner.run(result) if asyncio.iscoroutine(result) else result

        def opened(procedure="ledger", params=None):
            call("configure", procedure, params=params)
            return SimpleNamespace(
                **{method: partial(call, method) for method in ("start", "finish", "abandon", "observe")}
            )

        yield opened
        client.close() if request.param == "Client" else runner.run(client.__aexit__())


def test_each_look_is_answered_with_its_own_advice(open_stream):
    stream = open_stream()
    stream.start("a", **STOPS_EARLY)
    first = stream.observe("a", results=counts(3000, 300, 250))
    assert (first.advice, first.progress, first.variants) == ("continue", 0.1, {"treatment": "running"})
    for _ in range(2):  # A repeat gets the answer that stands.
        second = stream.observe("a", results=counts(6000, 600, 400))
        assert (second.outcome, second.advice, second.variants) == ("pending", "stop-harm", {"treatment": "harmful"})
    with pytest.raises(Refused, match="not taken"):
        stream.observe("a", results=counts(5000, 500, 500))
    ended = stream.finish("a")
    assert (ended.outcome, ended.ended_by, ended.advice) == ("no-discovery", "finish", None)


def test_the_updates_are_a_feed_and_status_has_the_latest(served):
    served.send(watched((5000, 500, 490), (10_000, 1000, 990), stream="fed"))

    async def first_of_its_own_group():
        async with AsyncClient(served.connection) as client, client.updates("other", stream="fed") as feed:
            return await anext(feed)

    with Client(served.connection) as client:
        with client.updates("owner", stream="fed") as feed:
            assert [each.advice for each in islice(feed, 2)] == ["continue", "stop-futile"]
            with pytest.raises(FdrstreamError, match="a group each"):
                client.decisions("owner")
        status = client.status("fed", "a")
    assert (status.advice, status.progress, status.variants) == ("stop-futile", 1 / 3, {"treatment": "futile"})
    assert asyncio.run(first_of_its_own_group()).look == 1


def test_the_example_service_stops_a_harmful_test(served):
    served.send([*watched((5000, 500, 510), name="fine", stream="safety"), *watched((3000, 300, 190), stream="safety")])
    service = served.spawn([sys.executable, "examples/stop_harm.py"])
    with Client(served.connection) as client:
        eventually(lambda: "turning off 'treatment' of 'a' in 'safety'" in service.log, what=lambda: service.log)
        eventually(lambda: client.status("safety", "a").outcome == "no-discovery")
        assert client.status("safety", "fine").outcome == "pending"
    assert service.interrupt() == 0


def test_start_finish_and_repeat(open_stream):
    stream = open_stream("alpha-spending", params={"bound": 20})
    started = stream.start(7, labels={"team": "pay"}, time=datetime(2025, 1, 1, tzinfo=UTC))
    assert (started.level, started.index, started.outcome) == (pytest.approx(0.0025), 1, "pending")
    assert stream.start(7, labels={"team": "pay"}) == started
    decided = stream.finish("7", p_value=np.float64(0.0004), effect=np.float32(0.5))
    assert (decided.is_discovery, decided.record.labels, decided.record.effect) == (True, {"team": "pay"}, 0.5)
    assert stream.finish(7, 0.0004, effect=0.5) == decided
    stream.start("b")
    assert stream.abandon("b", "broken").outcome == "abandoned"


def test_refusals_carry_their_notice(open_stream):
    with pytest.raises(Refused, match="did you mean saffron"):
        open_stream("safron")
    stream = open_stream()
    stream.start("a")
    for call, code in (
        (partial(stream.finish, "a", float("nan")), "invalid"),
        (partial(stream.start, "a", lag=1), "conflict"),
        (partial(stream.start, ""), "invalid"),
        (partial(stream.start, "b", labels={"x": "y" * 300_000}), "too-large"),
    ):
        with pytest.raises(Refused) as refusal:
            call()
        assert refusal.value.notice.code == code
    with pytest.raises(TypeError, match="prior_wieght"):
        stream.start("b", prior_wieght=2)
    assert stream.finish("a", 0.9).outcome == "no-discovery"


def test_held_and_waiting_results_are_pending(open_stream):
    stream = open_stream("batch-bh")
    assert stream.finish("a", 1e-6).outcome == "pending"
    assert [stream.start(name, batch=1, batch_size=2).level for name in "ab"] == [None, None]
    assert stream.finish("a", 1e-6).outcome == "pending"
    assert stream.finish("b", 0.9).outcome == "no-discovery"
    assert stream.finish("a", 1e-6).outcome == "discovery"


def test_interim_looks(open_stream):
    stream = open_stream()
    stream.start("a", sequential={"effect_scale": 0.5})
    assert stream.observe("a", ARMS[0], ARMS[1]).outcome == "pending"
    found = stream.observe("a", ARMS[0], ARMS[2] | {"count": 600})
    assert found.is_discovery and found.interval.low < 1 < found.interval.high
    assert stream.finish("a") == found


def test_a_planned_experiment(open_stream):
    stream = open_stream()
    assert stream.start("a", traffic=EVEN_TRAFFIC, **GUARDED).winner is None
    with pytest.raises(Refused, match="no row for 'green' on 'refund'"):
        stream.finish("a", results=GREEN_HELD_BACK[:-1])
    rows = [row | {"conversions": np.int64(row["conversions"])} for row in GREEN_HELD_BACK]
    answer = stream.finish("a", results=rows)
    assert (answer.winner, answer.p_value, answer.effect) == (
        "blue",
        pytest.approx(1.848425946e-4),
        pytest.approx(0.0115),
    )
    assert [each.harmful for each in answer.comparisons] == [False, False, False, True]
    repeated = stream.finish("a", results=rows)
    assert repeated == answer and len({repeated, answer}) == 1
    assert repeated.reason == answer.reason and "green" in answer.reason
    with pytest.raises(TypeError, match="needs goals"):
        stream.start("b", variants=["blue"])


def test_planned_looks_at_a_past_experiment(open_stream):
    stream = open_stream()
    assert stream.start("a", backfill=True, **WITH_LOOKS).backfill
    assert stream.observe("a", results=two_arms(1000, 1010, (10_000, 10_000))).outcome == "pending"
    found = stream.observe("a", results=two_arms(2000, 2300))
    assert (found.winner, found.p_value, found.backfill) == ("treatment", pytest.approx(3.345194677e-5), True)
    assert stream.finish("a") == found


def test_many_threads_share_a_client(served):
    with (
        Client(served.connection.brokers, namespace=served.connection.namespace) as client,
        ThreadPoolExecutor(8) as pool,
    ):
        answers = list(pool.map(lambda n: client.start("threads", n % 50), range(100)))
    assert [answer.experiment_id for answer in answers] == [str(n % 50) for n in range(100)]
    assert {answer.index for answer in answers} == set(range(1, 51))


def test_a_time_out_is_safe_to_repeat(deployment):
    deployment.cluster.create_topics(4)
    with Client(deployment.connection) as client:
        with pytest.raises(NoAnswer, match="worker is running"):
            client.start("s", "a", timeout=0.3)
        deployment.worker()
        assert client.start("s", "a").index == 1


def test_a_feed_resumes_where_it_stopped(served):
    served.send(serial([0.5] * 10, "feed"))
    with Client(served.connection) as client:
        with client.decisions("reader", stream="feed") as feed:
            assert [each.index for each in islice(feed, 3)] == [1, 2, 3]
        with pytest.raises(RuntimeError), client.decisions("reader", stream="feed") as feed:
            assert [each.index for each in islice(feed, 2)] == [4, 5]
            raise RuntimeError("the fifth was not handled")

    async def the_rest():
        async with (
            AsyncClient(served.connection) as client,
            client.decisions("reader", stream="feed", idle_timeout=6) as feed,
        ):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(anext(feed), 0.001)
            return [each.index async for each in feed]

    assert asyncio.run(the_rest()) == [5, 6, 7, 8, 9, 10]


def test_compare_reads_a_stream_from_kafka(served):
    served.send(serial([0.450, 0.006, 0.022, 0.847, 0.130, 0.001, 0.266], "stampede"))
    result = served.command(
        "compare", "--stream", "stampede", "--procedure", "saffron,addis", "--set", "bound=20", "--format", "csv"
    )
    assert [line.split(",")[-2] for line in result.stdout.splitlines()[1:]] == ["2", "1", "2"]


def test_the_python_examples(served):
    served.send(
        [*serial([1e-9], "checkout"), *experiment(GUARDED | {"backfill": True}, GREEN_HELD_BACK, "past", "checkout")]
    )
    platform = served.spawn([sys.executable, "examples/experiment_platform.py"])
    shipper = served.spawn([sys.executable, "examples/ship_discoveries.py"])
    assert platform.process.wait(60) == 0 and "users in each arm\nship blue\ngreen would" in platform.log, platform.log
    eventually(lambda: "shipping 'blue' of 'express-pay' in 'checkout'" in shipper.log)
    assert shipper.log.count("in 'checkout'") == 1
    with Client(served.connection) as client:
        assert client.correct("checkout", "express-pay", "orders were counted twice").outcome == "abandoned"
        assert client.status("checkout", "express-pay").reason == "orders were counted twice"
    eventually(lambda: "rolling back 'blue' of 'express-pay' in 'checkout'" in shipper.log)
    assert shipper.interrupt() == 0


def test_the_java_example(served):
    skip_without_maven()
    java = served.spawn(["sh", "-c", "cd examples/java && mvn -q -B compile exec:java"])
    assert java.process.wait(280) == 0, java.log
    assert all(line in java.log for line in ("checkout: ship blue", "search: ship nothing", "emails: ship nothing"))
    assert not any(message.headers() for message in served.messages(served.topics.events))  # None was forwarded.


@pytest.mark.parametrize("module", [stream_module, sample_size_module])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed
