"""The one place where a message in an output topic becomes a record.

A message that is no record may be a stray, or a record that this release or this registry cannot read. The policy:

- A stray is skipped, counted, and named in the log. No producer can stop a reader by writing one.
- What may be a worker's record is never passed over by a reader that hands records on. That reader stops there, and
  names the remedy. FDRSTREAM_ACCEPTED_STRAYS declares such a message a stray.
- A reader that looks for one record among the output passes over both kinds, and the audit reports both.
- A registry's outage is neither. It raises `Unavailable`, and the message can be read again.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Final, NamedTuple

from processor.cluster.connection import Connection
from processor.cluster.reading import Message
from processor.cluster.topics import short_name_of
from processor.common.errors import FdrstreamError
from processor.engine.records import Record
from processor.wire.payload import Malformed
from processor.wire.record_codec import decode_record, may_be_a_record

log: Final = logging.getLogger("fdrstream")
_STRAYS_NAMED: Final = 10
_THEN_EVERY: Final = 1000


class Unreadable(NamedTuple):
    message: Message
    problem: str
    may_be_a_record: bool = False

    def __str__(self) -> str:
        message = self.message
        return f"{message.topic()} partition {message.partition()}, offset {message.offset()}: {self.problem}"

    @property
    def place(self) -> str:
        message = self.message
        return f"{short_name_of(message.topic())}:{message.partition()}:{message.offset()}"

    @property
    def with_remedy(self) -> str:
        return (
            f"cannot read {self}; upgrade fdrstream or check --schema-registry, or if no worker wrote it, "
            f"set FDRSTREAM_ACCEPTED_STRAYS={self.place}"
        )


def skip(unreadable: Unreadable) -> None:
    """`OutputReader.unreadable` counts it."""


class OutputReader:
    def __init__(self, connection: Connection, on_unreadable: Callable[[Unreadable], None] | None = None) -> None:
        self.registry = connection.registry()
        self.unreadable = 0
        self._accepted = {each.strip() for each in connection.accepted_strays.split(",")}
        self._on_unreadable = on_unreadable or self._skip_only_a_stray

    def record_in(self, message: Message) -> Record | None:
        """None for a message that was skipped."""
        try:
            return decode_record(message.value(), self.registry)
        except Malformed as problem:
            unreadable = Unreadable(message, str(problem))
        self.unreadable += 1
        is_doubtful = unreadable.place not in self._accepted and may_be_a_record(message.key(), message.value())
        self._on_unreadable(unreadable._replace(may_be_a_record=is_doubtful))
        return None

    def records_in(self, messages: Iterable[Message]) -> Iterator[Record]:
        return filter(None, map(self.record_in, messages))

    def _skip_only_a_stray(self, unreadable: Unreadable) -> None:
        if unreadable.may_be_a_record:
            raise FdrstreamError(unreadable.with_remedy)
        self.name_stray(unreadable)

    def name_stray(self, stray: Unreadable) -> None:
        if self.unreadable <= _STRAYS_NAMED or self.unreadable % _THEN_EVERY == 0:
            log.warning("skipping a message that no worker wrote (%d so far), in %s", self.unreadable, stray)
