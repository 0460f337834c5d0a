"""One partition's work: the place to read why nothing is lost or doubled."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from threading import Lock
from typing import Final, NamedTuple

from msgspec import structs

from processor.cluster.large_values import checksum_of
from processor.cluster.position import POSITION_KEY, SIGNAL_KEYS, Position, newer_state, parse_position
from processor.cluster.transaction import Output, PartitionWriter
from processor.common.errors import FdrstreamError, Unavailable
from processor.common.store import FORMAT_VERSION, NewerState
from processor.engine.core import Engine, Store, apply_changes, keys_after
from processor.engine.events import Event
from processor.worker import metrics
from processor.worker.batch import Batch, Fetched, find_fault
from processor.worker.context import TaskContext
from processor.worker.input_reader import InputReader, MustAsk
from processor.worker.logs import warn_of_forwards

# A batch grows until its work has taken this long, so that a backlog gives large but bounded transactions.
BATCH_SECONDS: Final = 0.5
# Only one thread can run Python anyway. Taking turns lets one partition commit while the next computes.
_computing: Final = Lock()
# Up to this many inputs do not wait for a turn, so that a live partition is not held up by another's backlog.
FEW_INPUTS: Final = 1000
# Inputs are read, decided and written this many at a time, which keeps each step's code and data in the cache.
SLICE: Final = 128


class Fetch(NamedTuple):
    """All committed records of a partition, from `start` up to the last one here."""

    start: int
    records: Sequence[Fetched]


class Task:
    """The work on one partition, as in Kafka Streams.

    `store` is its share of the Faust table, and holds committed state only.
    """

    writer: PartitionWriter

    def __init__(self, context: TaskContext, partition: int) -> None:
        self.context = context
        self.partition = partition
        self.store: Store = {}
        self.position: Position | None = None
        self.changelog_offset = -1  # The last changelog record that `store` includes.
        self.barrier = 0
        self.verified = False
        self.expected = 0  # Where the next fetch must begin.
        self.inbox: deque[Fetched] = deque()
        self.reader = InputReader(context, partition)
        self.blocked_by: str | None = None
        self.committing_since: float | None = None
        self._must_catch_up = False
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
            if not after < record.offset <= barrier or key in SIGNAL_KEYS or key is None:
                continue
            changed = True
            if value and value[0] > FORMAT_VERSION:
                raise newer_state(NewerState(value[0]), topic)
            if key == POSITION_KEY:
                self.position = parse_position(value, topic).taken_over_from(value[0]) if value else None
                self.reader.requests_from = record.offset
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
        self.inbox.extend(records)
        self.expected = records[-1].offset + 1

    def resume_at(self, offset: int) -> None:
        self.inbox.clear()
        self.reader.resume_at(self.position)
        self.blocked_by = None
        self.expected = offset
        self.verified = True

    def commit_batch(self, is_owner: Callable[[], bool]) -> None:
        """Process what waits, in one transaction. Any exception must end the process: the engine is then ahead."""
        if not self._can_read():
            return
        # 1. Run the engine. It reads the table and keeps its changes to itself.
        with _computing if len(self.inbox) > FEW_INPUTS else nullcontext():
            batch = Batch(self.context, self._engine, self.partition)
            try:
                self.blocked_by = self._fill(batch, is_owner)
                outputs, changes = batch.seal()
            except (FdrstreamError, MemoryError):
                raise
            except Exception:
                if not self._contain_fault(batch):
                    raise
                return
            if not batch.inputs:
                return
            store = self.store
            keys = keys_after(store, changes)
        position = self._position_after(batch.inputs[-1], outputs, keys=keys)
        # 2. Commit the outputs, the forwarded inputs, the changed keys and the new position, all or nothing.
        began = time.monotonic()
        self.committing_since = began
        changelog_offset = self.writer.commit(changes, position, outputs, forwards=batch.forwards)
        self.committing_since = None
        # 3. Only now change the table.
        apply_changes(store, changes)
        self.position = position
        self.changelog_offset = changelog_offset
        self.reader.requests_from = changelog_offset
        seconds = time.monotonic() - began
        metrics.count_commit(
            self.partition, events=len(batch.inputs), forwarded=len(batch.forwards), tally=batch.tally, seconds=seconds
        )
        warn_of_forwards(self.partition, batch.forwards)

    def _position_after(self, last: Fetched, outputs: list[Output], keys: int) -> Position:
        topics = self.context.topics.outputs
        before = self.position or Position(self.context.partitions, last_outputs=(None,) * len(topics))
        latest = {topic: value for topic, _, value in outputs}
        return structs.replace(
            before.after(last.offset, last.value, keys=keys),
            last_outputs=tuple(
                checksum_of(latest[topic]) if topic in latest else checksum
                for topic, checksum in zip(topics, before.last_outputs, strict=False)
            ),
            import_mark=self.reader.imports.end_batch(last.offset),
        )

    def _can_read(self) -> bool:
        try:
            _ = self.context.encode  # The first use registers the schemas.
            if self._must_catch_up:
                self.reader.catch_up(list(self.inbox))
        except Unavailable as outage:
            self.blocked_by = str(outage)
            return False
        self._must_catch_up = False
        return True

    def _fill(self, batch: Batch, is_owner: Callable[[], bool]) -> str | None:
        """Returns what blocks the next input. The deadline and a rebalance are heeded after each: any may be slow."""
        inbox = self.inbox
        now = time.monotonic
        deadline = now() + BATCH_SECONDS
        while inbox:
            events, obstacle = self._read_slice()
            for event in events:
                if not is_owner() or now() > deadline:
                    return None
                batch.handle(inbox.popleft(), event)
            batch.encode()
            if obstacle:
                self._must_catch_up = True
                return None if isinstance(obstacle, MustAsk) else str(obstacle)
        return None

    def _first_slice(self) -> list[Fetched]:
        """By index, because the event loop appends meanwhile, which an iterator would not survive."""
        inbox = self.inbox
        return [inbox[place] for place in range(min(SLICE, len(inbox)))]

    def _read_slice(self) -> tuple[list[Event], Unavailable | None]:
        """The first inputs as events, up to one that must wait, and why it must."""
        events = []
        read = self.reader.read
        try:
            for fetched in self._first_slice():
                events.append(read(fetched))
        except Unavailable as obstacle:
            return events, obstacle
        return events, None

    def _contain_fault(self, batch: Batch) -> bool:
        """Undo the batch, and have the next one stop before the input that raised. False if none does so again."""
        self._engine = Engine(self.store)
        suspects = [*batch.inputs, *self._first_slice()]
        self.inbox.extendleft(reversed(batch.inputs))
        fault = find_fault(self.context, self.store, self.partition, inputs=suspects, read=self.reader.read)
        if fault:
            self.reader.stop_at(fault)
        return fault is not None
