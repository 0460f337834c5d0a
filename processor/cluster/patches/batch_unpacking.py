"""A fetch's committed records, taken a bounded part at a time. aiokafka passes each record through three Python calls.

Only here can lost input be told from the offsets that transactions take up, since only here are their markers seen.
"""

from collections.abc import Iterator
from typing import Any, Final, NamedTuple

from aiokafka.consumer import fetcher
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord

from processor.cluster.patches.record_batches import (
    MOST_BYTES,
    MOST_RECORDS,
    BatchHeader,
    batches_in,
    header_of,
    records_in,
)

_input_topics: Final[set[str]] = set()


class Hole(NamedTuple):
    """Offsets of the input that Kafka has removed."""

    first: int
    last: int


class Taken(list[Any]):
    """Records, and the bytes that they unpacked to. In the input, the last item may be a `Hole`."""

    size = 0

    def pop_hole(self) -> Hole | None:
        return self.pop() if self and isinstance(self[-1], Hole) else None


class _Part(NamedTuple):
    items: list[Any]
    size: int
    next_offset: int


class _RawBatches:
    """In place of aiokafka's `MemoryRecords`."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.parts: Iterator[_Part] | None = None

    def has_next(self) -> bool:
        return next(batches_in(self.data), None) is not None

    def size_in_bytes(self) -> int:
        return len(self.data)


def _is_committed_data(fetched: Any, batch: bytes, header: BatchHeader) -> bool:
    """Call it for every batch in turn, since it follows which producers are inside an aborted transaction."""
    fetched._consume_aborted_up_to(header.base_offset)
    is_aborted = header.is_transactional and header.producer_id in fetched._aborted_producers
    if is_aborted and header.is_control:
        markers = (ControlRecord.parse(each.key) for records, _ in records_in(batch, header) for each in records)
        if ABORT_MARKER in markers:
            fetched._aborted_producers.discard(header.producer_id)
    return not (is_aborted or header.is_control)


def _parts(fetched: Any, data: bytes, must_be_whole: bool) -> Iterator[_Part]:
    """`fetched.next_fetch_offset` must follow each part."""

    def hole_before(offset: int) -> Iterator[_Part]:
        if must_be_whole and offset > fetched.next_fetch_offset:
            yield _Part([Hole(fetched.next_fetch_offset, offset - 1)], size=0, next_offset=offset)

    for batch in batches_in(data):
        header = header_of(batch)
        yield from hole_before(header.base_offset)
        if _is_committed_data(fetched, batch, header):
            is_thinned = must_be_whole and header.records <= header.last_distance
            for records, size in records_in(batch, header):
                if records and records[0].offset < fetched.next_fetch_offset:  # The fetch began inside this batch.
                    records = [record for record in records if record.offset >= fetched.next_fetch_offset]
                for run in ([each] for each in records) if is_thinned else filter(None, [records]):
                    yield from hole_before(run[0].offset)
                    yield _Part(run, size=size, next_offset=run[-1].offset + 1)
            yield from hole_before(header.next_offset)
        if header.next_offset > fetched.next_fetch_offset:
            yield _Part([], size=0, next_offset=header.next_offset)


def _take_records(result: Any, max_records: None) -> Taken:
    taken = Taken()
    if not result.check_assignment(result._topic_partition) or not result.has_more():
        return taken
    fetched = result._partition_records
    raw: _RawBatches = fetched._records
    raw.parts = raw.parts or _parts(fetched, raw.data, must_be_whole=result._topic_partition.topic in _input_topics)
    for part in raw.parts:
        taken += part.items
        taken.size += part.size
        fetched.next_fetch_offset = part.next_offset
        if taken.size >= MOST_BYTES or len(taken) >= MOST_RECORDS or (taken and isinstance(taken[-1], Hole)):
            result._update_position()
            return taken
    result._update_position()
    result._partition_records = None
    fetched._records = fetched._records_iterator = None  # Each refers back, and would keep the bytes for a collection.
    return taken


def unpack_by_the_batch(input_topic: str) -> None:
    _input_topics.add(input_topic)
    fetcher.MemoryRecords = _RawBatches
    fetcher.FetchResult.getall = _take_records
