"""Reading committed messages, with no group and no commits."""

import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from operator import methodcaller
from typing import Any, Final, Protocol, cast

from confluent_kafka import Consumer, KafkaError, TopicPartition

from processor.cluster.admin import Cluster
from processor.cluster.client_settings import SHORT_TRIES
from processor.cluster.connection import Connection
from processor.cluster.kafka_errors import NotAllowed, explain
from processor.cluster.offsets import Offsets, TopicAndPartition, refuse_if_open
from processor.common.errors import Unavailable
from processor.wire.headers import Headers

STALL_SECONDS: Final = 30.0
# A direct call, once Python has optimised it, would miss the error that comes with a result.
_headers: Final = methodcaller("headers")
_error: Final = methodcaller("error")


class Message(Protocol):
    """A message that was really fetched, so that its place is never None."""

    def topic(self) -> str: ...
    def partition(self) -> int: ...
    def offset(self) -> int: ...
    def key(self) -> bytes | None: ...
    def value(self) -> bytes | None: ...
    def headers(self) -> list[tuple[str, bytes | None]] | None: ...
    def set_headers(self, value: Headers) -> None: ...
    def timestamp(self) -> tuple[int, int]: ...
    def error(self) -> KafkaError | None: ...


def new_consumer(connection: Connection, extra: Mapping[str, Any] | None = None) -> Consumer:
    settings = {
        "group.id": connection.named("fdrstream-reader"),  # librdkafka wants one, but it is never joined.
        "isolation.level": "read_committed",
        "enable.auto.commit": False,
        "auto.offset.reset": "error",
        "fetch.wait.max.ms": 50,
        "fetch.queue.backoff.ms": 10,
        "queued.max.messages.kbytes": 8192,
    }
    return Consumer(connection.librdkafka(SHORT_TRIES | settings | dict(extra or {})))


def next_messages(consumer: Consumer, timeout: float) -> list[Message]:
    """All that is at hand, waiting only for the first."""
    first = consumer.poll(timeout)
    return cast(list[Message], [] if first is None else [first, *consumer.consume(2000, 0)])


def raise_unless_passing(error: KafkaError, topic: str | None, connection: Connection) -> None:
    """librdkafka recovers by itself from lost connections, leaders and tokens, and a reader needs no group."""
    passing = [KafkaError._TRANSPORT, KafkaError._ALL_BROKERS_DOWN, KafkaError._PARTITION_EOF]
    if connection.uses_oauth:
        passing.append(KafkaError._AUTHENTICATION)
    if error.code() not in passing and (topic or error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED):
        problem = explain(error, f"read {topic or 'from Kafka'}")
        if isinstance(problem, NotAllowed):
            problem.topic = topic
        raise problem


def read(connection: Connection, starts: Offsets, ends: Offsets) -> Generator[Message, None, None]:
    """Each partition's committed messages in order, from its start up to its end."""
    remaining = {place: ends[place] for place, start in starts.items() if start < ends[place]}
    if not remaining:
        return
    with closing(new_consumer(connection, {"enable.partition.eof": True})) as consumer:
        consumer.assign([TopicPartition(*place, starts[place]) for place in remaining])
        heard = time.monotonic()
        while remaining:
            messages = next_messages(consumer, timeout=0.2)
            if messages and len(starts) == 1 and _are_well_before(min(remaining.values()), messages):
                yield from messages
                heard = time.monotonic()
            elif messages:
                for message in messages:
                    place = (message.topic(), message.partition())
                    offset = message.offset()
                    if error := message.error():
                        raise_unless_passing(error, place[0], connection)
                    elif offset < remaining.get(place, 0):
                        yield message
                        offset += 1
                    if place in remaining and offset >= remaining[place]:
                        del remaining[place]
                        consumer.pause([TopicPartition(*place)])
                heard = time.monotonic()
            elif time.monotonic() - heard > STALL_SECONDS:
                raise stalled(*next(iter(remaining)))


def _are_well_before(end: int, messages: list[Message]) -> bool:
    """For one partition's. If so, none of them needs a look of its own."""
    return not any(map(_error, messages)) and messages[-1].offset() + 1 < end


def stalled(topic: str, partition: int) -> Unavailable:
    return Unavailable(
        f"Kafka sent nothing from {topic} partition {partition} for {STALL_SECONDS:.0f} s; if the brokers are well "
        "and the network is slow, pass --client-setting socket.timeout.ms=30000"
    )


def read_all(cluster: Cluster, topic_partitions: list[TopicAndPartition]) -> Iterator[Message]:
    """Raises at once if an open transaction hides a part."""
    ends, still_open = cluster.settle(topic_partitions)
    refuse_if_open(still_open)
    return read(cluster.connection, starts=cluster.beginnings(topic_partitions), ends=ends)


def last_messages(
    cluster: Cluster, ends: Offsets, key: bytes | None = None, that: Callable[[Message], bool] | None = None
) -> dict[TopicAndPartition, Message]:
    """Each partition's last committed message before its end, if it has one. `key` and `that` narrow the choice."""
    beginnings = cluster.beginnings(list(ends))
    remaining = dict(ends)
    reach = 64
    found: dict[TopicAndPartition, Message] = {}
    while remaining:
        starts = {place: max(beginnings[place], end - reach) for place, end in remaining.items()}
        for message in read(cluster.connection, starts, remaining):
            if (key is None or message.key() == key) and (that is None or that(message)):
                found[message.topic(), message.partition()] = message
        remaining = {
            place: start for place, start in starts.items() if place not in found and start > beginnings[place]
        }
        reach *= 16
    return found


def headers_of(message: Message) -> Headers:
    """None of them counts if a name is not UTF-8, here as in the worker."""
    try:
        return _headers(message) or ()
    except (UnicodeDecodeError, SystemError):
        message.set_headers([])  # confluent-kafka keeps the half-made list, and reading that kills the process.
        return ()
