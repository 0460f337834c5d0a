"""Adds to a backup what the workers have answered since its last run. It only reads Kafka."""

import gzip
import sqlite3
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Final, NamedTuple

from msgspec import json, structs

from processor.audit.importing import max_input_bytes_of, output_format_of
from processor.backup.manifest import (
    MANIFEST,
    BackupFile,
    Manifest,
    describe_file,
    read_whole_backup,
    write_manifest,
)
from processor.backup.reader_groups import group_positions
from processor.cluster.admin import Cluster
from processor.cluster.input_log import InputLog, Since
from processor.cluster.kafka_errors import NotAllowed
from processor.cluster.offsets import Offsets, TopicAndPartition, partitions_of
from processor.cluster.output_reader import OutputReader
from processor.cluster.position import REBUILD
from processor.cluster.reading import read
from processor.cluster.topics import short_name_of
from processor.cluster.updates_access import readable_outputs
from processor.common.durable_files import replacing
from processor.common.errors import FdrstreamError
from processor.common.folder_lock import holding
from processor.common.revisions import REVISION
from processor.wire.export import export_input

_OWN_FILES: Final = ("lock", "lost+found", MANIFEST)
_SUFFIX: Final = ".jsonl.gz"
_NEW_FOLDER: Final = "keep this backup as it is, and choose a new folder"


class BackupRun(NamedTuple):
    manifest: Manifest
    new_events: int
    waiting: int  # About so many inputs are not answered yet, and so not in the backup.


def take_backup(cluster: Cluster, folder: Path) -> BackupRun:
    """A run that fails or is killed leaves the backup as it was."""
    partitions = cluster.wait_for(cluster.topics.events, *cluster.topics.answers, cluster.topics.changelog)
    _check_is_ours(folder)
    try:
        with holding(folder, if_taken=f"another backup is writing to {folder}"):
            return _Run(cluster, folder, partitions).add()
    except (OSError, sqlite3.Error) as error:
        raise FdrstreamError(f"cannot write to {folder}: {getattr(error, 'strerror', None) or error}") from None


def _check_is_ours(folder: Path) -> None:
    if not folder.is_dir() or (folder / MANIFEST).exists():
        return
    for path in folder.iterdir():
        name = path.name.removesuffix(".unfinished")
        if name not in _OWN_FILES and not (name.endswith(_SUFFIX) and name.startswith("000001-")):
            raise FdrstreamError(f"{folder} holds {path.name}, and no {MANIFEST}; choose an empty folder")


class _Run:
    def __init__(self, cluster: Cluster, folder: Path, partitions: int) -> None:
        topics = cluster.topics
        self._cluster = cluster
        self._folder = folder
        source_id = cluster.topic_ids()[topics.events]
        self._before = Manifest(source=topics.events, source_id=source_id, partitions=partitions, revision=REVISION)
        if (folder / MANIFEST).exists():
            self._before = read_whole_backup(folder)
        if self._before.source_id != source_id:
            other = f"{folder} is the backup of another {self._before.source}, or of one that was since made again"
            raise FdrstreamError(f"{other}; {_NEW_FOLDER}")
        self._offsets = {
            (topics.named(name), number): offset
            for name, by_partition in self._before.offsets.items()
            for number, offset in by_partition.items()
        }
        # In this order, no reader is past what the backup holds, and the output has all that the input caused.
        self._taken_at = int(1000 * time.time())
        self._groups = group_positions(cluster)
        self._log = InputLog(cluster, partitions, stream=None, since=Since(dict(self._offsets), self._before.revisions))
        self._inputs = partitions_of([topics.events], range(partitions))
        readable = readable_outputs(topics, cluster.access_to(topics.updates))
        self._outputs = partitions_of(readable, range(self._log.partitions))

    def add(self) -> BackupRun:
        cluster = self._cluster
        before = self._before
        output_ends = cluster.settled_ends(self._outputs)
        input_ends = cluster.ends(self._inputs)
        self._check_the_source(output_ends)
        number = len(before.events) + 1
        events = records = None
        if any(self._log.processed[place[1]] > self._offsets.get(place, 0) for place in self._inputs):
            lines = (export_input(*each, names_revision=True) for each in self._log.answered())
            events = self._write(f"{number:06}-events{_SUFFIX}", lines)
            records = self._write(f"{number:06}-records{_SUFFIX}", self._record_lines(output_ends, input_ends))
            self._offsets |= {place: self._log.processed[place[1]] for place in self._inputs}
        offsets: dict[str, dict[int, int]] = {}
        for (topic, partition), offset in self._offsets.items():
            offsets.setdefault(short_name_of(topic), {})[partition] = offset
        manifest = structs.replace(
            before,
            partitions=self._log.partitions,
            taken_at=self._taken_at,
            output_format=output_format_of(cluster, self._outputs),
            max_input_bytes=self._max_input_bytes(),
            events=[*before.events, *filter(None, [events])],
            records=[*before.records, *filter(None, [records])],
            offsets=offsets,
            revisions=self._log.revisions,
            groups=before.groups | self._groups,  # One that Kafka has forgotten keeps its last position.
            namespace=cluster.connection.namespace,
            revision=REVISION,
        )
        write_manifest(self._folder, manifest)
        waiting = sum(input_ends[place] - self._log.processed[place[1]] for place in self._inputs)
        return BackupRun(manifest, new_events=events.lines if events else 0, waiting=waiting)

    def _check_the_source(self, output_ends: Offsets) -> None:
        topics = self._cluster.topics
        if self._log.has_lost_its_state and any(output_ends.values()):
            raise FdrstreamError(f"{topics.changelog} does not say how far the workers are; {REBUILD}")
        for place, beginning in self._log.beginnings.items():
            done = self._offsets.get(place, 0)
            where = f"{topics.events} partition {place[1]}"
            if beginning > done:
                raise FdrstreamError(
                    f"input was deleted from {where} before it was backed up, up to offset {beginning}"
                )
            if self._log.processed[place[1]] < done:
                raise FdrstreamError(f"the backup has more of {where} than the workers have answered; {_NEW_FOLDER}")

    def _max_input_bytes(self) -> int | None:
        try:
            return max(max_input_bytes_of(self._cluster) or 0, self._before.max_input_bytes or 0) or None
        except NotAllowed:
            return self._before.max_input_bytes

    def _record_lines(self, ends: Offsets, input_ends: Offsets) -> Iterator[bytes]:
        """Those for the backup's input. Each partition's offset moves up to its first record for later input."""
        cluster = self._cluster
        reader = OutputReader(cluster.connection)
        starts = {
            place: max(at, self._offsets.get(place, 0)) for place, at in cluster.beginnings(self._outputs).items()
        }
        later: dict[TopicAndPartition, int] = {}
        for message in read(cluster.connection, starts=starts, ends=ends):
            partition = message.partition()
            place = (message.topic(), partition)
            if place in later or not (record := reader.record_in(message)):
                continue
            if record.offset < self._log.processed[partition]:
                yield json.encode((partition, message.offset(), record))
            elif record.offset < input_ends[cluster.topics.events, partition]:
                later[place] = message.offset()
        self._offsets |= {place: later.get(place, max(end, starts[place])) for place, end in ends.items()}

    def _write(self, name: str, lines: Iterable[bytes]) -> BackupFile:
        count = 0
        with replacing(self._folder / name) as file, gzip.open(file, "wb", compresslevel=4) as packed:
            for line in lines:
                packed.write(line + b"\n")
                count += 1
        return describe_file(self._folder / name, lines=count)
