"""The least that exactly-once needs: one consumer and one transactional producer. No group, recovery or checks."""

from collections import defaultdict

from confluent_kafka import TopicPartition

from benchmarks.peers.common import CONNECTION, PARTITIONS, TOPICS, outputs_of
from processor.cluster.reading import new_consumer
from processor.cluster.sending import new_producer
from processor.engine.core import Engine, apply_changes

consumer = new_consumer(CONNECTION, {"queued.max.messages.kbytes": 65_536})
consumer.assign([TopicPartition(TOPICS.events, number, 0) for number in range(PARTITIONS)])
settings = {"queue.buffering.max.messages": 1_000_000, "batch.num.messages": 100_000, "linger.ms": 100}
producer = new_producer(CONNECTION, settings | {"transactional.id": CONNECTION.named("bare")})
producer.init_transactions(30)
engines = defaultdict(Engine)

while True:
    if (first := consumer.poll(1)) is None:
        continue
    positions = {}
    producer.begin_transaction()
    for message in [first, *consumer.consume(20_000, 0)]:
        partition = message.partition()
        positions[partition] = offset = message.offset()
        for topic, value in outputs_of(engines[partition], message.value(), partition, offset):
            producer.produce(topic, value, message.key(), partition)
    for partition, offset in positions.items():
        changes = engines[partition].take_changes()
        for key, value in changes.items():
            producer.produce(TOPICS.changelog, value, key, partition)
        producer.produce(TOPICS.changelog, b"%d" % (offset + 1), b"position", partition)
        apply_changes(engines[partition].store, changes)
    producer.commit_transaction(30)
