"""Which revision answered an input. The audit and the export both ask here.

New input gets the newest revision. Only a copy of an old log asks for an earlier one, by a header. Apart from such
copies a partition's revision never goes down, because a worker stops at a later release's state.
"""

from collections.abc import Mapping
from typing import Final

from processor.cluster.admin import Cluster, Offsets, partitions_of
from processor.cluster.reading import Message, headers_of, read
from processor.engine.events import Event, Look
from processor.engine.records import Notice, Record
from processor.engine.revisions import FIRST_REVISION, REVISION
from processor.wire import standing
from processor.wire.headers import decode_input, requested_revision
from processor.wire.payload import Malformed, SchemaSource
from processor.wire.records import decode_record

_FIRST_RECORDS: Final = 64


class AsAnswered:
    """Reads one partition's processed input, in order, as the revision that answered it did."""

    def __init__(self, registry: SchemaSource | None) -> None:
        self._registry = registry
        self._reached = FIRST_REVISION

    def read(self, message: Message, published: int | None) -> Event:
        """`published` is the revision in the input's records, if it left any."""
        data = message.value()
        headers = headers_of(message)
        requested = requested_revision(headers) if headers else REVISION
        if published is not None:
            self._reached = max(self._reached, published)
            return decode_input(data, headers, self._registry, min(self._reached, requested))
        event = decode_input(data, headers, self._registry, requested)
        for revision in range(self._reached, requested):
            # Only a look or a configuration is taken without a record. Where a look's readings differ, the later
            # revision would have refused what the earlier one ignored. With a configuration it is the other way round.
            earlier = decode_input(data, headers, self._registry, revision)
            if isinstance(earlier.body, Look) and earlier.body != event.body:
                return earlier
        return event

    def read_set_aside(self, message: Message, notice: Notice) -> Event:
        """The event as far as the worker could read it."""
        if notice.stream is not None:
            return self.read(message, published=notice.revision)
        self._reached = max(self._reached, notice.revision)
        return standing.unread(min(self._reached, requested_revision(headers_of(message))))


class PublishedRevisions:
    """The revision in each input's records, for a reader that does not follow the output.

    `processed` gives, for each partition, the offset from which input is still to be answered, by the newest revision.
    """

    def __init__(self, cluster: Cluster, processed: Mapping[int, int]) -> None:
        self.unreadable = 0
        self._registry = cluster.connection.registry()
        self._by_offset = {partition: bytearray() for partition in processed}  # 0 where an input has no record.
        self._newest_from = dict(processed)
        counts = cluster.partition_counts()
        outputs = partitions_of(cluster.topics.outputs, processed)
        self._unsettled = {(topic, number) for topic, number in outputs if number < counts.get(topic, 0)}
        if self._unsettled:
            starts = cluster.beginnings(list(self._unsettled))
            ends = cluster.settled_ends(list(self._unsettled))
            # Most logs begin with the newest revision, and need not be read any further.
            first_ends = {source: min(end, starts[source] + _FIRST_RECORDS) for source, end in ends.items()}
            self._scan(cluster, starts=starts, ends=first_ends)
            self._scan(cluster, starts={source: first_ends[source] for source in self._unsettled}, ends=ends)

    def at(self, partition: int, offset: int) -> int | None:
        if offset >= self._newest_from[partition]:
            return REVISION
        revisions = self._by_offset[partition]
        if offset < len(revisions):
            return revisions[offset] or None
        return None

    def _scan(self, cluster: Cluster, starts: Offsets, ends: Offsets) -> None:
        for message in read(cluster.connection, starts=starts, ends=ends):
            if (message.topic(), message.partition()) in self._unsettled:
                try:
                    self._note(message, decode_record(message.value(), self._registry))
                except Malformed:
                    self.unreadable += 1

    def _note(self, message: Message, record: Record) -> None:
        partition = message.partition()
        if record.revision >= REVISION:
            self._newest_from[partition] = min(self._newest_from[partition], record.offset)
            self._unsettled.remove((message.topic(), partition))
        elif 0 <= record.offset < self._newest_from[partition] and record.revision >= FIRST_REVISION:
            revisions = self._by_offset[partition]
            revisions += bytes(max(0, record.offset + 1 - len(revisions)))
            revisions[record.offset] = record.revision
