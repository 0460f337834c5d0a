"""A soak's input: a script that goes straight to Kafka, and callers of the gateway."""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException
from itertools import count

from processor.cluster.sending import KnownPartitions, new_producer, produce
from processor.wire.partitioner import partition_for
from tests.support.engine import as_bytes
from tests.support.plans import planned_script
from tests.support.scripts import busy_script, weave

PLANNED_RULES = ("ledger", "ledger-top-up", "saffron", "addis")
PLANNED_SHARE = 0.1
UPGRADE_EVENTS = 40_000
GATEWAY_PREFIX = "http-"
GATEWAY_STREAMS = 24  # Enough to reach every partition.
CALLERS = 4
OUTLASTS_ANY_OUTAGE = {"message.timeout.ms": 0}  # `Sender` would give up after 30 s.


def scripted(events, seed):
    """(stream, bytes) pairs for the upgrade, and for after it. Only those use what the old release lacks."""
    planned_tests = round(PLANNED_SHARE * events / 2 / len(PLANNED_RULES))
    plans = [planned_script(rule, seed, tests=planned_tests) for rule in PLANNED_RULES]
    busy = busy_script(round((1 - PLANNED_SHARE) * events / 2.2) // 60 * 60 + 60, seed)
    watched = [event for event in busy if event["stream"].startswith("watched-")]
    bare = [event for event in busy if not event["stream"].startswith("watched-")]
    parts = bare[:UPGRADE_EVENTS], weave([bare[UPGRADE_EVENTS:], watched, *plans], seed)
    return [[(event["stream"], as_bytes(event)) for event in part] for part in parts]


class Feeder:
    """Sends quickly up to the share that it is allowed, and then as a trickle, so that input never stops."""

    def __init__(self, deployment, inputs):
        deployment.cluster.create_topics(deployment.partitions)
        self._deployment = deployment
        self._producer = new_producer(deployment.connection, OUTLASTS_ANY_OUTAGE)
        self._known = KnownPartitions(self._producer)
        self._inputs = inputs
        self._allowed = 0.0

    def __enter__(self):
        self._sending = ThreadPoolExecutor(1).submit(self._send)
        return self

    def __exit__(self, *exception):
        self._allowed = 1.0
        self._sending.result()

    def allow(self, share):
        """Raises if sending has failed, so that no fault strikes without load."""
        if self._sending.done():
            self._sending.result()
        self._allowed = share

    def _send(self):
        topic = self._deployment.topics.events
        for place, (stream, data) in enumerate(self._inputs):
            is_ahead = place > self._allowed * len(self._inputs)
            if self._allowed < 1 and place % (4 if is_ahead else 100) == 0:
                time.sleep(0.04)
            partition = partition_for(stream, self._deployment.partitions)
            produce(self._producer, topic, value=data, key=stream.encode(), partition=partition)
            self._producer.poll(0)
            if partition not in self._known:
                self._known.introduce(partition)
        self._producer.flush()


class Callers:
    """Each starts and finishes one test after another, and repeats a request until it is acknowledged."""

    def __init__(self, api, seed):
        self._api = api
        self._seed = seed
        self._done = threading.Event()
        self._has_failed = False
        self.levels = {}
        self.outcomes = {}
        self.retries = []

    def __enter__(self):
        threads = ThreadPoolExecutor(CALLERS)
        self._calling = [threads.submit(self._call, number) for number in range(CALLERS)]
        return self

    def __exit__(self, kind, *exception):
        self._has_failed = kind is not None
        self._done.set()
        if not self._has_failed:
            for each in self._calling:
                each.result()

    def _until_acknowledged(self, request, *arguments, **body):
        while not self._has_failed:
            try:
                reply = request(*arguments, **body)
            except (OSError, HTTPException) as error:
                self.retries.append(type(error).__name__)
            else:
                if reply.status not in (202, 503, 504):
                    return reply.ok()
                self.retries.append(reply.status)
            time.sleep(0.2)
        raise InterruptedError

    def _call(self, number):
        chance = random.Random(f"{self._seed}-{number}")
        for test in count():
            if self._done.wait(0.3):
                return
            key = (f"{GATEWAY_PREFIX}{chance.randrange(GATEWAY_STREAMS)}", f"{number}-{test}")
            self.levels[key] = self._until_acknowledged(self._api.start, *key)["level"]
            p_value = chance.random() ** chance.choice((1, 20))
            self.outcomes[key] = self._until_acknowledged(self._api.post, "finish", *key, p_value=p_value)["outcome"]
