"""A file's events through an engine, each with the place that `publish` would give it on new topics."""

from collections import defaultdict

from processor.engine.core import Engine
from processor.engine.events import Event
from processor.engine.records import NOTICE_INPUT_BYTES, LevelAssigned, Notice, Record
from processor.wire.event_codec import encode_event
from processor.wire.partitioner import partition_for


class OfflineRun:
    """`tests` counts each stream's levels. Without `gives_levels` that is all, which saves much memory."""

    def __init__(self, partitions: int, gives_levels: bool = False) -> None:
        self.tests: defaultdict[str, int] = defaultdict(int)
        self._gives_levels = gives_levels
        self._engine = Engine()
        self._partitions = partitions
        self._offsets = [0] * partitions

    def handle(self, event: Event, data: bytes | None = None) -> list[Record]:
        """An event with no `data` is encoded only if a notice quotes it."""
        partition = partition_for(event.stream, self._partitions)
        offset = self._offsets[partition]
        self._offsets[partition] = offset + 1
        records = []
        for record in self._engine.handle(event, data or b"", partition, offset):
            if type(record) is LevelAssigned:
                self.tests[record.stream] += 1
                if not self._gives_levels:
                    continue
            elif type(record) is Notice and data is None:
                encoded = encode_event(event)
                record.input = encoded[:NOTICE_INPUT_BYTES]
                record.input_size = len(encoded)
            records.append(record)
        return records
