"""Quix Streams with exactly-once, its own state store and changelog, and raw bytes throughout."""

import tempfile

from quixstreams import Application, message_context
from quixstreams.models import Serializer

from benchmarks.peers.common import COMMIT_SECONDS, CONNECTION, TOPICS, outputs_of
from processor.engine.core import Engine


class Store:
    """The state of the message at hand, as the engine reads it."""

    state = None

    def get(self, key):
        return self.state.get_bytes(key.decode("latin-1"))


store = Store()
engine = Engine(store)


def decide(value, state):
    store.state, context = state, message_context()
    outputs = outputs_of(engine, value, context.partition, context.offset)
    for key, stored in engine.take_changes().items():
        if stored is None:
            state.delete(key.decode("latin-1"))
        else:
            state.set_bytes(key.decode("latin-1"), stored)
    return outputs


class Value(Serializer):
    def __call__(self, output, ctx):
        return output[1]


app = Application(
    CONNECTION.brokers,
    consumer_group=CONNECTION.named("quix"),
    auto_offset_reset="earliest",
    processing_guarantee="exactly-once",
    commit_interval=COMMIT_SECONDS,
    consumer_poll_timeout=min(0.05, COMMIT_SECONDS / 5),
    consumer_extra_config={"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 50},
    producer_extra_config={"partitioner": "murmur2_random", "retry.backoff.ms": 10},
    state_dir=tempfile.mkdtemp(),
    loglevel="ERROR",
)
targets = {name: app.topic(name, value_serializer=Value()) for name in TOPICS.outputs}
frame = app.dataframe(app.topic(TOPICS.events, value_deserializer="bytes"))
frame.apply(decide, stateful=True, expand=True).to_topic(lambda output, key, timestamp, headers: targets[output[0]])
app.run()
