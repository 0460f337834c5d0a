"""Faust as its manual shows it: a table write and a send for each event. It is only at-least-once."""

import sys
import tempfile
from collections import defaultdict

import aiokafka
import faust

from benchmarks.peers.common import CONNECTION, PARTITIONS, TOPICS, outputs_of
from processor.engine.core import Engine


class CommittedConsumer(aiokafka.AIOKafkaConsumer):
    """The benchmark releases its backlog by committing a transaction."""

    def __init__(self, **settings):
        super().__init__(**settings | {"isolation_level": "read_committed"})


aiokafka.AIOKafkaConsumer = CommittedConsumer
app = faust.App(
    CONNECTION.group,
    broker=f"kafka://{CONNECTION.brokers}",
    datadir=tempfile.mkdtemp(),
    topic_partitions=PARTITIONS,
    topic_allow_declare=False,
    topic_disable_leader=True,
    table_standby_replicas=0,
    producer_linger=0.005,
    web_enabled=False,
    web_bind="127.0.0.1",
)
raw = {"key_type": bytes, "value_type": bytes, "value_serializer": "raw"}
targets = {name: app.topic(name, **raw) for name in TOPICS.outputs}
table = app.Table("state", key_type=bytes, value_type=bytes, partitions=PARTITIONS)
engines = defaultdict(lambda: Engine(table.data.data))


@app.agent(app.topic(TOPICS.events, **raw))
async def decide(stream):
    async for event in stream.events():
        message = event.message
        engine = engines[message.partition]
        outputs = outputs_of(engine, message.value, message.partition, message.offset)
        for key, stored in engine.take_changes().items():
            if stored is None:
                del table[key]
            else:
                table[key] = stored
        for topic, value in outputs:
            await targets[topic].send(key=message.key, value=value, partition=message.partition)


if __name__ == "__main__":
    sys.argv[1:] = ["worker", "--without-web"]
    app.main()
