"""The one place where a message in an output topic becomes a record.

A message that is no record may be a stray, or a record that this release or this registry cannot read. The policy:

- A reader that would act wrongly with a record missing stops, and names the message. That is the default.
- A reader that only shows the output, or that looks for one record among it, skips the message and counts it.
- A registry's outage is neither. It raises `Unavailable`, and the message can be read again.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from processor.cluster.connection import Connection
from processor.cluster.reading import Message
from processor.common.errors import FdrstreamError
from processor.engine.records import Record
from processor.wire.payload import Malformed
from processor.wire.record_codec import decode_record


class Unreadable(NamedTuple):
    message: Message
    problem: str

    def __str__(self) -> str:
        message = self.message
        return f"{message.topic()} partition {message.partition()}, offset {message.offset()}: {self.problem}"


def stop(unreadable: Unreadable) -> None:
    raise FdrstreamError(f"cannot read {unreadable}") from None


def skip(unreadable: Unreadable) -> None:
    """`OutputReader.unreadable` counts it."""


class OutputReader:
    def __init__(self, connection: Connection, on_unreadable: Callable[[Unreadable], None] = stop) -> None:
        self.registry = connection.registry()
        self.unreadable = 0
        self._on_unreadable = on_unreadable

    def record_in(self, message: Message) -> Record | None:
        """None for a message that was skipped."""
        try:
            return decode_record(message.value(), self.registry)
        except Malformed as problem:
            self.unreadable += 1
            self._on_unreadable(Unreadable(message, str(problem)))
            return None

    def records_in(self, messages: Iterable[Message]) -> Iterator[Record]:
        return filter(None, map(self.record_in, messages))
