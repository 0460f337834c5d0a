"""Looks as a company sends them: each hour, one for every test in flight, with three variants and four metrics."""

import http.client
import sqlite3
import threading
import time
from contextlib import closing, contextmanager
from itertools import count

import numpy as np

from benchmarks.gateway import over_http, timed, until_ready
from benchmarks.report import heading, row, spread
from benchmarks.stage import PARTITIONS, WORKER, markers, staged
from processor.gateway.model.database import FILE_NAME
from processor.wire.partitioner import partition_for
from tests.support.engine import as_bytes, start
from tests.support.http import path_of
from tests.support.plans import look

TESTS = 10_000
SAMPLE = 100  # Tests that really get a month's looks.
STREAMS = 60
HOURS = 30 * 24
BURSTS = 3  # For each run.
STARTS_A_SECOND = 40
USERS_AN_HOUR = 500  # For each arm.
ARMS = ("control", "blue", "green", "red")
RATES = {"purchase": 0.1, "refund": 0.02}
MEANS = {"revenue": 20.0, "load-time": 300.0}
PLAN = {
    "variants": ARMS[1:],
    "goals": {"purchase": "increase", "revenue": "increase"},
    "guardrails": {"refund": "decrease", "load-time": "decrease"},
    "sequential": {"max_count": 2 * HOURS * USERS_AN_HOUR},
    "labels": {"team": "checkout"},
}


def streams_on(partitions, prefix):
    return (name for number in count() if partition_for(name := f"{prefix}-{number}", PARTITIONS) in partitions)


class Company:
    """No variant has any effect, so nearly all tests keep running."""

    def __init__(self, tests, partitions=range(PARTITIONS)):
        streams = [name for name, _ in zip(streams_on(partitions, "team"), range(STREAMS), strict=False)]
        self.tests = [(streams[number % STREAMS], f"experiment-{number}") for number in range(tests)]
        self.hours = 0
        self._random = np.random.default_rng(1)
        self._sums = {metric: np.zeros((tests, len(ARMS))) for metric in (*RATES, *MEANS)}

    def starts(self):
        return [(stream, as_bytes(start(name, stream, **PLAN))) for stream, name in self.tests]

    def next_looks(self):
        self.hours += 1
        shape = (len(self.tests), len(ARMS))
        for metric, rate in RATES.items():
            self._sums[metric] += self._random.binomial(USERS_AN_HOUR, rate, shape)
        for metric, mean in MEANS.items():
            self._sums[metric] += self._random.normal(USERS_AN_HOUR * mean, USERS_AN_HOUR**0.5 * mean, shape)
        return [
            (stream, as_bytes(look(name, list(self._results(number)), stream)))
            for number, (stream, name) in enumerate(self.tests)
        ]

    def _results(self, number):
        users = self.hours * USERS_AN_HOUR
        for metric, sums in self._sums.items():
            for arm, total in zip(ARMS, sums[number].tolist(), strict=True):
                named = {"variant": arm, "metric": metric, "count": users}
                if metric in RATES:
                    yield named | {"conversions": int(total)}
                else:
                    yield named | {"mean": total / users, "variance": MEANS[metric] ** 2}


def await_advice(api, company):
    """Until the gateway serves this hour's advice for the last test of each partition."""
    last = {partition_for(stream, PARTITIONS): (stream, name) for stream, name in company.tests}
    with closing(http.client.HTTPConnection("127.0.0.1", api.port)) as connection:
        for stream, name in last.values():
            while (experiment := over_http(connection, "GET", path_of(stream, name)))["looks"] < company.hours:
                time.sleep(0.05)
            assert experiment["advice"], experiment


@contextmanager
def starting_meanwhile(api, stream, delays):
    """Each start is sent when it is due, whether or not the one before has its answer."""
    done = threading.Event()
    callers = []

    def start_one(name):
        with closing(http.client.HTTPConnection("127.0.0.1", api.port)) as connection:
            delays.append(timed(lambda: over_http(connection, "PUT", path_of(stream, name), {})))

    def keep_starting():
        while not done.wait(1 / STARTS_A_SECOND):
            callers.append(threading.Thread(target=start_one, args=(f"at-{time.time_ns()}",)))
            callers[-1].start()

    before = len(delays)
    pacing = threading.Thread(target=keep_starting)
    pacing.start()
    yield
    done.set()
    pacing.join()
    for each in callers:
        each.join()
    assert len(delays) - before == len(callers), "a start failed"


def bursts(broker, runs):
    columns = ("seconds until all advice is served", "starts", "their median, ms", "99th percentile, ms")
    heading(f"A burst of {TESTS:,} looks", "the other stream's partition", *columns)
    with staged(broker, WORKER) as stage:
        company = Company(TESTS, partitions=range(1, PARTITIONS))
        stage.cost_of(company.starts())
        api, _ = until_ready(stage.deployment, ("--data", broker.folder / "bursts"))
        producer = stage.deployment.producer_for(stage.deployment.topics.events)
        for name, partition in (("has no looks", 0), ("has a third of the looks", 1)):
            seconds, delays = [], []
            for _ in range(BURSTS * runs):
                looks = company.next_looks()
                with starting_meanwhile(api, next(streams_on([partition], "other")), delays):
                    began = time.perf_counter()
                    stage.send(producer, looks)
                    producer.flush()
                    await_advice(api, company)
                    seconds.append(time.perf_counter() - began)
            row(
                name,
                spread(seconds, 1),
                f"{len(delays):,}",
                *(f"{each:,.0f}" for each in np.percentile(delays, [50, 99])),
            )


def bytes_of(broker, topic):
    return sum(each.stat().st_size for each in (broker.folder / "kafka").glob(f"{topic}-*/*.log"))


def sizes(broker, stage, data):
    topics = stage.deployment.topics
    state = {each.key(): each.value() for each in stage.deployment.messages(topics.changelog)}
    with closing(sqlite3.connect(data / FILE_NAME)) as sql:
        (model,) = sql.execute("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size").fetchone()
    return {
        "`experiment-events`": bytes_of(broker, topics.events),
        "`experiment-updates`": bytes_of(broker, topics.updates),
        "the state": sum(len(key) + len(value or b"") for key, value in state.items() if key.startswith(b"team-")),
        "the read model": model,
    }


def month(broker, runs):
    """What a look adds does not depend on the other tests, so a sample's month is multiplied."""
    heading("30 days of hourly looks", "what", "bytes for a look", f"MB for {TESTS:,} tests")
    data = broker.folder / "month"
    with staged(broker, WORKER) as stage:
        company = Company(SAMPLE)
        api, _ = until_ready(stage.deployment, ("--data", data))
        before = sizes(broker, stage, data)
        stage.cost_of(company.starts())
        producer = stage.deployment.producer_for(stage.deployment.topics.events)
        for hour in range(HOURS):
            stage.send(producer, [*company.next_looks(), *markers(f"hour-{hour}")])
            producer.flush()
            stage.await_markers()
        await_advice(api, company)
        for what, size in sizes(broker, stage, data).items():
            growth = (size - before[what]) / SAMPLE
            row(what, f"{growth / HOURS:,.0f}", f"{growth * TESTS / 1e6:,.0f}")
