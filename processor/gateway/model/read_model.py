"""Fills the model. Rows, totals and offsets are committed together, so a restart neither misses nor repeats any."""

import sqlite3
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Final

from msgspec import DecodeError, Struct, msgpack, structs

from processor.common.errors import FdrstreamError
from processor.engine.records import Correction, Decision, LevelAssigned, Notice, Progress
from processor.gateway.model.database import Damaged, Database, is_damage
from processor.gateway.model.look_queries import add_update, forget_looks, key_of_update
from processor.gateway.model.migration import migrate
from processor.gateway.model.notice_queries import add_notice
from processor.gateway.model.packing import Entry, pack_corrections, pack_looks
from processor.gateway.model.search import folded, label_digest, search_entry, searched_text
from processor.gateway.model.states import find_row
from processor.gateway.model.stream_totals import LastRecord, StreamTotals
from processor.gateway.model.worker_rows import StoredRow
from processor.outcomes.experiment_state import ExperimentState, standing_advice
from processor.outcomes.readings import concern_in
from processor.outcomes.usual_test import is_near_miss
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
    """One thread adds. Others may read `streams` and `progress`, whose values are replaced and never changed."""

    def __init__(self, folder: Path | None = None) -> None:
        self.database = Database(folder)
        self.progress = ModelProgress()
        self.streams: dict[str, StreamTotals] = {}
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
        stored = sql.execute("SELECT packed FROM progress").fetchone()
        self.progress = msgpack.decode(stored[0], type=ModelProgress) if stored else ModelProgress()
        rows = sql.execute("SELECT name, packed FROM streams")
        self.streams = {name: msgpack.decode(packed, type=StreamTotals) for name, packed in rows}

    def empty(self) -> None:
        self.streams = {}
        self.progress = ModelProgress()
        if self.database.damage:
            self.database.replace()
        else:
            self.database.empty()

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
        with self.database.writing() as sql:
            self._add_experiments(sql, entries, changed)
            for entry in entries:
                if isinstance(record := entry.record, LevelAssigned):
                    changed[record.stream].add_level(record, started=entry.time)
                elif isinstance(record, Decision):
                    _add_decision(sql, record, entry, totals=changed[record.stream])
                elif isinstance(record, Notice):
                    add_notice(sql, record, entry)
                elif add_update(sql, record, entry):
                    key = key_of_update(record)
                    changed[record.stream].last_update = LastRecord(entry.partition, entry.offset, key=key)
            _add_worker_rows(sql, plans)
            _write_totals(sql, changed, progress)
        self.streams.update(changed)
        self.progress = progress

    def _add_experiments(self, sql: sqlite3.Connection, entries: Sequence[Entry], changed: "_Changed") -> None:
        """Each experiment's row is read once, takes its new records, and is written once."""
        by_experiment: defaultdict[tuple[str, str], list[Entry]] = defaultdict(list)
        for entry in entries:
            if entry.record.stream and entry.record.experiment_id:
                by_experiment[entry.record.stream, entry.record.experiment_id].append(entry)
        texts = []
        labels = []
        for (stream, experiment_id), own in by_experiment.items():
            row_id, state = find_row(sql, stream, experiment_id)
            had_level = state.level is not None
            had_both = had_level and state.decision is not None
            columns: dict[str, object] = {}
            counted = state.decision
            corrections_before = len(state.corrections)
            for entry in own:
                state.take(entry.record, published_at=entry.published_at)
                columns |= _columns_from(entry, state)
            if state.corrections:
                for correction in state.corrections[corrections_before:]:
                    changed[stream].add_correction(correction.record)
                if state.is_overruled and state.decision is not counted:
                    columns |= _count_again(sql, row_id, state, counted=counted, totals=changed[stream])
            if row_id is None and not state.is_known:
                continue
            row_id = _write(sql, row_id, state, columns)
            if state.started_at is not None and state.ended_at is not None and not had_both:
                changed[stream].add_duration(state.ended_at - state.started_at)
            if (level := state.level) and (started := state.started_at) is not None and not had_level:
                texts.append(search_entry(row_id, started=started, text=str(columns["searched"])))
                labels += [(label_digest(*each), started, stream, level.index, row_id) for each in level.labels.items()]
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


def _add_worker_rows(sql: sqlite3.Connection, rows: Sequence[StoredRow]) -> None:
    sql.executemany(_ADD_PLAN, (row for row in rows if row.has_plan))
    named = ((row, actors) for row in rows if (actors := row.actors()))
    sql.executemany(
        "REPLACE INTO actors VALUES (?, ?, ?, ?)",
        ((row.stream, row.experiment_id, actors.started_by, actors.finished_by) for row, actors in named),
    )


def _count_again(
    sql: sqlite3.Connection, row_id: int | None, state: ExperimentState, counted: Decision | None, totals: StreamTotals
) -> dict[str, object]:
    """Puts the verdict that stands in place of the `counted` one, or else of the decision that this batch adds."""
    assert state.decision and state.first_decision
    if counted:  # A retest may have taken it off the near misses.
        (was_near_miss,) = sql.execute("SELECT near_miss FROM experiments WHERE id = ?", (row_id,)).fetchone()
    else:
        was_near_miss = is_near_miss(state.first_decision)
    totals.count_verdict(counted or state.first_decision, change=-1)
    totals.count_verdict(state.decision, change=1)
    totals.near_misses += is_near_miss(state.decision) - was_near_miss
    return _verdict_columns(state.decision)


def _verdict_columns(decision: Decision) -> dict[str, object]:
    return {"outcome": decision.outcome, "near_miss": is_near_miss(decision), "has_winner": decision.winner is not None}


def _write_totals(sql: sqlite3.Connection, changed: Mapping[str, StreamTotals], progress: ModelProgress) -> None:
    packed = ((name, msgpack.encode(totals)) for name, totals in changed.items())
    sql.executemany("REPLACE INTO streams VALUES (?, ?)", packed)
    sql.execute("REPLACE INTO progress VALUES (1, ?)", (msgpack.encode(progress),))


def _columns_from(entry: Entry, state: ExperimentState) -> dict[str, object]:
    """What a record changes in the row, once the state has taken it."""
    record = entry.record
    if isinstance(record, LevelAssigned):
        return {
            "number": record.index,
            "started": entry.time,
            "level_partition": entry.partition,
            "level_offset": entry.offset,
            "id_length": len(folded(record.experiment_id)),
            "searched": searched_text(record),
            "level": entry.packed,
        }
    if isinstance(record, Decision):
        return {
            "number": record.index,
            "ended": entry.time,
            "decision_partition": entry.partition,
            "decision_offset": entry.offset,
            **_verdict_columns(record),
        }
    refusal: dict[str, object] = {
        "mismatch": state.split_refusal,
        "look_refusal": state.look_refusal,
        "refused_at": state.refused_at,
    }
    if isinstance(record, Correction):
        return (
            refusal
            | _look_columns(state)
            | {"corrections": pack_corrections(state.corrections), "overruled": state.is_overruled}
        )
    if isinstance(record, Progress):
        return refusal | _look_columns(state)
    return {**refusal, "held": state.held, "waits": state.waits}


def _look_columns(state: ExperimentState) -> dict[str, object]:
    looks = state.looks
    return {
        "looks": looks and pack_looks(looks),
        "advice": looks and standing_advice(looks.latest),
        "concern": looks and concern_in(looks.latest),
        "review": state.review and pack_looks(state.review),
    }


def _write(sql: sqlite3.Connection, row_id: int | None, state: ExperimentState, columns: dict[str, object]) -> int:
    if row_id is not None:
        sql.execute(f"UPDATE experiments SET {' = ?, '.join(columns)} = ? WHERE id = ?", (*columns.values(), row_id))
        return row_id
    query = f"INSERT INTO experiments (stream, experiment_id, {', '.join(columns)}) VALUES (?, ?{', ?' * len(columns)})"
    return sql.execute(query, (state.stream, state.experiment_id, *columns.values())).lastrowid or 0


def _add_decision(sql: sqlite3.Connection, decision: Decision, entry: Entry, totals: StreamTotals) -> None:
    totals.add_decision(decision, partition=entry.partition, offset=entry.offset)
    if entry.is_beyond_0_2 and totals.first_beyond_0_2 is None:
        totals.first_beyond_0_2 = entry.offset
    place = (entry.partition, entry.offset)
    sql.execute("INSERT INTO decisions VALUES (?, ?, ?, ?, ?)", (*place, decision.stream, totals.decided, entry.packed))
    if decision.retest_of and decision.outcome == DISCOVERY:
        no_longer = "UPDATE experiments SET near_miss = 0 WHERE stream = ? AND experiment_id = ? AND near_miss"
        totals.near_misses -= sql.execute(no_longer, (decision.stream, decision.retest_of)).rowcount
