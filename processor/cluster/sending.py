"""Sending input to the events topic."""

import time
from array import array
from typing import Any, Final

from confluent_kafka import KafkaError, KafkaException, Producer

from processor.cluster.admin import Cluster
from processor.cluster.client_settings import SHORT_TRIES
from processor.cluster.connection import Connection
from processor.cluster.kafka_errors import explain
from processor.cluster.reading import Message
from processor.cluster.short_tries import learn_topic
from processor.common.errors import FdrstreamError
from processor.wire.headers import Headers
from processor.wire.partitioner import partition_for

TOPIC_WAIT_SECONDS: Final = 30.0
_SENT_ALONE_BYTES: Final = 900_000  # So that if Kafka refuses it, it is known which event that was.


def new_producer(connection: Connection, extra: dict[str, Any] | None = None) -> Producer:
    settings = {"enable.idempotence": True, "partitioner": "murmur2_random", "retry.backoff.ms": 10}
    return Producer(connection.librdkafka(SHORT_TRIES | settings | (extra or {})))


def produce(
    producer: Producer, topic: str, value: bytes | None, key: bytes | None, partition: int, **more: Any
) -> None:
    """Queue a message, waiting for room if the queue is full."""
    while True:
        try:
            return producer.produce(topic, value, key, partition, **more)
        except BufferError:
            producer.poll(0.01)


class KnownPartitions(set[object]):
    """The partitions that know a producer. Call `introduce` right after producing to any other.

    A partition takes any first sequence number from a producer that it does not know. If the first batch must be
    retried, as on a new topic, a second can overtake it, and librdkafka then reports both as written.
    """

    def __init__(self, producer: Producer) -> None:
        super().__init__()
        self._producer = producer
        self._since = time.monotonic()

    def introduce(self, place: object) -> None:
        while self._producer.flush(0.2):
            pass
        self.add(place)

    def expire(self) -> None:
        """Brokers forget a producer that is idle, by default after a day."""
        if time.monotonic() - self._since > 600:
            self.clear()
            self._since = time.monotonic()


class Sender:
    """Sends inputs in order, each to its stream's partition. All are durable once `flush` returns.

    With `keep_offsets`, `offsets` then says where they lie: for each partition, in the order of their sending.
    """

    def __init__(
        self, cluster: Cluster, wait: float = TOPIC_WAIT_SECONDS, compression: str = "none", keep_offsets: bool = False
    ) -> None:
        self._topic = cluster.topics.events
        self.partitions = cluster.wait_for(self._topic, seconds=wait)
        self._failures: list[KafkaError] = []
        self._refusal: FdrstreamError | None = None
        # Gapless, so that no event is written after one that failed.
        settings = {
            "enable.gapless.guarantee": True,
            "message.timeout.ms": 30_000,
            "message.max.bytes": 10**9,  # The topic's own limit decides.
            "compression.type": compression,
            "delivery.report.only.error": not keep_offsets,
            "on_delivery": self._report,
        }
        self._producer = new_producer(cluster.connection, settings)
        learn_topic(self._producer, self._topic)
        self._known = KnownPartitions(self._producer)
        self.sent = 0
        self.offsets: list[array[int]] = [array("q") for _ in range(self.partitions)]

    def _report(self, error: KafkaError | None, message: Message) -> None:
        if error:
            self._failures.append(error)
        else:
            self.offsets[message.partition()].append(message.offset())

    def send(self, stream: str | None, data: bytes | None, headers: Headers = ()) -> None:
        if len(data or b"") < _SENT_ALONE_BYTES:
            self._queue(stream, data, headers)
        else:
            self._send_alone(stream, data or b"", headers)
        self.sent += 1

    def _send_alone(self, stream: str | None, data: bytes, headers: Headers) -> None:
        self.flush()
        try:
            self._queue(stream, data, headers)
            self.flush()
        except FdrstreamError:
            if not any("Message size too large" in failure.str() for failure in self._failures):
                raise
            self._refusal = FdrstreamError(
                f"event {self.sent + 1:,} has {len(data):,} bytes, more than the max.message.bytes of {self._topic}; "
                "those before it were sent"
            )
            raise self._refusal from None

    def _queue(self, stream: str | None, data: bytes | None, headers: Headers) -> None:
        key = None if stream is None else stream.encode()
        partition = partition_for(stream, self.partitions)
        self._known.expire()
        try:
            produce(self._producer, self._topic, value=data, key=key, partition=partition, headers=list(headers))
            if partition not in self._known:
                self._known.introduce(partition)
        except KafkaException as error:
            self._failures.insert(0, error.args[0])  # The cause comes before the messages purged for it.
            self.flush()

    def flush(self) -> None:
        if self._refusal:
            raise self._refusal
        try:
            while self._producer.flush(0.2):
                pass
        except KafkaException as error:
            self._failures.insert(0, error.args[0])
        if self._failures:
            raise explain(self._failures[0], f"write every event to {self._topic} (sending them again is safe)")
