"""One contender on fresh topics of the shared broker."""

import json
import time
from contextlib import closing, contextmanager
from itertools import count
from typing import NamedTuple

import psutil
from confluent_kafka import TopicPartition

from benchmarks.workload import expected_digests, published_digests
from processor.cluster.reading import new_consumer
from processor.cluster.sending import new_producer, produce
from processor.common.revisions import REVISION
from processor.wire.partitioner import partition_for
from tests.support.deployment import Deployment, eventually
from tests.support.engine import ROOT, finish
from tests.support.releases import Release

PARTITIONS = 4
PEER_PYTHON = ROOT / ".venv-peers" / "bin" / "python"
PEERS = {"bare loop": "bare_loop", "Quix Streams": "quix", "plain Faust": "plain_faust"}
STREAMS_BUILD = ROOT / "benchmarks" / "peers" / "kafka_streams" / "target"
STREAMS_STORES = {"Kafka Streams, state in memory": "memory", "Kafka Streams, state in RocksDB": "rocksdb"}
WORKER = "fdrstream"
TWO_PROCESSES = "fdrstream, 2 processes"


class Cost(NamedTuple):
    """The processor's time is the contender's own, over all its threads and processes."""

    seconds: float
    processor_seconds: float


def markers(name):
    """For each partition, an input that is answered by a notice."""
    streams = [
        next(s for n in count() if partition_for(s := f"marker-{n}", PARTITIONS) == p) for p in range(PARTITIONS)
    ]
    return [(stream, json.dumps(finish(name, 0.5, stream)).encode()) for stream in streams]


class Stage:
    def __init__(self, deployment, running, notices):
        self.deployment, self.running, self._notices = deployment, running, notices

    def send(self, producer, inputs):
        for stream, data in inputs:
            produce(producer, self.deployment.topics.events, data, stream.encode(), partition_for(stream, PARTITIONS))

    def await_markers(self):
        seen = 0
        while seen < PARTITIONS:
            notice = self._notices.poll(0.5)
            seen += notice is not None and notice.key().startswith(b"marker-")
            assert self.running.process.poll() is None, self.running.log

    def release(self, inputs):
        """Write a backlog in one transaction, and return the moment at which its commit shows it all at once."""
        settings = {"transactional.id": self.deployment.connection.named("load"), "transaction.timeout.ms": 600_000}
        producer = new_producer(self.deployment.connection, settings)
        producer.init_transactions(30)
        producer.begin_transaction()
        self.send(producer, inputs)
        self.send(producer, markers("end"))
        producer.flush()
        time.sleep(0.5)
        producer.commit_transaction(60)
        return time.perf_counter()

    def processor_seconds(self):
        processes = [psutil.Process(self.running.process.pid), *self.running.children()]
        return sum(times.user + times.system for times in map(psutil.Process.cpu_times, processes))

    def cost_of(self, inputs):
        began = self.release(inputs)
        before = self.processor_seconds()
        self.await_markers()
        return Cost(seconds=time.perf_counter() - began, processor_seconds=self.processor_seconds() - before)

    def check(self, expected):
        assert published_digests(self.deployment) == expected, "the output is wrong"


def expected_for(inputs, ending=True, revision=REVISION, warm_up=()):
    return expected_digests([*warm_up, *markers("warm"), *inputs, *markers("end") * ending], PARTITIONS, revision)


def launch(deployment, contender, commit_seconds):
    connection = deployment.connection
    if contender == WORKER:
        return deployment.worker()
    if contender == TWO_PROCESSES:
        worker = deployment.worker("--processes", 2)

        def at_work():
            return {sample.labels["process"] for sample in worker.samples("fdrstream_state_keys")}

        eventually(lambda: len(at_work()) == 2 and worker.ready())
        return worker
    if isinstance(contender, Release):
        return deployment.worker(command=contender.command)
    if store := STREAMS_STORES.get(contender):
        jvm = ["-Xms2g", "-Xmx2g", "-XX:+UseParallelGC", f"-Djava.io.tmpdir={deployment.folder}"]
        logging = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
        class_path = f"{STREAMS_BUILD}/classes:{STREAMS_BUILD}/dependency/*"
        topics = (connection.topics.events, *connection.topics.answers)
        arguments = (connection.brokers, connection.namespace, commit_seconds, store, *topics)
        return deployment.spawn(["java", *jvm, logging, "-cp", class_path, "peer.Job", *arguments])
    arguments = (connection.brokers, connection.namespace, PARTITIONS, commit_seconds)
    return deployment.spawn([PEER_PYTHON, "-m", f"benchmarks.peers.{PEERS[contender]}", *arguments])


@contextmanager
def staged(broker, contender, commit_seconds=1.0, warm_up=()):
    """The contender has worked off `warm_up`, and answered on every partition, before the block begins."""
    with Deployment(broker.address, broker.folder, PARTITIONS) as deployment:
        deployment.cluster.create_topics(PARTITIONS)
        deployment.environment["TMPDIR"] = str(broker.folder)
        running = launch(deployment, contender, commit_seconds=commit_seconds)
        with closing(new_consumer(deployment.connection, {"fetch.wait.max.ms": 500})) as notices:
            notices.assign(
                [TopicPartition(*place, 0) for place in deployment.topic_partitions(deployment.topics.notices)]
            )
            stage, producer = Stage(deployment, running, notices), new_producer(deployment.connection)
            stage.send(producer, [*warm_up, *markers("warm")])
            producer.flush()
            stage.await_markers()
            yield stage
        assert "Traceback" not in running.log, running.log
    deployment.delete_topics()
