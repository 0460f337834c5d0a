"""A partition's published records, merged into the order of the inputs that caused them."""

from collections.abc import Callable, Iterator
from heapq import heappop, heappush, heappushpop, merge
from typing import Final

from msgspec import Struct

from processor.audit.acceptance import Accepted, stray_flag
from processor.audit.report import Difference
from processor.cluster.admin import Cluster, Offsets
from processor.cluster.reading import Message, headers_of, read
from processor.engine.records import Decision, LevelAssigned, Notice, Record
from processor.engine.revisions import REVISION
from processor.errors import FdrstreamError
from processor.wire.headers import SCHEMA_ID, value_of
from processor.wire.payload import Malformed
from processor.wire.records import check_spelling, decode_record

# A forged record can name any input. Sorting within a window keeps it from hiding the true records behind it.
_WINDOW: Final = 256
_RECORD_TYPES: Final = (LevelAssigned, Decision, Notice)  # In the order of the output topics.
_TOPIC_NAMES: Final = ("levels", "decisions", "notices")


class Published(Struct, order=True, gc=False):
    """Sorts by its fields. Those before `record` never tie."""

    input_offset: int
    seq: int  # 0 for a notice.
    topic_number: int
    output_offset: int
    record: Record

    def remedy(self, partition: int) -> str:
        return _stray_remedy(_TOPIC_NAMES[self.topic_number], partition, self.output_offset)


def _stray_remedy(topic: str, partition: int, offset: int) -> str:
    return (
        f"if no worker wrote it, find out who did and who has read it, and pass {stray_flag(topic, partition, offset)}"
    )


class PublishedRecords:
    """`note` is told of each message that is no record. `disorder` is the first record that came too late."""

    def __init__(
        self, cluster: Cluster, partition: int, accepted: Accepted, note: Callable[[Difference], None]
    ) -> None:
        self._connection = cluster.connection
        self._registry = cluster.connection.registry()
        self._partition = partition
        self._strays = accepted.strays
        self._note = note
        self.disorder: Difference | None = None

    def in_order(self, starts: Offsets, ends: Offsets) -> Iterator[Published]:
        return merge(*(_sorted_in_window(self._read(number, starts, ends)) for number in range(len(_RECORD_TYPES))))

    def _read(self, topic_number: int, starts: Offsets, ends: Offsets) -> Iterator[Published]:
        topic = self._connection.topics.outputs[topic_number]
        source = (topic, self._partition)
        previous = (-1, 0)
        for message in read(self._connection, starts={source: starts[source]}, ends=ends):
            if self._strays and (*source, message.offset()) in self._strays:
                continue
            record = self._decode(message, wanted=_RECORD_TYPES[topic_number])
            if record is None:
                continue
            seq = 0 if isinstance(record, Notice) else record.seq
            if (record.offset, seq) < previous and self.disorder is None:
                self.disorder = Difference.about(
                    record,
                    self._partition,
                    kind="out-of-order",
                    detail=f"a record in {topic} comes too late",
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

    def _decode(self, message: Message, wanted: type[Record]) -> Record | None:
        key = message.key()
        value = message.value()
        if self._registry is None and value and value[0] == 0:
            framed = f"{message.topic()} has a message in a schema registry's framing at offset {message.offset()}"
            flag = stray_flag(message.topic(), self._partition, message.offset())
            raise FdrstreamError(f"{framed}; pass --schema-registry, or if no worker has one, {flag}")
        try:
            record = decode_record(value, self._registry)
            if type(record) is not wanted or key != (record.stream and record.stream.encode()):
                raise Malformed("it has the wrong type for its topic, or the wrong key for its stream")
            if record.revision > REVISION:
                self._note_newer(record, message)
                return None
            check_spelling(record, value or b"")
            if value_of(headers_of(message), SCHEMA_ID):
                raise Malformed("it names another schema in a header")
        except Malformed as problem:
            unreadable = Difference(
                kind="unreadable",
                detail=f"a message in {message.topic()} is not the worker's",
                stream=key.decode(errors="replace") if key else None,
                partition=self._partition,
                found=str(problem),
                output_offset=message.offset(),
                remedy=_stray_remedy(message.topic(), self._partition, message.offset()),
            )
            self._note(unreadable)
            return None
        return record

    def _note_newer(self, record: Record, message: Message) -> None:
        """A later release's worker would have left its mark on the changelog too, and then no audit would begin."""
        difference = Difference.about(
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
