"""Which revision answered an input. The audit and the export both ask here.

New input gets the newest revision. Only an import of an old log gets an earlier one, by a header. Apart from such
imports a partition's revision never goes down, because a worker stops at a later release's state.
"""

from collections.abc import Mapping
from typing import Final

from processor.cluster.admin import Cluster
from processor.cluster.offsets import Offsets, partitions_of
from processor.cluster.output_reader import OutputReader, skip
from processor.cluster.position import RevisionStarts
from processor.cluster.reading import Message, headers_of, read
from processor.cluster.updates_access import readable_outputs
from processor.common.revisions import FIRST_REVISION, REVISION
from processor.engine.events import Event, Look
from processor.engine.records import Notice, Record
from processor.legacy.silent_inputs import guessed_revision
from processor.wire import carried_refusals
from processor.wire.headers import decode_input, requested_revision
from processor.wire.payload import SchemaSource

_FIRST_RECORDS: Final = 64


class AsAnswered:
    """Reads one partition's processed input, in order, as the revision that answered it did."""

    def __init__(self, registry: SchemaSource | None, starts: RevisionStarts, reached: int = FIRST_REVISION) -> None:
        self._registry = registry
        self._starts = starts
        self._last_start = max((offset for _, offset in starts), default=0)
        self.reached = reached

    def is_settled(self, offset: int) -> bool:
        """Whether the input at this offset is read alike whatever its records say."""
        return self.reached == REVISION and offset >= self._last_start

    def read(self, message: Message, published: int | None) -> Event:
        """`published` is the revision in the input's records, if it left any."""
        headers = headers_of(message)
        requested = requested_revision(headers) if headers else REVISION
        if published is None:
            revision = requested if self.is_settled(message.offset()) else self._revision_of_silent(message, requested)
        else:
            self.reached = max(self.reached, published)
            revision = min(self.reached, requested)
        return decode_input(message.value(), headers, self._registry, revision)

    def _revision_of_silent(self, message: Message, requested: int) -> int:
        begun = [revision for revision, offset in self._starts if offset <= message.offset()]
        if begun:
            return min(max(self.reached, *begun), requested)

        def look_as_read_by(revision: int) -> Look | None:
            body = decode_input(message.value(), headers_of(message), self._registry, revision).body
            return body if isinstance(body, Look) else None

        newest = min([requested, *(revision - 1 for revision, _ in self._starts)])
        look = look_as_read_by(newest)
        candidates = range(min(self.reached, newest), newest + 1)
        return guessed_revision(candidates, look_as_read_by, is_planned_look=bool(look and look.results))

    def read_set_aside(self, message: Message, notice: Notice) -> Event:
        """The event as far as the worker could read it."""
        if notice.stream is not None:
            return self.read(message, published=notice.revision)
        self.reached = max(self.reached, notice.revision)
        return carried_refusals.unread(min(self.reached, requested_revision(headers_of(message))))


class PublishedRevisions:
    """The revision in each input's records, for a reader that does not follow the output.

    `processed` gives, for each partition, the offset from which input is still to be answered, by the newest revision.
    """

    def __init__(self, cluster: Cluster, processed: Mapping[int, int], since: Offsets) -> None:
        self.reader = OutputReader(cluster.connection, on_unreadable=skip)
        self._by_offset = {partition: bytearray() for partition in processed}  # 0 where an input has no record.
        self._newest_from = dict(processed)
        counts = cluster.partition_counts()
        updates = cluster.access_to(cluster.topics.updates)
        outputs = partitions_of(readable_outputs(cluster.topics, updates), processed)
        self._unsettled = {(topic, number) for topic, number in outputs if number < counts.get(topic, 0)}
        if self._unsettled:
            beginnings = cluster.beginnings(list(self._unsettled))
            starts = {place: max(beginning, since.get(place, 0)) for place, beginning in beginnings.items()}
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
            is_wanted = (message.topic(), message.partition()) in self._unsettled
            if is_wanted and (record := self.reader.record_in(message)):
                self._note(message, record)

    def _note(self, message: Message, record: Record) -> None:
        partition = message.partition()
        if record.revision >= REVISION:
            self._newest_from[partition] = min(self._newest_from[partition], record.offset)
            self._unsettled.remove((message.topic(), partition))
        elif 0 <= record.offset < self._newest_from[partition] and record.revision >= FIRST_REVISION:
            revisions = self._by_offset[partition]
            revisions += bytes(max(0, record.offset + 1 - len(revisions)))
            revisions[record.offset] = record.revision
