"""Hashes of the log. Each covers one topic's partition: every committed message's offset, key, value and headers."""

from collections.abc import Iterator
from hashlib import sha256
from typing import Final

from msgspec import Struct, msgpack

from processor.audit.accepted import Accepted
from processor.cluster.connection import Connection
from processor.cluster.input_reading import read_input
from processor.cluster.offsets import TopicAndPartition
from processor.cluster.reading import Message, headers_of, read

_encode: Final = msgpack.Encoder().encode


class Covered(Struct, frozen=True):
    """The hash of the messages before the offset `end`."""

    end: int
    sha256: str


class LogHash:
    """A stray that the auditor accepts is no part of it."""

    def __init__(self, connection: Connection, place: TopicAndPartition, accepted: Accepted) -> None:
        self._connection = connection
        self.place = place
        self._accepted = accepted
        self._hash = sha256()
        self._end = 0

    def extend_to(self, end: int) -> Covered:
        """Raises `LostInput` at a hole in the input."""
        update = self._hash.update
        for each in self._accepted.without_strays(self._read(end)):
            update(_encode((each.offset(), each.key(), each.value(), headers_of(each))))
        self._end = max(self._end, end)
        return Covered(end=self._end, sha256=self._hash.hexdigest())

    def _read(self, end: int) -> Iterator[Message]:
        is_input = self.place[0] == self._connection.topics.events
        reader = read_input if is_input else read
        return reader(self._connection, starts={self.place: self._end}, ends={self.place: end})
