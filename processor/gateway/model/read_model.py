"""Fills the model. Rows, totals and offsets are committed together, so a restart neither misses nor repeats any."""

import sqlite3
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Final, NamedTuple

from msgspec import Struct, msgpack

from processor.engine.records import Decision, LevelAssigned, Notice, Record
from processor.gateway.model.database import Database
from processor.gateway.model.search import folded, label_digest, searched_text
from processor.gateway.model.streams import StreamTotals
from processor.procedures.catalogue import Settings

NOTICES_KEPT: Final = 1000  # For each stream, so that one's notices never show in another's.

_ADD_LEVEL: Final = """
    INSERT INTO experiments (stream, experiment_id, number, started, id_length, searched, level)
    VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
    ON CONFLICT (stream, experiment_id) DO UPDATE
    SET number = ?3, started = ?4, id_length = ?5, searched = ?6, level = ?7
"""
_ADD_DECISION: Final = """
    INSERT INTO experiments (stream, experiment_id, outcome, decision_partition, decision_offset, number)
    VALUES (?1, ?2, ?3, ?4, ?5, ?6)
    ON CONFLICT (stream, experiment_id) DO UPDATE
    SET outcome = ?3, decision_partition = ?4, decision_offset = ?5, number = ?6
"""
_ADD_MARKS: Final = """
    INSERT INTO experiments (stream, experiment_id, held, waits) VALUES (?1, ?2, ?3, ?4)
    ON CONFLICT (stream, experiment_id) DO UPDATE SET held = ?3, waits = max(waits, ?4)
"""


class Entry(NamedTuple):
    """A record, with its own place in its topic and the time at which it was published."""

    record: Record
    packed: bytes
    partition: int
    offset: int
    published_at: int


class Progress(Struct, array_like=True):
    """`offsets` are the next to read, by topic. `processed` is the workers' position in each partition of the input."""

    source: str = ""  # Tells these topics from others of the same names.
    changelog_id: str | None = None
    offsets: dict[str, list[int]] = {}
    processed: dict[int, int] = {}
    records: int = 0
    unreadable: int = 0


class ReadModel:
    """One thread adds. Others may read `streams` and `progress`, whose values are replaced and never changed."""

    def __init__(self, folder: Path | None = None) -> None:
        self.database = Database(folder)
        sql = self.database.writer
        stored = sql.execute("SELECT packed FROM progress").fetchone()
        self.progress = msgpack.decode(stored[0], type=Progress) if stored else Progress()
        rows = sql.execute("SELECT name, packed FROM streams")
        self.streams = {name: msgpack.decode(packed, type=StreamTotals) for name, packed in rows}

    def empty(self) -> None:
        self.database.empty()
        self.streams = {}
        self.progress = Progress()

    def add(self, entries: Sequence[Entry], settings: Mapping[str, Settings], progress: Progress) -> None:
        changed = _Changed(self.streams)
        for name, each in settings.items():
            changed[name].configure(each)
        with self.database.writing() as sql:
            self._add_levels(sql, entries, changed)
            _add_decisions(sql, entries, changed)
            for entry in entries:
                if isinstance(entry.record, Notice):
                    _add_notice(sql, entry.record, entry.packed)
            packed = ((name, msgpack.encode(totals)) for name, totals in changed.items())
            sql.executemany("REPLACE INTO streams VALUES (?, ?)", packed)
            sql.execute("REPLACE INTO progress VALUES (1, ?)", (msgpack.encode(progress),))
        self.streams.update(changed)
        self.progress = progress

    def _add_levels(self, sql: sqlite3.Connection, entries: Sequence[Entry], changed: "_Changed") -> None:
        texts = []
        labels = []
        for entry in entries:
            if isinstance(level := entry.record, LevelAssigned):
                started = entry.published_at if level.time is None else level.time
                changed[level.stream].add_level(level, started)
                key = (level.stream, level.experiment_id)
                text = searched_text(level)
                sql.execute(_ADD_LEVEL, (*key, level.index, started, len(folded(key[1])), text, entry.packed))
                (row,) = sql.execute(
                    "SELECT id FROM experiments WHERE stream = ? AND experiment_id = ?", key
                ).fetchone()
                texts.append((row, text))
                labels += [(label_digest(*each), started, key[0], level.index, row) for each in level.labels.items()]
        sql.executemany("INSERT OR IGNORE INTO labels VALUES (?, ?, ?, ?, ?)", labels)
        if self.database.has_search:
            sql.executemany("INSERT INTO search (rowid, text) VALUES (?, ?)", sorted(texts))


class _Changed(dict[str, StreamTotals]):
    """Copies, so that a failed commit changes nothing."""

    def __init__(self, streams: Mapping[str, StreamTotals]) -> None:
        self._streams = streams

    def __missing__(self, name: str) -> StreamTotals:
        known = self._streams.get(name)
        return self.setdefault(name, known.copy() if known else StreamTotals.new(name))


def _add_decisions(sql: sqlite3.Connection, entries: Sequence[Entry], changed: _Changed) -> None:
    outcomes = []
    decisions = []
    for record, packed, partition, offset, _ in entries:
        if isinstance(record, Decision):
            totals = changed[record.stream]
            totals.add_decision(record, partition=partition, offset=offset)
            outcomes.append((record.stream, record.experiment_id, record.outcome, partition, offset, record.index))
            decisions.append((partition, offset, record.stream, totals.decided, packed))
    sql.executemany(_ADD_DECISION, outcomes)
    sql.executemany("INSERT INTO decisions VALUES (?, ?, ?, ?, ?)", decisions)


def _add_notice(sql: sqlite3.Connection, notice: Notice, packed: bytes) -> None:
    if notice.stream and notice.experiment_id and (notice.code == "held" or notice.held or notice.is_waiting):
        sql.execute(_ADD_MARKS, (notice.stream, notice.experiment_id, notice.code == "held", notice.is_waiting))
    if notice.code not in ("pending", "accepted"):
        stream = notice.stream or ""
        last = sql.execute("SELECT max(ordinal) FROM notices WHERE stream = ?", (stream,)).fetchone()[0] or 0
        sql.execute("INSERT INTO notices VALUES (NULL, ?, ?, ?)", (stream, last + 1, packed))
        sql.execute("DELETE FROM notices WHERE stream = ? AND ordinal <= ?", (stream, last + 1 - NOTICES_KEPT))
