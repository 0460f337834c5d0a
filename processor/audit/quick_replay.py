"""The replay of a log in which nothing is wrong. It compares bytes, and so decodes hardly any record.

It can only agree or give up. Where it gives up, the full `Replay` decides, and says what differs.
"""

from collections.abc import Callable
from math import inf
from typing import Final

from processor.audit.published import Published, PublishedRecords
from processor.audit.record_diff import DerivesP, altered_fields
from processor.audit.replay import Replay
from processor.cluster.reading import Message, headers_of
from processor.cluster.topics import OUTPUTS
from processor.common.errors import FdrstreamError
from processor.engine.records import Notice, Record
from processor.wire.payload import body_start
from processor.wire.record_codec import Encoder, avro_encoder, to_json

_single_object: Final = avro_encoder()


class NotSoSimple(Exception):
    """The full replay is needed."""


class _OutputCursor:
    """One topic's messages, of which each must be the next record that the replay gives for it."""

    def __init__(self, published: PublishedRecords, topic_number: int) -> None:
        self._published = published
        self._topic_number = topic_number
        self._messages = published.messages(topic_number)
        self._head = next(self._messages, None)
        self._decoded: Record | None = None
        self._encode: Encoder = _single_object
        self._prefixes: dict[bytes, bytes] = {}

    def peek(self) -> Record | None:
        if self._head is not None and self._decoded is None:
            self._decoded = self._published.decode(self._head, short_name=OUTPUTS[self._topic_number])
            if self._decoded is None:
                raise NotSoSimple
        return self._decoded

    def take(self, expected: Record, derives_p: DerivesP) -> Published:
        message = self._head
        if message is None:
            raise NotSoSimple
        record = expected
        key = expected.stream and expected.stream.encode()
        if message.value() != self._encode(expected) or message.key() != key or headers_of(message):
            record = self._close_to(expected, derives_p)
            self._learn_encoding(record, message.value() or b"")
        self.skip()
        return Published(record.offset, 0, self._topic_number, message.offset(), record)

    def skip(self) -> None:
        self._head = next(self._messages, None)
        self._decoded = None

    def _close_to(self, expected: Record, derives_p: DerivesP) -> Record:
        found = self.peek()
        if found is None or type(found) is not type(expected) or altered_fields(expected, found, derives_p):
            raise NotSoSimple
        return found

    def _learn_encoding(self, record: Record, data: bytes) -> None:
        """From a message that was decoded and is sound, since the next is likely to have the same."""
        if data.startswith(b"{"):
            self._encode = to_json
            return
        own = _single_object(record)
        self._prefixes[own[: body_start(own)]] = data[: body_start(data)]
        self._encode = avro_encoder(prefix_of=lambda schema: self._prefixes.get(schema.header, schema.header))


class QuickReplay(Replay):
    def run(self, reach: Callable[[int], None]) -> None:
        super().run(reach)
        if not self.agrees:
            raise NotSoSimple

    def _replay_all(self, reach: Callable[[int], None]) -> None:
        published = self._published_records()
        self._cursors = {topic: _OutputCursor(published, number) for number, topic in enumerate(OUTPUTS)}
        for message in self._processed_inputs(reach):
            try:
                for record in self._expected_for(message, answer=self._answer_to(message)):
                    self._check_alone(self._cursors[record.topic].take(record, self._derives_p))
            except FdrstreamError:
                raise
            except Exception:
                raise NotSoSimple from None
        self._check_the_rest()

    def _answer_to(self, message: Message) -> Record | None:
        """One of its records, if that could change how it is read: a refusal, or one that shows its revision."""
        offset = message.offset()
        notice = self._cursors[Notice.topic].peek()
        if notice and notice.offset == offset:
            return notice
        if self._inputs.revision_is_settled(offset):
            return None
        heads = (cursor.peek() for cursor in self._cursors.values())
        return next((record for record in heads if record and record.offset == offset), None)

    def _check_the_rest(self) -> None:
        """Live workers may have answered more since."""
        upto = self._scope.upto[self._partition]
        limit = self._scope.limit.get(self._partition, inf)
        for cursor in self._cursors.values():
            previous = (upto, 0)
            while record := cursor.peek():
                place = (record.offset, getattr(record, "seq", 0))
                if place < previous or record.offset >= limit:
                    raise NotSoSimple
                previous = place
                cursor.skip()
