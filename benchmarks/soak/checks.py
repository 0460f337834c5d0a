"""What must hold after a soak."""

import hashlib
from collections import Counter, defaultdict

import psutil

from benchmarks.soak.faults import PATIENCE
from benchmarks.soak.load import GATEWAY_PREFIX
from processor.cluster.reading import read_all
from processor.cluster.sending import Sender
from processor.common.revisions import REVISION
from processor.engine.core import Engine
from processor.engine.records import Decision, LevelAssigned
from processor.wire.event_codec import decode_event
from processor.wire.partitioner import partition_for
from processor.wire.record_codec import avro_encoder, decode_record
from tests.support.deployment import eventually

CALM_ROUNDS = 16
_GATEWAY_KEY = GATEWAY_PREFIX.encode()


def _messages(deployment, *topics):
    return read_all(deployment.cluster, deployment.topic_partitions(*topics))


class Published:
    """One pass over the output topics."""

    def __init__(self, deployment):
        self.digests = defaultdict(hashlib.sha256)
        self.by_old_release = 0
        self.last_old_offset = {}  # By partition, of the input.
        self.levels = defaultdict(list)  # Of the gateway's experiments.
        self.outcomes = defaultdict(list)
        self.advice = Counter()
        upgraded = set()
        for message in _messages(deployment, *deployment.topics.outputs):
            place = (message.topic(), message.partition())
            self.digests[place].update(message.value())
            if place not in upgraded and not self._note_if_old(decode_record(message.value())):
                upgraded.add(place)
            if message.topic() == deployment.topics.updates:
                self.advice[decode_record(message.value()).advice] += 1
            if message.key().startswith(_GATEWAY_KEY):
                self._note_answer(decode_record(message.value()))

    def _note_if_old(self, record):
        if record.revision < REVISION:
            self.by_old_release += 1
            self.last_old_offset[record.partition] = max(self.last_old_offset.get(record.partition, 0), record.offset)
        return record.revision < REVISION

    def _note_answer(self, record):
        if isinstance(record, LevelAssigned):
            self.levels[record.stream, record.experiment_id].append(record.level)
        elif isinstance(record, Decision):
            self.outcomes[record.stream, record.experiment_id].append(record.outcome)

    def holds_once(self, callers):
        """Every write that the gateway acknowledged, with the answer that it gave, and no other."""
        levels = {key: [level] for key, level in callers.levels.items()}
        outcomes = {key: [outcome] for key, outcome in callers.outcomes.items()}
        return bool(levels) and self.levels == levels and self.outcomes == outcomes


def _finished(digests):
    return {place: digest.digest() for place, digest in digests.items()}


def log_holds_what_was_sent(deployment, sent):
    """Each scripted event once, and in order."""
    logged, scripted = (defaultdict(hashlib.sha256) for _ in range(2))
    for stream, data in sent:
        scripted[partition_for(stream, deployment.partitions)].update(data)
    for message in _messages(deployment, deployment.topics.events):
        if not message.key().startswith(_GATEWAY_KEY):
            logged[message.partition()].update(message.value())
    return _finished(logged) == _finished(scripted)


def equals_the_engines(deployment, published, old_revision):
    """The output is what the engine alone makes of the log."""
    engine = Engine()
    encode = avro_encoder()
    due = defaultdict(hashlib.sha256)
    for message in _messages(deployment, deployment.topics.events):
        data, partition, offset = message.value(), message.partition(), message.offset()
        revision = old_revision if offset <= published.last_old_offset.get(partition, -1) else REVISION
        for record in engine.handle(decode_event(data, revision=revision), data, partition, offset):
            due[deployment.topics.named(record.topic), partition].update(encode(record))
    return _finished(due) == _finished(published.digests)


def megabytes(process):
    return psutil.Process(process.pid).memory_info().rss / 2**20


def memory_in_the_calm(fleet, repeats):
    """One process's memory after each round of repeats and two rebalances. Its state stays the same throughout."""
    deployment = fleet.deployment
    (veteran,) = fleet.workers
    (process,) = veteran.children()
    sender = Sender(deployment.cluster)
    sizes = []
    for _ in range(CALM_ROUNDS):
        fleet.add_worker()
        fleet.all_are_ready()
        fleet.workers.pop().interrupt()
        eventually(lambda: veteran.ready() and len(veteran.partitions()) == deployment.partitions, PATIENCE)
        for each in repeats:
            sender.send(*each)
        sender.flush()
        deployment.settle(PATIENCE)
        sizes.append(megabytes(process))
    return sizes
