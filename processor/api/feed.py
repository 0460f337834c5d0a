"""Decisions or updates for a downstream service, from where it last stopped."""

import time
from functools import partial
from typing import Any, Final, Generic, Self, TypeVar, cast

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from processor.api.feed_position import FeedPosition, log
from processor.api.forks import ForkAware
from processor.cluster.connection import Connection
from processor.cluster.kafka_errors import explain
from processor.cluster.output_reader import OutputReader
from processor.cluster.reading import Message, new_consumer, raise_unless_passing
from processor.cluster.reconnect import ReconnectingConsumer
from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.engine.records import Correction, Decision, Progress

Fed = TypeVar("Fed", bound=Decision | Progress | Correction)
FeedKind = tuple[type[Fed], ...]  # The types that a feed gives, which share one topic.

DECISIONS: Final[FeedKind[Decision]] = (Decision,)
UPDATES: Final[FeedKind[Progress | Correction]] = (Progress, Correction)

_SETTINGS: Final = {
    "auto.offset.reset": "earliest",
    "enable.auto.commit": True,
    "enable.auto.offset.store": False,
    "auto.commit.interval.ms": 200,
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
    "max.poll.interval.ms": 86_400_000,  # The most there is. Past it, a slow handler loses its partitions.
}


class Feed(ForkAware, Generic[Fed]):
    """An iterator over committed records of one `kind`, in order within each stream. Feeds with one `group` share them.

    A record counts as handled once the next is asked for, `acknowledge` is called, or a `with` block ends without
    an exception. After a crash the last few can come again, so acting twice on one must do no harm.
    """

    def __init__(
        self,
        kind: FeedKind[Fed],
        connection: Connection,
        position: FeedPosition,
        stream: str | None,
        idle_timeout: float | None,
    ) -> None:
        self._kind: FeedKind[Fed] = kind
        self._topic = connection.topics.named(kind[0].topic)
        self._position = position
        if position.group == "fdrstream":
            raise FdrstreamError("the group fdrstream is the workers' own; name it after your service")
        self._connection = connection
        self._reader = OutputReader(connection)
        self.idle_timeout = idle_timeout
        self._key = None if stream is None else stream.encode()
        self._consumer = ReconnectingConsumer(connection, self._join, topic=self._topic)
        self._unread: Message | None = None
        self._handed: Message | None = None
        self._closed = False
        self._watch_for_forks()

    def _join(self) -> Consumer:
        connection = self._connection
        consumer = new_consumer(connection, _SETTINGS | {"group.id": connection.named(self._position.group)})
        consumer.subscribe([self._topic], on_assign=partial(self._position.on_assign, connection))
        return consumer

    @property
    def position(self) -> dict[int, int]:
        """What has been handled. Save it, to go on from there if Kafka forgets the group."""
        return dict(self._position.handled)

    @property
    def published_at(self) -> int:
        """Of the record in hand, in milliseconds since 1970."""
        if self._handed is None:
            raise FdrstreamError("no record is in hand")
        return self._handed.timestamp()[1]

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Fed:
        """Blocks, and ends the iteration after `idle_timeout` seconds without a decision."""
        if (record := self.poll(self.idle_timeout)) is None:
            raise StopIteration
        return record

    def poll(self, timeout: float | None) -> Fed | None:
        """Raises `Unavailable` in a registry outage; the next call then tries the same record again."""
        if self.inherited:
            raise FdrstreamError("this feed was opened before the process forked; open it after the fork")
        self.acknowledge()
        deadline = None if timeout is None else time.monotonic() + timeout
        while not self._closed:
            message = self._unread or cast(Message | None, self._consumer.current.poll(0.1))
            if self._position.failure:
                self.close()
                raise self._position.failure
            if not self._closed:
                self._consumer.reconnect_if_lost(has_heard=message is not None)
            if message:
                if record := self._take(message):
                    return record
            elif deadline is not None and time.monotonic() >= deadline:
                break
        return None

    def _take(self, message: Message) -> Fed | None:
        if error := message.error():
            if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                raise explain(error, "join the feed's consumer group")
            if error.code() == KafkaError._MAX_POLL_EXCEEDED:
                log.warning("a handler took longer than max.poll.interval.ms; another feed may get its record too")
            else:
                raise_unless_passing(error, message.topic(), self._connection)
            return None
        record = None
        self._unread = message
        is_new = message.offset() >= self._position.handled.get(message.partition(), 0)
        if is_new and self._key in (None, message.key()):
            record = self._reader.record_in(message)
        self._unread = None
        self._handed = message
        if isinstance(record, self._kind):
            return record
        self.acknowledge()
        return None

    def check_may_open_beside(self, kind: FeedKind[Any], group: str) -> None:
        """Kafka lets a member join a group only once the others poll, so a caller that reads in turn would hang."""
        if not (self._closed or self.inherited) and group == self._position.group and kind is not self._kind:
            raise FdrstreamError(f"decisions and updates need a group each, and {quoted(group)} is in use")

    def acknowledge(self) -> None:
        """Count the latest record as handled."""
        message = self._handed
        self._handed = None
        if message and not (self._closed or self.inherited):
            handled = self._position.handled
            handled[message.partition()] = max(message.offset() + 1, handled.get(message.partition(), 0))
            try:
                self._consumer.current.store_offsets(
                    offsets=[TopicPartition(message.topic(), message.partition(), message.offset() + 1)]
                )
            except KafkaException as error:
                if error.args[0].code() != KafkaError._STATE:  # The partition has moved, and its new reader gets it.
                    raise

    def close(self) -> None:
        """Blocks until what was handled is recorded in Kafka."""
        if not (self._closed or self.inherited):
            self._closed = True
            self._consumer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        if kind is None:
            self.acknowledge()
        self.close()
