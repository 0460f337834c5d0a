"""What the peers share: the product's own engine and codecs. Each takes BROKERS NAMESPACE PARTITIONS COMMIT_SECONDS."""

import gc
import sys

from processor.cluster.connection import Connection
from processor.engine.records import Decision, LevelAssigned, Notice
from processor.wire.event_codec import decode_event
from processor.wire.record_codec import avro_encoder

CONNECTION = Connection(sys.argv[1], sys.argv[2])
PARTITIONS, COMMIT_SECONDS = int(sys.argv[3]), float(sys.argv[4])
TOPICS = CONNECTION.topics
TOPIC_OF = dict(zip((LevelAssigned, Decision, Notice), TOPICS.outputs, strict=True))
encode = avro_encoder()
gc.set_threshold(1_000_000, 20, 100)  # As in the worker.


def outputs_of(engine, value, partition, offset):
    records = engine.handle(decode_event(value), value, partition, offset)
    return [(TOPIC_OF[type(record)], encode(record)) for record in records]
