"""Three workers and two gateways under load, and what the loss of a broker does to them."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from http.client import HTTPException
from itertools import count, cycle
from typing import NamedTuple

from processor.wire.partitioner import partition_for
from tests.support.deployment import Deployment, eventually
from tests.support.http import gateway

PARTITIONS = 6
STREAMS = [next(s for n in count() if partition_for(s := f"http-{n}", PARTITIONS) == p) for p in range(PARTITIONS)]
READS = ("/v1/experiments", "/v1/decisions", "/v1/streams", "/readyz/reads")


class Loss(NamedTuple):
    election_seconds: float
    answer_seconds: (
        float  # From the election, until every partition had answered a start that was sent after the fault.
    )
    restarts: int
    reads: int
    failed_reads: int


class SteadyCallers:
    """For each partition, one caller starts a test after another through a gateway. One more caller reads."""

    def __init__(self, cluster, deployment):
        self.cluster, self.deployment = cluster, deployment
        self.workers = [deployment.worker() for _ in range(3)]
        self.gateways = [gateway(deployment) for _ in range(2)]
        self.done = threading.Event()
        self.answers = {stream: [] for stream in STREAMS}  # When each was first sent, when it came, and its level.
        self.reads = []

    def write(self, number):
        stream, api = STREAMS[number], self.gateways[number % 2]
        answers, sent_at = self.answers[stream], time.monotonic()
        while not self.done.wait(0.1):
            reply = api.start(stream, str(len(answers)))
            if reply.status not in (503, 504):
                answers.append((sent_at, time.monotonic(), reply.ok()["level"]))
                sent_at = time.monotonic()

    def read(self):
        for path in cycle(READS):
            for api in self.gateways:
                self.reads.append(None)
                with suppress(OSError, HTTPException):
                    self.reads[-1] = api.get(path).status
            if self.done.wait(0.1):
                return

    def logs(self):
        return "\n".join(each.log for each in (*self.workers, *(api.running for api in self.gateways)))

    def _answered_after(self, moment):
        firsts = [next((came for sent, came, _ in each if sent > moment), None) for each in self.answers.values()]
        return all(firsts) and max(firsts)

    def wait_for_answers(self, sent_after):
        return eventually(lambda: self._answered_after(sent_after), 150, self.logs)

    def restarts(self):
        return int(sum(worker.metric("fdrstream_restarts_total") for worker in self.workers))

    def through_the_loss_of(self, node, strike):
        """The broker is back, and has caught up, when this returns."""
        eventually(lambda: all(worker.ready() and worker.partitions() for worker in self.workers), 150, self.logs)
        self.wait_for_answers(sent_after=time.monotonic())
        restarts, reads = self.restarts(), len(self.reads)
        strike(node)
        struck_at = time.monotonic()
        elected_at = self.cluster.wait_for_election(lost=node)
        answered_at = self.wait_for_answers(sent_after=struck_at)
        self.cluster.bring_back(node)
        statuses = self.reads[reads:-1]
        return Loss(
            election_seconds=elected_at - struck_at,
            answer_seconds=answered_at - elected_at,
            restarts=self.restarts() - restarts,
            reads=len(statuses),
            failed_reads=sum(status != 200 for status in statuses),
        )


@contextmanager
def under_load(cluster, folder):
    with Deployment(cluster.address, folder, partitions=PARTITIONS) as deployment, ThreadPoolExecutor(7) as threads:
        load = SteadyCallers(cluster, deployment)
        calling = [threads.submit(load.read), *(threads.submit(load.write, number) for number in range(PARTITIONS))]
        try:
            yield load
        finally:
            load.done.set()
        for each in calling:
            each.result()
