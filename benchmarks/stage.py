"""One contender on fresh topics of the shared broker."""

import json
import time
from contextlib import closing, contextmanager
from itertools import count

from confluent_kafka import TopicPartition

from benchmarks.workload import expected_digests, published_digests
from processor.cluster.partitioner import partition_for
from processor.cluster.reading import new_consumer
from processor.cluster.sending import new_producer, produce
from processor.engine.revisions import REVISION
from tests.support.deployment import Deployment
from tests.support.engine import ROOT, finish
from tests.support.releases import Release

PARTITIONS = 4
PEER_PYTHON = ROOT / ".venv-peers" / "bin" / "python"
PEERS = {"bare loop": "bare_loop", "Quix Streams": "quix", "plain Faust": "plain_faust"}
WORKER = "fdrstream"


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
            seen += self._notices.poll(0.5) is not None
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

    def seconds_for(self, inputs):
        began = self.release(inputs)
        self.await_markers()
        return time.perf_counter() - began

    def check(self, expected):
        assert published_digests(self.deployment) == expected, "the output is wrong"


def expected_for(inputs, ending=True, revision=REVISION):
    return expected_digests([*markers("warm"), *inputs, *markers("end") * ending], PARTITIONS, revision)


@contextmanager
def staged(broker, contender, commit_seconds=1.0, flags=()):
    """The contender has answered on every partition before the block begins."""
    with Deployment(broker.address, broker.folder, PARTITIONS) as deployment:
        deployment.cluster.create_topics(PARTITIONS)
        deployment.environment["TMPDIR"] = str(broker.folder)
        if contender == WORKER:
            running = deployment.worker(*flags)
        elif isinstance(contender, Release):
            running = deployment.worker(*flags, command=contender.command)
        else:
            arguments = (broker.address, deployment.connection.namespace, PARTITIONS, commit_seconds)
            running = deployment.spawn([PEER_PYTHON, "-m", f"benchmarks.peers.{PEERS[contender]}", *arguments])
        with closing(new_consumer(deployment.connection, {"fetch.wait.max.ms": 500})) as notices:
            notices.assign(
                [TopicPartition(*place, 0) for place in deployment.topic_partitions(deployment.topics.notices)]
            )
            stage, producer = Stage(deployment, running, notices), new_producer(deployment.connection)
            stage.send(producer, markers("warm"))
            producer.flush()
            stage.await_markers()
            yield stage
    deployment.delete_topics()
