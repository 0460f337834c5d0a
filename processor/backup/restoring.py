"""A backup as the source of an import."""

import gzip
from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Final

from msgspec import json

from processor.audit.accepted import Accepted
from processor.audit.importing import ImportedInput
from processor.backup.manifest import BackupFile, read_whole_backup
from processor.backup.reader_groups import CARRIED_TOPICS, place_group, translated
from processor.cluster.admin import Cluster
from processor.cluster.offsets import TopicAndPartition, partitions_of
from processor.cluster.reading import read_all
from processor.cluster.topics import Topics
from processor.common.errors import FdrstreamError
from processor.engine.records import Record
from processor.wire.export import import_input
from processor.wire.headers import headers_for, import_header

_decode_record: Final = json.Decoder(tuple[int, int, Record]).decode


class RestoredBackup:
    """Creating one checks every file. `accepted` names strays by their place in the source, under `topics`."""

    is_exact = False
    if_target_is_taken = "restore into an empty cluster, or choose a new --namespace"

    def __init__(self, folder: Path, accepted: Accepted, topics: Topics) -> None:
        self._folder = folder
        self._accepted = accepted
        self._topics = topics
        self.manifest = read_whole_backup(folder)
        self.mark = import_header(self.manifest.source_id.encode())
        self.expected_inputs = sum(each.lines for each in self.manifest.events)
        self.max_input_bytes = self.manifest.max_input_bytes

    def _lines(self, files: list[BackupFile]) -> Iterator[bytes]:
        for each in files:
            with gzip.open(self._folder / each.name) as file:
                yield from (line.rstrip(b"\n") for line in file)

    def inputs(self) -> Iterator[ImportedInput]:
        for event, data in map(import_input, self._lines(self.manifest.events)):
            yield ImportedInput(stream=event.stream, data=data, headers=headers_for(event))

    def _placed_records(self) -> Iterator[tuple[int, int, Record]]:
        for partition, offset, record in map(_decode_record, self._lines(self.manifest.records)):
            if (self._topics.named(record.topic), partition, offset) not in self._accepted.strays:
                yield partition, offset, record

    def records(self) -> Iterator[Record]:
        return (record for _, _, record in self._placed_records())

    def restore_groups(self, target: Cluster) -> Iterator[tuple[str, str | None]]:
        """Each group's name in the target, and what kept its position from being set, if anything."""
        if not self.manifest.groups:
            return
        before: defaultdict[TopicAndPartition, array[int]] = defaultdict(lambda: array("q"))
        for partition, offset, record in self._placed_records():
            before[record.topic, partition].append(offset)
        after: defaultdict[TopicAndPartition, array[int]] = defaultdict(lambda: array("q"))
        for name in CARRIED_TOPICS:
            for message in read_all(
                target, partitions_of([target.topics.named(name)], range(self.manifest.partitions))
            ):
                after[name, message.partition()].append(message.offset())
        prefix = f"{self.manifest.namespace}." if self.manifest.namespace else ""
        for group, position in self.manifest.groups.items():
            name = target.connection.named(group.removeprefix(prefix)) if group.startswith(prefix) else group
            try:
                place_group(target, name, translated(position, before, after))
            except FdrstreamError as error:
                yield name, str(error)
            else:
                yield name, None
