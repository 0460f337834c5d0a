"""Following topics for ever, with no group and no commits."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import NamedTuple

from confluent_kafka import Consumer, KafkaError, TopicPartition

from processor.cluster.connection import Connection
from processor.cluster.offsets import Offsets
from processor.cluster.reading import Message, new_consumer, next_messages, raise_unless_passing
from processor.cluster.reconnect import ReconnectingConsumer


class Arrivals(NamedTuple):
    """`next_offsets` are where a new reader would go on. `has_heard` says that Kafka sent anything at all."""

    messages: list[Message]
    next_offsets: Offsets
    has_heard: bool
    more_is_waiting: bool = False


def follow(
    connection: Connection, starts: Offsets, may_wait: Callable[[], bool] = lambda: True
) -> Generator[Arrivals, None, None]:
    """Committed messages as they come. A quiet moment gives none, so that the caller can stop, or do other work."""
    reached = dict(starts)

    def connect() -> Consumer:
        # The end of a partition is announced, since a transaction's marker takes an offset and is never given.
        consumer = new_consumer(connection, {"enable.partition.eof": True})
        consumer.assign([TopicPartition(*place, offset) for place, offset in reached.items()])
        return consumer

    with closing(ReconnectingConsumer(connection, connect, topic=next(iter(reached))[0])) as consumer:
        while True:
            heard = next_messages(consumer.current, timeout=0.1 if may_wait() else 0)
            messages = []
            for message in heard:
                place = (message.topic(), message.partition())
                if not (error := message.error()):
                    messages.append(message)
                    reached[place] = message.offset() + 1
                elif error.code() == KafkaError._PARTITION_EOF:
                    reached[place] = max(reached[place], message.offset())
                else:
                    raise_unless_passing(error, place[0], connection)
            yield Arrivals(messages=messages, next_offsets=dict(reached), has_heard=bool(heard))
            consumer.reconnect_if_lost(has_heard=bool(heard))
