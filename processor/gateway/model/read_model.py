"""Fills the model. Rows, totals and offsets are committed together, so a restart neither misses nor repeats any."""

import sqlite3
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Final

from msgspec import Struct, msgpack

from processor.engine.records import Decision, LevelAssigned, Notice
from processor.gateway.model.database import Database
from processor.gateway.model.notices import add_notice
from processor.gateway.model.packing import Entry
from processor.gateway.model.search import folded, label_digest, search_entry, searched_text
from processor.gateway.model.streams import StreamTotals
from processor.procedures.catalogue import Settings
from processor.procedures.rule import DISCOVERY
from processor.study.usual import is_near_miss

_ADD_LEVEL: Final = """
    INSERT INTO experiments (
        stream, experiment_id, number, started, level_partition, level_offset, id_length, searched, level
    )
    VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
    ON CONFLICT (stream, experiment_id) DO UPDATE
    SET number = ?3, started = ?4, level_partition = ?5, level_offset = ?6, id_length = ?7, searched = ?8, level = ?9
"""
_ADD_DECISION: Final = """
    INSERT INTO experiments (
        stream, experiment_id, number, ended, decision_partition, decision_offset, outcome, near_miss
    )
    VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)
    ON CONFLICT (stream, experiment_id) DO UPDATE
    SET number = ?3, ended = ?4, decision_partition = ?5, decision_offset = ?6, outcome = ?7, near_miss = ?8
"""
_ADD_PLAN: Final = """
    INSERT INTO plans VALUES (?1, ?2, ?3) ON CONFLICT (stream, experiment_id) DO UPDATE SET stored = ?3
"""
_NAMED: Final = "stream = ? AND experiment_id = ?"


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

    def add(
        self,
        entries: Sequence[Entry],
        settings: Mapping[str, Settings],
        progress: Progress,
        plans: Sequence[tuple[str, str, bytes]] = (),
    ) -> None:
        changed = _Changed(self.streams)
        for name, each in settings.items():
            changed[name].configure(each)
        with self.database.writing() as sql:
            self._add_levels(sql, entries, changed)
            for entry in entries:
                if isinstance(record := entry.record, Decision):
                    _add_decision(sql, record, entry, totals=changed[record.stream])
                elif isinstance(record, Notice):
                    add_notice(sql, record, entry)
            sql.executemany(_ADD_PLAN, plans)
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
                started = entry.time
                totals = changed[level.stream]
                totals.add_level(level, started)
                key = (level.stream, level.experiment_id)
                place = (entry.partition, entry.offset)
                text = searched_text(level)
                id_length = len(folded(level.experiment_id))
                sql.execute(_ADD_LEVEL, (*key, level.index, started, *place, id_length, text, entry.packed))
                row, ended = sql.execute(f"SELECT id, ended FROM experiments WHERE {_NAMED}", key).fetchone()
                if ended is not None:
                    totals.add_duration(ended - started)
                texts.append(search_entry(row, started=started, text=text))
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


def _add_decision(sql: sqlite3.Connection, decision: Decision, entry: Entry, totals: StreamTotals) -> None:
    key = (decision.stream, decision.experiment_id)
    place = (entry.partition, entry.offset)
    near_miss = is_near_miss(decision)
    totals.add_decision(decision, partition=entry.partition, offset=entry.offset)
    totals.near_misses += near_miss
    if start := sql.execute(f"SELECT started FROM experiments WHERE {_NAMED} AND started NOT NULL", key).fetchone():
        totals.add_duration(entry.time - start[0])
    sql.execute(_ADD_DECISION, (*key, decision.index, entry.time, *place, decision.outcome, near_miss))
    sql.execute("INSERT INTO decisions VALUES (?, ?, ?, ?, ?)", (*place, decision.stream, totals.decided, entry.packed))
    if decision.retest_of and decision.outcome == DISCOVERY:
        stands_now = f"UPDATE experiments SET near_miss = 0 WHERE {_NAMED} AND near_miss"
        totals.near_misses -= sql.execute(stands_now, (decision.stream, decision.retest_of)).rowcount
