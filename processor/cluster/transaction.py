"""A partition's one writer."""

from collections.abc import Iterable
from typing import Any, Final, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from processor.cluster.admin import REQUEST_SECONDS
from processor.cluster.connection import Connection
from processor.cluster.position import BARRIER_KEY, POSITION_KEY, Position
from processor.cluster.reading import FORWARDED_FROM
from processor.cluster.revisions import headers_for
from processor.cluster.sending import KnownPlaces, new_producer, produce
from processor.store import Changes, pack

TRANSACTION_SECONDS: Final = 30

Output = tuple[str, bytes | None, bytes]  # Topic, key and value.


class Forward(NamedTuple):
    """An input that came on the wrong partition."""

    offset: int
    target: int
    key: bytes
    value: bytes
    revision: int


class Receipt:
    """A delivery callback that keeps what it is told."""

    def __init__(self) -> None:
        self.outcome: KafkaError | int | None = None

    def __call__(self, error: KafkaError | None, message: Message) -> None:
        self.outcome = error or message.offset()

    def offset(self, producer: Producer) -> int:
        while self.outcome is None:
            producer.poll(0.01)
        if isinstance(self.outcome, KafkaError):
            raise KafkaException(self.outcome)
        return self.outcome


def write_barrier(producer: Producer, connection: Connection, partition: int, partitions: int) -> int:
    """Mark the changelog's end with a record that readers can see, and return its offset."""
    receipt, value = Receipt(), pack(Position(partitions))
    produce(producer, connection.topics.changelog, value, BARRIER_KEY, partition, on_delivery=receipt)
    return receipt.offset(producer)


class Writer:
    """Creating one fences the partition's earlier writer, and settles any transaction that it left open."""

    def __init__(self, connection: Connection, partition: int) -> None:
        self._connection, self._partition = connection, partition
        settings: dict[str, Any] = {
            "transactional.id": connection.named(f"fdrstream-{partition}"),
            "transaction.timeout.ms": TRANSACTION_SECONDS * 1000,
            "queue.buffering.max.messages": 0,  # No limit: a batch is bounded already.
            "queue.buffering.max.kbytes": 2**31 - 1,
            "batch.num.messages": 100_000,
            "linger.ms": 100,  # A commit sends at once, so this only fills batches.
        }
        self._producer = new_producer(connection, settings)
        self._known = KnownPlaces(self._producer)
        # Without this, librdkafka learns of each topic and of its coordinator on one-second timers.
        for topic in connection.topics.all:
            self._producer.list_topics(topic, REQUEST_SECONDS)
        self._producer.init_transactions(REQUEST_SECONDS)

    def commit(
        self,
        changes: Changes,
        position: Position | None,
        outputs: Iterable[Output] = (),
        forwards: Iterable[Forward] = (),
    ) -> int:
        """Write all of this or none of it, and return the changelog offset of the position.

        When it returns, the records are durable. If it raises, the outcome is unknown and the writer is spent.
        """
        producer, partition, topics, receipt = self._producer, self._partition, self._connection.topics, Receipt()
        send, changelog, known = producer.produce, topics.changelog, self._known
        known.expire()
        producer.begin_transaction()
        for topic, key, value in outputs:
            send(topic, value, key, partition)
            if topic not in known:
                known.introduce(topic)
        for forward in forwards:
            headers = [(FORWARDED_FROM, b"%d:%d" % (partition, forward.offset)), *headers_for(forward.revision)]
            produce(producer, topics.events, forward.value, forward.key, forward.target, headers=headers)
            if forward.target not in known:
                known.introduce(forward.target)
        for key, state in changes.items():
            send(changelog, state, key, partition)
            if changelog not in known:
                known.introduce(changelog)
        produce(
            producer,
            topics.changelog,
            pack(position) if position else None,
            POSITION_KEY,
            partition,
            on_delivery=receipt,
        )
        self._end_transaction()
        return receipt.offset(producer)

    def confirm_ownership(self, partitions: int) -> None:
        """Raises if another writer has taken the partition since this one was created."""
        self._producer.begin_transaction()
        write_barrier(self._producer, self._connection, self._partition, partitions)
        self._end_transaction()

    def _end_transaction(self) -> None:
        while True:
            try:
                return self._producer.commit_transaction(10)
            except KafkaException as error:
                if not error.args[0].retriable():
                    raise
