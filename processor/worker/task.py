"""One partition's work: the place to read why nothing is lost or doubled."""

import time
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from threading import Lock
from typing import Final, NamedTuple, Protocol

from processor.cluster.partitioner import partition_for
from processor.cluster.position import BARRIER_KEY, POSITION_KEY, Position, newer_state, parse_position
from processor.cluster.revisions import Header, requested_revision
from processor.cluster.transaction import Forward, Output, Writer
from processor.engine.core import Engine, Store, apply_changes
from processor.engine.events import Event
from processor.engine.records import Decision, LevelAssigned, Notice, Record
from processor.engine.revisions import REVISION
from processor.errors import Unavailable
from processor.store import FORMAT_VERSION, NewerState
from processor.wire.events import decode_event
from processor.wire.records import RECORD_TYPES, Encoder, avro_encoder, to_json
from processor.worker import metrics
from processor.worker.protocol import WorkerOptions

# A batch grows until its work has taken this long, so that a backlog gives large but bounded transactions.
BATCH_SECONDS: Final = 0.5
_CHUNK: Final = 500
# Only one thread can run Python anyway. Taking turns lets one partition commit while the next computes.
_computing: Final = Lock()


class Fetched(Protocol):
    offset: int
    key: bytes | None
    value: bytes | None
    headers: Sequence[Header]


class Fetch(NamedTuple):
    """All committed records of a partition, from `start` up to the last one here."""

    start: int
    records: Sequence[Fetched]


class TaskContext:
    """What a process's tasks share."""

    def __init__(self, options: WorkerOptions, partitions: int) -> None:
        self.options = options
        self.partitions = partitions
        self.topics = options.connection.topics
        self.registry = options.connection.registry()
        self.topic_of = dict(zip((LevelAssigned, Decision, Notice), self.topics.outputs, strict=True))

    @cached_property
    def encode(self) -> Encoder:
        if self.options.output_format == "json":
            return to_json
        if registry := self.registry:
            topics = {kind: self.topic_of[record_type] for record_type, kind in RECORD_TYPES.items()}
            return avro_encoder(prefix_of=lambda schema: registry.prefix(topics[schema.type], schema))
        return avro_encoder()


class Task:
    """The work on one partition, as in Kafka Streams.

    `store` is its share of the Faust table, and holds committed state only.
    """

    writer: Writer

    def __init__(self, context: TaskContext, partition: int) -> None:
        self.context = context
        self.partition = partition
        self.store: Store = {}
        self.position: Position | None = None
        self.changelog_offset = -1  # The last changelog record that `store` includes.
        self.barrier = 0
        self.verified = False
        self.expected = 0  # Where the next fetch must begin.
        self.inbox: deque[Sequence[Fetched]] = deque()
        self.blocked_by: str | None = None
        self._engine = Engine(self.store)

    @property
    def committed(self) -> int:
        return self.position.offset if self.position else 0

    @property
    def recovered(self) -> bool:
        return self.changelog_offset >= self.barrier

    def restore(self, records: Sequence[Fetched]) -> None:
        """Apply changelog records, up to the barrier."""
        store = self.store
        after = self.changelog_offset
        barrier = self.barrier
        topic = self.context.topics.changelog
        changed = False
        for record in records:
            key = record.key
            value = record.value
            if not after < record.offset <= barrier or key == BARRIER_KEY or key is None:
                continue
            changed = True
            if value and value[0] > FORMAT_VERSION:
                raise newer_state(NewerState(value[0]), topic)
            if key == POSITION_KEY:
                self.position = parse_position(value, topic) if value else None
            elif value:
                store[key] = value
            else:
                store.pop(key, None)
        self.changelog_offset = max(after, min(barrier, records[-1].offset))
        metrics.RECOVERED.inc(len(records))
        if changed:
            self._engine = Engine(store)

    def accept(self, fetch: Fetch) -> None:
        """Queue the part of a fetch that continues the input. After a gap, the watchdog has the rest fetched again."""
        if fetch.start > self.expected or fetch.records[-1].offset < self.expected:
            return
        records = fetch.records
        if fetch.start < self.expected:
            records = [record for record in records if record.offset >= self.expected]
        self.inbox.extend(records[first : first + _CHUNK] for first in range(0, len(records), _CHUNK))
        self.expected = records[-1].offset + 1

    def commit_batch(self) -> None:
        """Process what waits, in one transaction. Any exception must end the process: the engine is then ahead."""
        records: list[Record] = []
        forwards: list[Forward] = []
        count = 0
        last = None
        if self.blocked_by and not self._decode(self.inbox[0]):  # Waits for the registry without holding others up.
            return
        # 1. Run the engine. It reads the table and keeps its changes to itself.
        with _computing:
            deadline = time.monotonic() + BATCH_SECONDS
            while self.inbox and time.monotonic() < deadline and (events := self._decode(self.inbox[0])):
                chunk = self.inbox.popleft()
                self._handle(chunk, events, records, forwards=forwards)
                count += len(chunk)
                last = chunk[-1]
            if last is None:
                return
            encode = self.context.encode
            topic_of = self.context.topic_of
            store = self.store
            outputs: list[Output] = [
                (topic_of[type(record)], record.stream.encode() if record.stream else None, encode(record))
                for record in records
            ]
            changes = self._engine.take_changes()
            keys = len(store) + sum((value is not None) - (key in store) for key, value in changes.items())
        position = Position.after(last.offset, last.value, partitions=self.context.partitions, keys=keys)
        # 2. Commit the outputs, the forwarded inputs, the changed keys and the new position, all or nothing.
        began = time.monotonic()
        changelog_offset = self.writer.commit(changes, position, outputs, forwards=forwards)
        # 3. Only now change the table.
        apply_changes(store, changes)
        self.position = position
        self.changelog_offset = changelog_offset
        metrics.count_commit(count, forwarded=len(forwards), records=records, seconds=time.monotonic() - began)

    def _decode(self, chunk: Sequence[Fetched]) -> list[Event]:
        """Nothing in a registry outage: calling the input malformed would be contradicted by a replay."""
        try:
            _ = self.context.encode
            registry = self.context.registry
            events = [
                decode_event(record.value, registry, requested_revision(record.headers) if record.headers else REVISION)
                for record in chunk
            ]
        except Unavailable as outage:
            self.blocked_by = str(outage)
            return []
        self.blocked_by = None
        return events

    def _handle(
        self, chunk: Sequence[Fetched], events: list[Event], records: list[Record], forwards: list[Forward]
    ) -> None:
        handle = self._engine.handle
        partition = self.partition
        partitions = self.context.partitions
        for record, event in zip(chunk, events, strict=True):
            if event.stream is None or (home := partition_for(event.stream, partitions)) == partition:
                records += handle(event, data=record.value or b"", partition=partition, offset=record.offset)
            else:
                forward = Forward(
                    offset=record.offset,
                    target=home,
                    key=event.stream.encode(),
                    value=record.value or b"",
                    revision=event.revision,
                )
                forwards.append(forward)
