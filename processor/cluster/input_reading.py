"""Reading the events topic, with the worker's own parser.

librdkafka would not do. It unpacks a whole fetch at once, and cannot tell lost input from a transaction's marker.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from math import inf
from typing import Any, Final

import aiokafka
from aiokafka import errors

from processor.cluster.client_settings import for_aiokafka
from processor.cluster.connection import Connection
from processor.cluster.kafka_errors import NotAllowed
from processor.cluster.offsets import LostInput, Offsets
from processor.cluster.patches.batch_unpacking import Taken, unpack_by_the_batch
from processor.cluster.patches.silent_brokers import outlast_silent_brokers
from processor.cluster.reading import STALL_SECONDS, Message, stalled
from processor.common.errors import Unavailable
from processor.wire.headers import Header, Headers

_POLL_MS: Final = 50
logging.getLogger("aiokafka").addHandler(logging.NullHandler())  # It logs each failed try.


class InputMessage:
    """A `Message`, as librdkafka would give it."""

    __slots__ = ("_place", "_record")

    def __init__(self, place: aiokafka.TopicPartition, record: Any) -> None:
        self._place = place
        self._record = record

    def topic(self) -> str:
        return self._place.topic  # type: ignore[no-any-return]

    def partition(self) -> int:
        return self._place.partition  # type: ignore[no-any-return]

    def offset(self) -> int:
        return self._record.offset  # type: ignore[no-any-return]

    def key(self) -> bytes | None:
        return self._record.key  # type: ignore[no-any-return]

    def value(self) -> bytes | None:
        return self._record.value  # type: ignore[no-any-return]

    def headers(self) -> list[Header]:
        return self._record.headers  # type: ignore[no-any-return]

    def set_headers(self, value: Headers) -> None:
        raise AssertionError("only librdkafka's headers need mending")

    def timestamp(self) -> tuple[int, int]:
        return 1, self._record.timestamp or 0

    def error(self) -> None:
        return None


def _refuse(loss: LostInput) -> None:
    raise loss


@contextmanager
def _explaining(topic: str) -> Iterator[None]:
    try:
        yield
    except errors.TopicAuthorizationFailedError:
        raise NotAllowed(f"not allowed to read {topic}; see the ACLs in docs/operating.md") from None
    except errors.OffsetOutOfRangeError:
        raise Unavailable(f"could not read {topic}: a part of it was deleted meanwhile") from None
    except (errors.KafkaError, ConnectionError, TimeoutError) as error:
        raise Unavailable(f"could not read {topic}: {error}") from None


class _InputConsumer:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._consumer: Any = None
        self.taken: dict[Any, Taken] = {}
        self.positions: dict[Any, int] = {}

    async def open(self, starts: Offsets) -> None:
        unpack_by_the_batch(input_topic=self._connection.topics.events)
        outlast_silent_brokers()
        self._consumer = aiokafka.AIOKafkaConsumer(
            **self._connection.aiokafka() | for_aiokafka(self._connection.client_settings),
            isolation_level="read_committed",
            auto_offset_reset="none",
            enable_auto_commit=False,
            fetch_max_wait_ms=_POLL_MS,
        )
        await self._consumer.start()
        places = {aiokafka.TopicPartition(*place): offset for place, offset in starts.items()}
        self._consumer.assign(list(places))
        for place, offset in places.items():
            self._consumer.seek(place, offset)

    async def take(self) -> None:
        """Sets what has come, and the offsets after it. Python 3.11's runner would take a returned value's repr."""
        self.taken = await self._consumer.getmany(timeout_ms=_POLL_MS)
        self.positions = {place: await self._consumer.position(place) for place in self._consumer.assignment()}

    async def pause(self, place: Any) -> None:
        self._consumer.pause(place)

    async def close(self) -> None:
        if self._consumer:
            await self._consumer.stop()


def follow_input(
    connection: Connection, starts: Offsets, ends: Offsets | None, on_loss: Callable[[LostInput], None] = _refuse
) -> Generator[Iterator[Message], None, None]:
    """Committed input as it comes, for ever if there are no `ends`. A quiet moment gives none."""
    limits = {place: inf if ends is None else ends[place] for place in starts}
    reached = {place: start for place, start in starts.items() if start < limits[place]}
    if not reached:
        return

    def messages_in(taken: dict[Any, Taken]) -> Iterator[Message]:
        for place, records in taken.items():
            hole = records.pop_hole()
            limit = limits[place]
            yield from (InputMessage(place, record) for record in records if record.offset < limit)
            if hole and hole.first < limit:
                on_loss(LostInput(place.topic, place.partition, first=hole.first, last=hole.last))

    consumer = _InputConsumer(connection)
    with _explaining(connection.topics.events), asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        try:
            runner.run(consumer.open(reached))
            moved_at = time.monotonic()
            while reached:
                runner.run(consumer.take())
                yield messages_in(consumer.taken)
                for place, position in consumer.positions.items():
                    if position > reached.get(place, inf):
                        reached[place] = position
                        moved_at = time.monotonic()
                    if position >= limits[place] and reached.pop(place, None) is not None:
                        runner.run(consumer.pause(place))
                if reached and ends is not None and time.monotonic() - moved_at > STALL_SECONDS:
                    raise stalled(*next(iter(reached)))
        finally:
            runner.run(consumer.close())


def read_input(
    connection: Connection, starts: Offsets, ends: Offsets, on_loss: Callable[[LostInput], None] = _refuse
) -> Generator[Message, None, None]:
    """Each partition's committed input in order, from its start up to its end. Raises `LostInput` at a hole."""
    with closing(follow_input(connection, starts, ends, on_loss)) as arrivals:
        for messages in arrivals:
            yield from messages
