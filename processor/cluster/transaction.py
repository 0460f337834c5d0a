"""A partition's one writer."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import repeat
from typing import Any, Final, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from processor.cluster.connection import Connection
from processor.cluster.position import BARRIER_KEY, POSITION_KEY, Position
from processor.cluster.sending import KnownPartitions, new_producer, produce
from processor.cluster.short_tries import learn_topic
from processor.common.errors import Unavailable
from processor.common.retries import retry
from processor.common.store import Changes
from processor.wire.headers import FORWARDED_FROM, Headers

TRANSACTION_SECONDS: Final = 30
# By then Kafka has aborted the transaction, or has committed it and cannot say so.
GIVE_UP_SECONDS: Final = 2 * TRANSACTION_SECONDS

Output = tuple[str, bytes | None, bytes]  # Topic, key and value.


class Forward(NamedTuple):
    """An input that came on the wrong partition."""

    offset: int
    target: int
    key: bytes
    value: bytes
    headers: Headers


class DeliveryReport:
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
    report = DeliveryReport()
    value = Position(partitions).packed()
    produce(
        producer,
        topic=connection.topics.changelog,
        value=value,
        key=BARRIER_KEY,
        partition=partition,
        on_delivery=report,
    )
    return report.offset(producer)


class PartitionWriter:
    """Creating one fences the partition's earlier writer, and settles any transaction that it left open."""

    def __init__(self, connection: Connection, partition: int) -> None:
        self._connection = connection
        self._partition = partition
        settings: dict[str, Any] = {
            "transactional.id": connection.named(f"fdrstream-{partition}"),
            "transaction.timeout.ms": TRANSACTION_SECONDS * 1000,
            "queue.buffering.max.messages": 0,  # No limit: a batch is bounded already.
            "queue.buffering.max.kbytes": 2**31 - 1,
            "batch.num.messages": 100_000,
            "linger.ms": 100,  # A commit sends at once, so this only fills batches.
        }
        self._producer = new_producer(connection, settings)
        self._known = KnownPartitions(self._producer)
        for topic in connection.topics.all:
            learn_topic(self._producer, topic)
        self._persist(self._producer.init_transactions, what="a new writer")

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
        partition = self._partition
        topics = self._connection.topics
        self._known.expire()
        self._producer.begin_transaction()
        self._send_all(outputs)
        for forward in forwards:
            headers = [(FORWARDED_FROM, b"%d:%d" % (partition, forward.offset)), *forward.headers]
            produce(
                self._producer,
                topic=topics.events,
                value=forward.value,
                key=forward.key,
                partition=forward.target,
                headers=headers,
            )
            if forward.target not in self._known:
                self._known.introduce(forward.target)
        self._send_all(zip(repeat(topics.changelog), changes, changes.values(), strict=False))
        report = DeliveryReport()
        stored = position.packed() if position else None
        produce(
            self._producer,
            topic=topics.changelog,
            value=stored,
            key=POSITION_KEY,
            partition=partition,
            on_delivery=report,
        )
        self._end_transaction()
        return report.offset(self._producer)

    def _send_all(self, messages: Iterable[tuple[str, bytes | None, bytes | None]]) -> None:
        """Each is a topic, a key and a value. This loop runs for every record, so it passes no keywords."""
        send = self._producer.produce
        partition = self._partition
        known = self._known
        for topic, key, value in messages:
            send(topic, value, key, partition)
            if topic not in known:
                known.introduce(topic)

    def confirm_ownership(self, partitions: int) -> None:
        """Raises if another writer has taken the partition since this one was created."""
        self._producer.begin_transaction()
        write_barrier(self._producer, self._connection, self._partition, partitions=partitions)
        self._end_transaction()

    def _end_transaction(self) -> None:
        self._persist(self._producer.commit_transaction, what="a commit")

    def _persist(self, step: Callable[[float], None], what: str) -> None:
        try:
            retry(partial(step, 10), waits=repeat(0.1), seconds=GIVE_UP_SECONDS, when=_is_retriable)
        except KafkaException as error:
            if not _is_retriable(error):
                raise
            silence = f"Kafka has not taken {what} of partition {self._partition} for {GIVE_UP_SECONDS} s"
            raise Unavailable(f"{silence}: {error.args[0].str()}") from None


def _is_retriable(error: Exception) -> bool:
    return isinstance(error, KafkaException) and bool(error.args[0].retriable())
