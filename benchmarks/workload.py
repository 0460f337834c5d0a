"""Seeded input, and the output that it must give."""

import hashlib
import json
from collections import defaultdict
from itertools import zip_longest

import numpy as np

from processor.cluster.reading import read_all
from processor.common.revisions import REVISION
from processor.engine.core import Engine
from processor.inference.normal import upper_quantile
from processor.study.simulated_stream import Scenario, SimulatedStream
from processor.wire.event_codec import decode_event, encode_event
from processor.wire.partitioner import partition_for
from processor.wire.record_codec import avro_encoder
from tests.support.engine import as_bytes, finish, start


def steps(tests, overlap, seed=0, first_never_finishes=False):
    """(place, None) for a start and (place, p) for a finish. One effect in ten is real."""
    world = SimulatedStream(Scenario(tests=tests, overlap=overlap), np.random.default_rng(seed))
    return [
        (n, world.p_values[n] if end else None) for n, end in world.order if n or not (end and first_never_finishes)
    ]


def planned_fields(p):
    """A start's plan, or the counts of a two-arm experiment whose p-value is about `p`."""
    if p is None:
        return {"goals": {"purchase": "increase"}}
    conversions = {"control": 2000, "treatment": 2000 + round(60 * upper_quantile(p))}
    return {"results": [{"variant": arm, "count": 20_000, "conversions": each} for arm, each in conversions.items()]}


def events(count, streams, avro=False, planned=False, prefix="stream"):
    """(stream, bytes) pairs, with the streams taking turns. An event's `time` is its place."""
    tests = count // streams // 2
    turns = zip_longest(*(steps(tests, min(100, tests // 4), seed) for seed in range(streams)))
    place = 0
    for turn in turns:
        for number, (test, p) in enumerate(turn):
            stream, name = f"{prefix}-{number}", f"experiment-{test}"
            event = start(name, stream) if p is None else finish(name, p, stream)
            if planned:
                event.pop("p_value", None)
                event |= planned_fields(p)
            data = json.dumps(event | {"time": place}).encode()
            yield stream, encode_event(decode_event(data)) if avro else data
            place += 1


def warm_up(count):
    """On streams of its own. It ends with each awkward turn, so that a peer that skips one is found out."""
    stream = "awkward"
    awkward = [
        start("a", stream, labels={"team": "pay"}),
        start("a", stream, labels={"team": "pay"}),
        start("a", stream),
        finish("a", 1e-9, stream),
        finish("a", 1e-9, stream),
        finish("a", 0.5, stream),
        finish("early", 1e-9, stream),
        finish("early", 1e-9, stream),
        start("early", stream),
        start("b", stream),
    ]
    return [*events(count, 16, prefix="warm"), *((stream, as_bytes(event)) for event in awkward)]


def expected_digests(inputs, partitions, revision=REVISION):
    engine, encode, offsets, digests = Engine(), avro_encoder(), [0] * partitions, defaultdict(hashlib.sha256)
    for stream, data in inputs:
        partition = partition_for(stream, partitions)
        for record in engine.handle(decode_event(data, revision=revision), data, partition, offsets[partition]):
            digests[("LevelAssigned", "Decision", "Notice").index(type(record).__name__), partition].update(
                encode(record)
            )
        offsets[partition] += 1
    return {place: digest.digest() for place, digest in digests.items()}


def published_digests(deployment):
    digests = defaultdict(hashlib.sha256)
    for message in read_all(deployment.cluster, deployment.topic_partitions(*deployment.topics.outputs)):
        digests[deployment.topics.outputs.index(message.topic()), message.partition()].update(message.value())
    return {place: digest.digest() for place, digest in digests.items()}
