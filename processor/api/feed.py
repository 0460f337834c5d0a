"""Decisions for a downstream service, from where it last stopped."""

import time
from functools import partial
from typing import Final, Self, cast

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from processor.api.feed_position import FeedPosition, log
from processor.api.forks import ForkAware
from processor.cluster.admin import explain
from processor.cluster.connection import Connection
from processor.cluster.reading import Message, new_consumer, raise_unless_passing
from processor.cluster.stranding import Lookout
from processor.engine.records import Decision
from processor.errors import FdrstreamError
from processor.wire.payload import Malformed
from processor.wire.records import decode_record

_SETTINGS: Final = {
    "auto.offset.reset": "earliest",
    "enable.auto.commit": True,
    "enable.auto.offset.store": False,
    "auto.commit.interval.ms": 200,
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
    "max.poll.interval.ms": 86_400_000,  # The most there is. Past it, a slow handler loses its partitions.
}


class DecisionFeed(ForkAware):
    """An iterator over committed decisions, in order within each stream. Feeds with one `group` share the work.

    A decision counts as handled once the next is asked for, `acknowledge` is called, or a `with` block ends without
    an exception. After a crash the last few can come again, so act on each (stream, experiment_id) only once.
    """

    def __init__(
        self, connection: Connection, position: FeedPosition, stream: str | None, idle_timeout: float | None
    ) -> None:
        self._position = position
        if position.group == "fdrstream":
            raise FdrstreamError("the group fdrstream is the workers' own; name it after your service")
        self._connection = connection
        self._registry = connection.registry()
        self.idle_timeout = idle_timeout
        self._key = None if stream is None else stream.encode()
        self._join()
        self._unread: Message | None = None
        self._handed: Message | None = None
        self._closed = False
        self._watch_for_forks()

    def _join(self) -> None:
        connection = self._connection
        topic = connection.topics.decisions
        self._consumer = new_consumer(connection, _SETTINGS | {"group.id": connection.named(self._position.group)})
        self._consumer.subscribe([topic], on_assign=partial(self._position.on_assign, connection))
        self._lookout = Lookout(connection, self._consumer, topic=topic)

    @property
    def position(self) -> dict[int, int]:
        """What has been handled. Save it, to go on from there if Kafka forgets the group."""
        return dict(self._position.handled)

    @property
    def published_at(self) -> int:
        """Of the decision in hand, in milliseconds since 1970."""
        if self._handed is None:
            raise FdrstreamError("no decision is in hand")
        return self._handed.timestamp()[1]

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Decision:
        """Blocks, and ends the iteration after `idle_timeout` seconds without a decision."""
        if (decision := self.poll(self.idle_timeout)) is None:
            raise StopIteration
        return decision

    def poll(self, timeout: float | None) -> Decision | None:
        """Raises `Unavailable` in a registry outage; the next call then tries the same decision again."""
        if self.inherited:
            raise FdrstreamError("this feed was opened before the process forked; call `decisions` after the fork")
        self.acknowledge()
        deadline = None if timeout is None else time.monotonic() + timeout
        while not self._closed:
            message = self._unread or cast(Message | None, self._consumer.poll(0.1))
            if self._position.failure:
                self.close()
                raise self._position.failure
            if not self._closed and self._lookout.is_stranded(has_heard=message is not None):
                stranded = self._consumer
                self._join()
                stranded.close()
            if message:
                if decision := self._take(message):
                    return decision
            elif deadline is not None and time.monotonic() >= deadline:
                break
        return None

    def _take(self, message: Message) -> Decision | None:
        if error := message.error():
            if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                raise explain(error, "join the feed's consumer group")
            if error.code() == KafkaError._MAX_POLL_EXCEEDED:
                log.warning("a handler took longer than max.poll.interval.ms; another feed may get its decision too")
            else:
                raise_unless_passing(error, message.topic(), self._connection)
            return None
        record = None
        self._unread = message
        is_new = message.offset() >= self._position.handled.get(message.partition(), 0)
        if is_new and self._key in (None, message.key()):
            try:
                record = decode_record(message.value(), self._registry)
            except Malformed as problem:
                where = f"{message.topic()} partition {message.partition()}, offset {message.offset()}"
                raise FdrstreamError(f"cannot read the decision at {where}: {problem}") from None
        self._unread = None
        self._handed = message
        if isinstance(record, Decision):
            return record
        self.acknowledge()
        return None

    def acknowledge(self) -> None:
        """Count the latest decision as handled."""
        message = self._handed
        self._handed = None
        if message and not (self._closed or self.inherited):
            handled = self._position.handled
            handled[message.partition()] = max(message.offset() + 1, handled.get(message.partition(), 0))
            try:
                self._consumer.store_offsets(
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
