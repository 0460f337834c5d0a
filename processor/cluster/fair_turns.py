"""Following topics so that a flood on one partition does not hold up the others.

A consumer gives messages in the order of their fetching. Taking them is quick and handling them is not, so they are
taken at once, and handed on a little from each partition at a time.
"""

from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Final

from processor.cluster.connection import Connection
from processor.cluster.following import Arrivals, follow
from processor.cluster.offsets import Offsets, TopicAndPartition
from processor.cluster.reading import Message

TURN_BYTES: Final = 2**18  # Over all partitions.
_MOST_WAITING_BYTES: Final = 2**25
_BYTES_BESIDE_A_VALUE: Final = 64


def _size(message: Message) -> int:
    return len(message.value() or b"") + _BYTES_BESIDE_A_VALUE


class WaitingMessages:
    def __init__(self) -> None:
        self._by_place: dict[TopicAndPartition, deque[Message]] = {}
        self.size = 0

    def add(self, messages: list[Message]) -> None:
        for message in messages:
            place = (message.topic(), message.partition())
            if place not in self._by_place:
                self._by_place[place] = deque()
            self._by_place[place].append(message)
            self.size += _size(message)

    def take_turn(self) -> list[Message]:
        """An equal share from each partition, and at least one message."""
        turn = []
        for waiting in self._by_place.values():
            size_after = self.size - TURN_BYTES / len(self._by_place)
            while waiting and self.size > size_after:
                turn.append(waiting.popleft())
                self.size -= _size(turn[-1])
        self._by_place = {place: waiting for place, waiting in self._by_place.items() if waiting}
        return turn

    @property
    def first_offsets(self) -> Offsets:
        return {place: waiting[0].offset() for place, waiting in self._by_place.items()}


def follow_in_turns(
    connection: Connection, starts: Offsets, may_wait: Callable[[], bool]
) -> Generator[Arrivals, None, None]:
    waiting = WaitingMessages()
    with closing(follow(connection, starts, may_wait=lambda: not waiting.size and may_wait())) as fetches:
        for fetched in fetches:
            waiting.add(fetched.messages)
            while True:
                turn = waiting.take_turn()
                yield Arrivals(
                    messages=turn,
                    next_offsets={**fetched.next_offsets, **waiting.first_offsets},
                    has_heard=fetched.has_heard,
                    more_is_waiting=waiting.size > 0,
                )
                if waiting.size < _MOST_WAITING_BYTES:
                    break
