"""A partition's published records, merged into the order of the inputs that caused them."""

from collections.abc import Callable, Iterator, Mapping
from heapq import heappop, heappush, heappushpop, merge
from typing import Final

from msgspec import Struct

from processor.audit.accepted import stray_flag
from processor.audit.report import Discrepancy
from processor.audit.scope import Scope
from processor.cluster.admin import Cluster
from processor.cluster.output_reader import OutputReader, Unreadable
from processor.cluster.reading import Message, headers_of, read
from processor.cluster.topics import OUTPUTS
from processor.common.errors import FdrstreamError
from processor.common.revisions import REVISION
from processor.engine.records import Decision, LevelAssigned, Record
from processor.wire.headers import SCHEMA_ID, value_of
from processor.wire.payload import Malformed
from processor.wire.record_codec import check_spelling

# A forged record can name any input. Sorting within a window keeps it from hiding the true records behind it.
_WINDOW: Final = 256


class Published(Struct, order=True, gc=False):
    """Sorts by its fields. Those before `record` never tie."""

    input_offset: int
    seq: int  # 0 for a record that has none.
    topic_number: int
    output_offset: int
    record: Record

    def remedy(self, partition: int) -> str:
        return _stray_remedy(OUTPUTS[self.topic_number], partition, self.output_offset)


def _stray_remedy(topic: str, partition: int, offset: int) -> str:
    return (
        f"if no worker wrote it, find out who did and who has read it, and pass {stray_flag(topic, partition, offset)}"
    )


class PublishedRecords:
    """`note` is told of each message that is no record. `disorder` is the first record that came too late.

    `starts` are by the topics' short names.
    """

    def __init__(
        self,
        cluster: Cluster,
        partition: int,
        scope: Scope,
        starts: Mapping[str, int],
        note: Callable[[Discrepancy], None],
    ) -> None:
        self._connection = cluster.connection
        self._reader = OutputReader(cluster.connection, on_unreadable=self._note_unreadable)
        self._partition = partition
        self._scope = scope
        self._starts = starts
        self._note = note
        self.disorder: Discrepancy | None = None

    def in_order(self) -> Iterator[Published]:
        return merge(*(_sorted_in_window(self._read(number)) for number in range(len(OUTPUTS))))

    def messages(self, topic_number: int) -> Iterator[Message]:
        """One topic's, without the accepted strays."""
        source = (self._connection.topics.outputs[topic_number], self._partition)
        if source not in self._scope.ends:
            return iter(())
        start = self._starts.get(OUTPUTS[topic_number], 0)
        return self._scope.accepted.without_strays(read(self._connection, {source: start}, ends=self._scope.ends))

    def _read(self, topic_number: int) -> Iterator[Published]:
        previous = (-1, 0)
        for message in self.messages(topic_number):
            record = self.decode(message, short_name=OUTPUTS[topic_number])
            if record is None:
                continue
            seq = record.seq if isinstance(record, LevelAssigned | Decision) else 0
            if (record.offset, seq) < previous and self.disorder is None:
                self.disorder = Discrepancy.about(
                    record,
                    self._partition,
                    kind="out-of-order",
                    detail=f"a record in {message.topic()} comes too late",
                    output_offset=message.offset(),
                )
            previous = (record.offset, seq)
            yield Published(
                input_offset=record.offset,
                seq=seq,
                topic_number=topic_number,
                output_offset=message.offset(),
                record=record,
            )

    def decode(self, message: Message, short_name: str) -> Record | None:
        value = message.value() or b""
        if self._reader.registry is None and value.startswith(b"\0"):
            framed = f"{message.topic()} has a message in a schema registry's framing at offset {message.offset()}"
            flag = stray_flag(message.topic(), self._partition, message.offset())
            raise FdrstreamError(f"{framed}; pass --schema-registry, or if no worker has one, {flag}")
        record = self._reader.record_in(message)
        if record is None:
            return None
        try:
            if record.topic != short_name or message.key() != (record.stream and record.stream.encode()):
                raise Malformed("it has the wrong type for its topic, or the wrong key for its stream")
            if record.revision > REVISION:
                self._note_newer(record, message)
                return None
            check_spelling(record, value)
            if value_of(headers_of(message), SCHEMA_ID):
                raise Malformed("it names another schema in a header")
        except Malformed as problem:
            self._note_unreadable(Unreadable(message, str(problem)))
            return None
        return record

    def _note_unreadable(self, unreadable: Unreadable) -> None:
        message = unreadable.message
        difference = Discrepancy(
            kind="unreadable",
            detail=f"a message in {message.topic()} is not the worker's",
            stream=(message.key() or b"").decode(errors="replace") or None,
            partition=self._partition,
            found=unreadable.problem,
            output_offset=message.offset(),
            remedy=_stray_remedy(message.topic(), self._partition, message.offset()),
        )
        self._note(difference)

    def _note_newer(self, record: Record, message: Message) -> None:
        """A later release's worker would have left its mark on the changelog too, and then no audit would begin."""
        difference = Discrepancy.about(
            record,
            self._partition,
            kind="unexpected",
            detail=f"a record in {message.topic()} claims revision {record.revision}, and this release has {REVISION}",
            output_offset=message.offset(),
            remedy=_stray_remedy(message.topic(), self._partition, message.offset()),
        )
        self._note(difference)


def _sorted_in_window(records: Iterator[Published]) -> Iterator[Published]:
    window: list[Published] = []
    for record in records:
        if len(window) < _WINDOW:
            heappush(window, record)
        else:
            yield heappushpop(window, record)
    while window:
        yield heappop(window)
