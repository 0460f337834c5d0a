"""A partition's published records, merged into the order of the inputs that caused them."""

from collections.abc import Callable, Iterator, Mapping
from heapq import heappop, heappush, heappushpop, merge
from typing import Final

from processor.audit.report import Difference
from processor.cluster.admin import Cluster, Place
from processor.cluster.reading import read
from processor.engine.records import Decision, LevelAssigned, Notice, Record
from processor.engine.revisions import REVISION
from processor.errors import FdrstreamError
from processor.wire.payload import Malformed
from processor.wire.records import decode_record

# A forged record can name any input. Sorting within a window keeps it from hiding the true records behind it.
_WINDOW: Final = 256

Entry = tuple[int, int, int, int, Record]  # Input offset, seq, topic, own offset, record. The first four never tie.


class PublishedRecords:
    def __init__(self, cluster: Cluster, partition: int, note: Callable[[Difference], None]) -> None:
        self._connection, self._partition, self._note = cluster.connection, partition, note
        self._registry = cluster.connection.registry()
        self.disorder: Difference | None = None

    def entries(self, starts: Mapping[Place, int], ends: Mapping[Place, int]) -> Iterator[Entry]:
        return merge(*(self._topic(kind, starts, ends) for kind in range(3)))

    def _topic(self, kind: int, starts: Mapping[Place, int], ends: Mapping[Place, int]) -> Iterator[Entry]:
        topic, partition, wanted = (
            self._connection.topics.outputs[kind],
            self._partition,
            (LevelAssigned, Decision, Notice)[kind],
        )
        window: list[Entry] = []
        previous = (-1, 0)
        for message in read(self._connection, {(topic, partition): starts[topic, partition]}, ends):
            key, value = message.key(), message.value()
            if self._registry is None and value and value[0] == 0:
                raise FdrstreamError(f"{topic} has messages in a schema registry's framing; pass --schema-registry")
            try:
                record = decode_record(value, self._registry)
                if type(record) is not wanted or key != (record.stream and record.stream.encode()):
                    raise Malformed("it has the wrong type for its topic, or the wrong key for its stream")
            except Malformed as problem:
                stream, detail = (
                    key.decode(errors="replace") if key else None,
                    f"a message in {topic} is not the worker's",
                )
                self._note(
                    Difference(
                        "unreadable", detail, stream, None, partition, None, None, str(problem), message.offset()
                    )
                )
                continue
            if record.revision > REVISION:
                raise FdrstreamError(
                    f"{topic} was written by engine revision {record.revision}; upgrade fdrstream to audit it"
                )
            place = (record.offset, 0 if kind == 2 else record.seq)  # type: ignore[union-attr]
            if place < previous and self.disorder is None:
                names = (record.stream, record.experiment_id, partition, record.offset)
                self.disorder = Difference(
                    "out-of-order", f"a record in {topic} comes too late", *names, None, None, message.offset()
                )
            previous, entry = place, (*place, kind, message.offset(), record)
            if len(window) < _WINDOW:
                heappush(window, entry)
            else:
                yield heappushpop(window, entry)
        while window:
            yield heappop(window)
