"""Fills the model. Rows, totals and offsets are committed together, so a restart neither misses nor repeats any."""

import sqlite3
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Final

from msgspec import DecodeError, Struct, msgpack, structs

from processor.common.errors import FdrstreamError
from processor.engine.records import Correction, Decision, LevelAssigned, Notice, Progress
from processor.gateway.model import deferred_indexes
from processor.gateway.model.database import Damaged, Database, is_damage
from processor.gateway.model.experiment_rows import add_to_rows
from processor.gateway.model.look_queries import add_update, forget_looks, key_of_update
from processor.gateway.model.migration import migrate
from processor.gateway.model.notice_queries import add_notice, order_notices_by_time
from processor.gateway.model.packing import Entry
from processor.gateway.model.search import index_texts_and_labels
from processor.gateway.model.stream_totals import LastRecord, StreamTotals
from processor.gateway.model.summaries import mark_for_summaries, summarise_some
from processor.gateway.model.worker_rows import StoredRow
from processor.procedures.catalogue import Settings
from processor.procedures.rule import DISCOVERY

_ADD_PLAN: Final = """
    INSERT INTO plans VALUES (?1, ?2, ?3) ON CONFLICT (stream, experiment_id) DO UPDATE SET stored = ?3
"""


class UnreadRecord(Struct, array_like=True, frozen=True):
    """A stream's first message in one topic that may be a worker's record, and that could not be read."""

    topic: str  # Its short name.
    stream: str
    partition: int
    offset: int


class ModelProgress(Struct, array_like=True):
    """`offsets` are the next to read, by topic. `processed` is the workers' position in each partition of the input."""

    source: str = ""  # Tells these topics from others of the same names.
    changelog_id: str | None = None
    offsets: dict[str, list[int]] = {}
    processed: dict[int, int] = {}
    records: int = 0
    unreadable: int = 0
    updates_id: str | None = None
    unread: tuple[UnreadRecord, ...] = ()
    tells_strays_apart: bool = False  # Release 0.2 counted a record that it could not read like any stray.

    @property
    def may_lack_records(self) -> bool:
        return bool(self.unread or (self.unreadable and not self.tells_strays_apart))


class ReadModel:
    """One thread adds. Others may read `streams` and `progress`, whose values are replaced and never changed.

    `is_summarised` is set while no ended test waits for `summarise`. `lift_changes` counts up for each metric.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.database = Database(folder)
        self.progress = ModelProgress()
        self.streams: dict[str, StreamTotals] = {}
        self.has_indexes = True
        self.is_summarised = threading.Event()
        self.lift_changes: Counter[str] = Counter()
        try:
            self._load()
        except (sqlite3.Error, DecodeError, Damaged) as error:
            if not (is_damage(error) or isinstance(error, Damaged)):
                self.database.close()
                raise FdrstreamError(f"cannot open the read model: {self.database.cause_of(error)}") from None
            self.database.damage = str(error)

    def _load(self) -> None:
        migrate(self.database)
        sql = self.database.writer
        self.has_indexes = not deferred_indexes.are_deferred(sql)
        stored = sql.execute("SELECT packed FROM progress").fetchone()
        self.progress = msgpack.decode(stored[0], type=ModelProgress) if stored else ModelProgress()
        rows = sql.execute("SELECT name, packed FROM streams")
        self.streams = {name: msgpack.decode(packed, type=StreamTotals) for name, packed in rows}

    def empty(self) -> None:
        self.streams = {}
        self.progress = ModelProgress()
        if self.database.damage:
            self.database.replace()
            self.has_indexes = True
        else:
            self.build_indexes()
            self.database.empty()

    def defer_indexes(self) -> None:
        """For an empty model. Until `build_indexes`, adding is quicker, and most queries fail."""
        self.database.checkpoint_rarely(is_rare=True)
        if self.has_indexes:
            with self.database.writing() as sql:
                deferred_indexes.defer(sql)
            self.has_indexes = False

    def build_indexes(self) -> None:
        def build(sql: sqlite3.Connection) -> None:
            deferred_indexes.build(sql, has_search=self.database.has_search)
            order_notices_by_time(sql)

        if not self.has_indexes:
            self.database.sort_on_disk(build)
            self.database.checkpoint_rarely(is_rare=False)
            self.has_indexes = True

    def forget_updates(self, progress: ModelProgress) -> None:
        """Advice that can no longer be kept up to date would mislead."""
        changed = {
            name: structs.replace(each, last_update=None) for name, each in self.streams.items() if each.last_update
        }
        with self.database.writing() as sql:
            if changed:
                forget_looks(sql)
            _write_totals(sql, changed, progress)
        self.streams.update(changed)
        self.progress = progress

    def add(
        self,
        entries: Sequence[Entry],
        settings: Mapping[str, Settings],
        progress: ModelProgress,
        plans: Sequence[StoredRow] = (),
    ) -> None:
        # First, so that no feed sees what follows an unread record without seeing that.
        self.progress = structs.replace(self.progress, unread=progress.unread)
        changed = _Changed(self.streams)
        for name, each in settings.items():
            changed[name].configure(each)
        for entry in entries:
            if isinstance(record := entry.record, LevelAssigned):
                changed[record.stream].add_level(record, started=entry.time)
        with self.database.writing() as sql:
            added = add_to_rows(sql, entries, totals=changed)
            if self.has_indexes:
                index_texts_and_labels(sql, added.started, has_search=self.database.has_search)
            else:
                deferred_indexes.keep_labels(sql, added.started)
            if added.needs_summary or plans:
                self.is_summarised.clear()
            _add_decisions(sql, [each for each in entries if each.record.topic == Decision.topic], totals=changed)
            for entry in entries:
                if entry.record.topic in (Notice.topic, Progress.topic):
                    _add_notice_or_update(sql, entry, totals=changed)
            _add_worker_rows(sql, plans)
            if self.has_indexes:  # Until then no summary is made, so none is out of date.
                mark_for_summaries(sql, (row for row in plans if row.has_plan))
            _write_totals(sql, changed, progress)
        self.streams.update(changed)
        self.progress = progress

    def summarise(self) -> None:
        """Does a short part of what is to be done."""
        if not self.is_summarised.is_set():
            with self.database.writing() as sql:
                done = summarise_some(sql)
            self.lift_changes.update(done.changed_metrics)
            if done.is_complete:
                self.is_summarised.set()


class _Changed(dict[str, StreamTotals]):
    """Copies, so that a failed commit changes nothing."""

    def __init__(self, streams: Mapping[str, StreamTotals]) -> None:
        self._streams = streams

    def __missing__(self, name: str) -> StreamTotals:
        known = self._streams.get(name)
        return self.setdefault(name, known.copy() if known else StreamTotals.new(name))


def _add_worker_rows(sql: sqlite3.Connection, rows: Sequence[StoredRow]) -> None:
    sql.executemany(_ADD_PLAN, (row for row in rows if row.has_plan))
    named = ((row, actors) for row in rows if (actors := row.actors()))
    sql.executemany(
        "REPLACE INTO actors VALUES (?, ?, ?, ?)",
        ((row.stream, row.experiment_id, actors.started_by, actors.finished_by) for row, actors in named),
    )


def _write_totals(sql: sqlite3.Connection, changed: Mapping[str, StreamTotals], progress: ModelProgress) -> None:
    packed = ((name, msgpack.encode(totals)) for name, totals in changed.items())
    sql.executemany("REPLACE INTO streams VALUES (?, ?)", packed)
    sql.execute("REPLACE INTO progress VALUES (1, ?)", (msgpack.encode(progress),))


def _add_decisions(sql: sqlite3.Connection, entries: Sequence[Entry], totals: Mapping[str, StreamTotals]) -> None:
    rows = []
    for entry in entries:
        decision = entry.record
        assert isinstance(decision, Decision)
        own = totals[decision.stream]
        own.add_decision(decision, partition=entry.partition, offset=entry.offset)
        if entry.is_beyond_0_2 and own.first_beyond_0_2 is None:
            own.first_beyond_0_2 = entry.offset
        rows.append((entry.partition, entry.offset, decision.stream, own.decided, entry.packed))
        if decision.retest_of and decision.outcome == DISCOVERY:
            no_longer = "UPDATE experiments SET near_miss = 0 WHERE stream = ? AND experiment_id = ? AND near_miss"
            own.near_misses -= sql.execute(no_longer, (decision.stream, decision.retest_of)).rowcount
    sql.executemany("INSERT INTO decisions VALUES (?, ?, ?, ?, ?)", rows)


def _add_notice_or_update(sql: sqlite3.Connection, entry: Entry, totals: Mapping[str, StreamTotals]) -> None:
    record = entry.record
    if isinstance(record, Notice):
        add_notice(sql, record, entry)
        if record.stream and record.experiment_id is None and not record.is_refusal:
            totals[record.stream].add_notice(record)
    elif isinstance(record, Progress | Correction) and add_update(sql, record, entry):
        totals[record.stream].last_update = LastRecord(entry.partition, entry.offset, key=key_of_update(record))
