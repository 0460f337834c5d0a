"""Which revision answers an input, and which one did. The worker, the audit and the export all ask here.

New input gets the newest revision. Only a copy of an old log asks for an earlier one, by a header. Apart from such
copies a partition's revision never goes down, because a worker stops at a later release's state.
"""

from collections.abc import Sequence
from contextlib import closing
from typing import Final

from processor.cluster.admin import Cluster
from processor.cluster.reading import Message, read_all
from processor.engine.events import Configuration, Event, Look
from processor.engine.revisions import FIRST_REVISION, REVISION
from processor.wire.events import decode_event
from processor.wire.payload import Malformed, SchemaSource
from processor.wire.records import decode_record

REVISION_HEADER: Final = "fdrstream-revision"
_EARLIER: Final = {(REVISION_HEADER, b"%d" % revision): revision for revision in range(FIRST_REVISION, REVISION)}

Header = tuple[str, bytes | None]


def headers_for(revision: int) -> list[Header]:
    """What makes a worker answer an input as this revision did."""
    return [header for header, earlier in _EARLIER.items() if earlier == revision]


def requested_revision(headers: Sequence[Header] | None) -> int:
    for name, value in headers or ():
        if name == REVISION_HEADER and value:
            return _EARLIER.get((name, value), REVISION)
    return REVISION


class AsAnswered:
    """Reads one partition's processed input, in order, as the revision that answered it did."""

    def __init__(self, registry: SchemaSource | None) -> None:
        self._registry = registry
        self._reached = FIRST_REVISION

    def read(self, message: Message, published: int | None) -> Event:
        """`published` is the revision in the input's records, if it left any."""
        data = message.value()
        requested = requested_revision(message.headers())
        if published is not None:
            self._reached = max(self._reached, published)
            return decode_event(data, self._registry, min(self._reached, requested))
        event = decode_event(data, self._registry, requested)
        for revision in range(self._reached, requested):
            # Only a look or a configuration is taken without a record. Where the readings differ, the later
            # revision would have refused what the earlier one ignored, and that would have left a notice.
            earlier = decode_event(data, self._registry, revision)
            if isinstance(earlier.body, Look | Configuration) and earlier.body != event.body:
                return earlier
        return event


class PublishedRevisions:
    """The revision in the records for each input of a partition, for a reader that does not follow the output.

    Input from the offset `processed` on is still to be answered, by the newest revision.
    """

    def __init__(self, cluster: Cluster, partition: int, processed: int) -> None:
        self.unreadable = 0
        self._by_offset = bytearray()  # 0 where an input has no record.
        self._newest_from = processed
        registry = cluster.connection.registry()
        partitions = cluster.partition_counts()
        for topic in cluster.topics.outputs:
            if partition >= partitions.get(topic, 0):
                continue
            with closing(read_all(cluster, [(topic, partition)])) as messages:
                for message in messages:
                    if not self._note(message, registry):
                        break

    def _note(self, message: Message, registry: SchemaSource | None) -> bool:
        """Returns whether later records can still be from an earlier revision, other than by request."""
        try:
            record = decode_record(message.value(), registry)
        except Malformed:
            self.unreadable += 1
            return True
        if record.revision >= REVISION:
            self._newest_from = min(self._newest_from, record.offset)
            return False
        if 0 <= record.offset < self._newest_from and record.revision >= FIRST_REVISION:
            self._by_offset += bytes(max(0, record.offset + 1 - len(self._by_offset)))
            self._by_offset[record.offset] = record.revision
        return True

    def at(self, offset: int) -> int | None:
        if offset >= self._newest_from:
            return REVISION
        if offset < len(self._by_offset):
            return self._by_offset[offset] or None
        return None
