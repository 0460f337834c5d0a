"""The time from sending an event until a read_committed consumer has its record."""

import threading
import time
from collections import defaultdict
from contextlib import closing

import numpy as np
from confluent_kafka import TopicPartition

from benchmarks import workload
from benchmarks.report import heading, row, spread
from benchmarks.stage import PARTITIONS, TWO_PROCESSES, WORKER, expected_for, markers, staged
from processor.cluster.reading import new_consumer, next_messages
from processor.cluster.sending import new_producer
from processor.wire.partitioner import partition_for
from processor.wire.record_codec import decode_record
from processor.worker.supervisor import STABLE_SECONDS
from tests.support.deployment import eventually
from tests.support.releases import FIRST_RELEASE, Release

SECONDS, WARM_UP_SHARE = 10, 0.2
BACKLOG, LIVE_RATE = 1_000_000, 100
RIVALS = {20: "Quix Streams", 1000: "Quix Streams", 5000: "bare loop"}


def measure(stage, inputs, rate, partitions=range(PARTITIONS)):
    """Each event's delay in milliseconds, in the order of sending."""
    deployment, sent_at, arrivals = stage.deployment, [], []
    producer = new_producer(deployment.connection, {"linger.ms": 5 if rate >= 5000 else 0})
    producer.list_topics(deployment.topics.events, 10)

    def send():
        began = time.perf_counter() + 0.5
        for place, each in enumerate(inputs):
            if (wait := began + place / rate - time.perf_counter()) > 0:
                time.sleep(max(wait, 0.001))
                producer.poll(0)
            sent_at.append(time.perf_counter())
            stage.send(producer, [each])

    with closing(new_consumer(deployment.connection)) as consumer:
        topics = (deployment.topics.levels, deployment.topics.decisions)
        consumer.assign([TopicPartition(topic, number, 0) for topic in topics for number in partitions])
        sender = threading.Thread(target=send)
        sender.start()
        while len(arrivals) < len(inputs):
            messages, now = next_messages(consumer, 0.5), time.perf_counter()
            arrivals += [(message.value(), now) for message in messages]
        sender.join()
    arrived_at = {decode_record(value).time: moment for value, moment in arrivals}
    return np.array([1000 * (arrived_at[place] - sent) for place, sent in enumerate(sent_at)])


def delay(broker, runs, rivals=RIVALS):
    heading("Delay", "events/s", "contender", "median, ms", "99th percentile, ms", "last fifth over second fifth")
    for rate, rival in rivals.items():
        inputs = list(workload.events(rate * SECONDS, 16))
        expected, middles, tails, growth = expected_for(inputs, ending=False), *(defaultdict(list) for _ in range(3))
        for name in [WORKER, rival] * runs:
            with staged(broker, name, commit_seconds=0.05) as stage:
                delays = measure(stage, inputs, rate)
                stage.check(expected)
            fifths, steady = np.array_split(delays, 5), delays[int(WARM_UP_SHARE * len(delays)) :]
            middles[name].append(np.median(steady))
            tails[name].append(np.percentile(steady, 99))
            growth[name].append(np.median(fifths[4]) / np.median(fifths[1]))
        for name in (WORKER, rival):
            row(
                f"{rate:,}",
                name,
                spread(middles[name], 1),
                spread(tails[name]),
                spread(growth[name], 2),
            )


def fairness(broker, runs):
    heading("A live partition beside a backlog", "worker", "median, ms", "99th percentile, ms", "backlog's events/s")
    backlog = list(workload.events(BACKLOG, 1))
    live = list(workload.events(LIVE_RATE * SECONDS, 1, prefix="live"))
    home = partition_for(live[0][0], PARTITIONS)
    assert home != partition_for(backlog[0][0], PARTITIONS)
    release = Release(FIRST_RELEASE, broker.folder / FIRST_RELEASE)
    for name, contender in ((WORKER, WORKER), (FIRST_RELEASE, release)):
        middles, tails, rates = [], [], []
        for _ in range(runs):
            with staged(broker, contender) as stage:
                began = stage.release(backlog)
                delays = measure(stage, live, LIVE_RATE, partitions=[home])
                done = stage.running.metric("fdrstream_events_total")
                rates.append(done / (time.perf_counter() - began))
                assert done < BACKLOG, "the backlog ended too early"
            middles.append(np.median(delays))
            tails.append(np.percentile(delays, 99))
        row(name, spread(middles, 1), spread(tails), spread(rates))


def seconds_to_resume(stage, kill, run):
    """From `kill` until an event sent after it is answered on every partition."""
    producer = stage.deployment.producer_for(stage.deployment.topics.events)
    kill()
    began = time.perf_counter()
    stage.send(producer, markers(f"after-{run}"))
    stage.await_markers()
    return time.perf_counter() - began


def kill_a_process(stage, run):
    time.sleep(STABLE_SECONDS + 1)  # A process that dies sooner is restarted with back-off.
    return seconds_to_resume(stage, kill=stage.running.children()[0].kill, run=run)


def kill_a_command(stage, run):
    """A second command joins, and dies once it works on its share of the partitions."""
    doomed = stage.deployment.worker()
    eventually(lambda: doomed.ready() and len(doomed.partitions()) == PARTITIONS // 2)
    return seconds_to_resume(stage, kill=doomed.kill, run=run)


def failover(broker, runs):
    heading("After a `kill -9`", "what dies", "seconds until all partitions answer")
    for name, contender, strike in (
        ("a command's only process", WORKER, kill_a_process),
        ("one of a command's two processes", TWO_PROCESSES, kill_a_process),
        ("one of two whole commands", WORKER, kill_a_command),
    ):
        with staged(broker, contender, warm_up=workload.warm_up(20_000)) as stage:
            seconds = [strike(stage, run) for run in range(runs)]
        row(name, spread(seconds, 1))
