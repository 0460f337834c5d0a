"""Puts experiments' records into their rows, and counts in the streams' totals what that changes."""

import sqlite3
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from processor.engine.records import Correction, Decision, LevelAssigned, Notice, Progress
from processor.gateway.model.packing import Entry, pack_corrections, pack_looks
from processor.gateway.model.search import StartedRow, folded, searched_text
from processor.gateway.model.states import find_rows
from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.model.summaries import needs_summary
from processor.outcomes.experiment_state import ExperimentState, standing_advice
from processor.outcomes.readings import concern_in
from processor.outcomes.usual_test import is_near_miss

Columns = dict[str, object]


class AddedToRows(NamedTuple):
    started: list[StartedRow]
    needs_summary: bool


def add_to_rows(sql: sqlite3.Connection, entries: Sequence[Entry], totals: Mapping[str, StreamTotals]) -> AddedToRows:
    """Each row is read once, takes its new records, and is written once.

    The totals must have taken the levels among the entries.
    """
    by_stream: defaultdict[str, defaultdict[str, list[Entry]]] = defaultdict(lambda: defaultdict(list))
    for entry in entries:
        record = entry.record
        if record.stream and record.experiment_id:
            by_stream[record.stream][record.experiment_id].append(entry)
    writes = _RowWrites(sql)
    started = []
    any_needs_summary = False
    for stream, by_experiment in by_stream.items():
        known = find_rows(sql, stream, list(by_experiment))
        for experiment_id, own in by_experiment.items():
            row_id, state = known.get(experiment_id) or (None, ExperimentState(stream, experiment_id))
            had_level = state.level is not None
            columns = _take(sql, row_id, state, own, totals)
            if row_id is not None:
                writes.update(row_id, columns)
            elif state.level or state.is_known:
                row_id = writes.insert(state, columns)
            else:
                continue
            any_needs_summary |= "needs_summary" in columns
            if state.level and state.started_at is not None and not had_level:
                started.append(StartedRow(row_id, state.level, state.started_at))
    writes.send()
    return AddedToRows(started=started, needs_summary=any_needs_summary)


def _take(
    sql: sqlite3.Connection,
    row_id: int | None,
    state: ExperimentState,
    entries: Sequence[Entry],
    totals: Mapping[str, StreamTotals],
) -> Columns:
    """Returns the columns that change."""
    counted = state.decision
    charged = counted if state.level else None
    was_waiting = state.is_waiting
    corrections_before = len(state.corrections)
    columns: Columns = {}
    for entry in entries:
        state.take(entry.record, published_at=entry.published_at)
        columns |= _columns_from(entry, state)
    columns["answered_at"] = state.answered_at
    for correction in state.corrections[corrections_before:]:
        totals[state.stream].add_correction(correction.record)
    if state.decision is not counted and state.is_overruled:
        columns |= _count_again(sql, row_id, state, counted=counted, totals=totals[state.stream])
    if state.is_waiting != was_waiting:
        totals[state.stream].waiting += state.is_waiting - was_waiting
    if state.level and state.decision is not charged:
        columns["charge"] = _count_the_end(state, charged=charged, totals=totals[state.stream])
    if needs_summary(state):
        columns["needs_summary"] = True
    return columns


def _count_the_end(state: ExperimentState, charged: Decision | None, totals: StreamTotals) -> float:
    """Returns its charge, which takes the place of the `charged` verdict's."""
    assert state.decision and state.started_at is not None and state.ended_at is not None
    charge = totals.charge_of(state.decision)
    totals.charges += charge
    if charged:
        totals.charges -= totals.charge_of(charged)
    else:
        totals.add_duration(state.ended_at - state.started_at)
    return charge


def _count_again(
    sql: sqlite3.Connection, row_id: int | None, state: ExperimentState, counted: Decision | None, totals: StreamTotals
) -> Columns:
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


def _verdict_columns(decision: Decision) -> Columns:
    return {"outcome": decision.outcome, "near_miss": is_near_miss(decision), "has_winner": decision.winner is not None}


def _columns_from(entry: Entry, state: ExperimentState) -> Columns:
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
            "is_retest": record.retest_of is not None,
            "backfill": record.backfill,
        }
    if isinstance(record, Decision):
        return {
            "number": record.index,
            "ended": entry.time,
            "decision_partition": entry.partition,
            "decision_offset": entry.offset,
            **_verdict_columns(record),
        }
    refusal: Columns = {
        "mismatch": state.split_refusal,
        "look_refusal": state.look_refusal,
        "refused_at": state.refused_at,
    }
    if isinstance(record, Correction):
        corrections = {
            "corrections": pack_corrections(state.corrections),
            "overruled": state.is_overruled,
            "wins_by_correction": sum(each.record.makes_a_win for each in state.corrections),
        }
        return refusal | _look_columns(state) | corrections
    if isinstance(record, Progress):
        return refusal | _look_columns(state)
    assert isinstance(record, Notice)
    return {**refusal, "held": state.held, "waits": state.waits}


def _look_columns(state: ExperimentState) -> Columns:
    looks = state.looks
    return {
        "looks": looks and pack_looks(looks),
        "advice": looks and standing_advice(looks.latest),
        "concern": looks and concern_in(looks.latest),
        "caught_harm": bool(looks and looks.caught_harm),
        "review": state.review and pack_looks(state.review),
    }


class _RowWrites:
    """Rows that get the same columns are written with one statement."""

    def __init__(self, sql: sqlite3.Connection) -> None:
        self._sql = sql
        self._last_id: int = sql.execute("SELECT max(id) FROM experiments").fetchone()[0] or 0
        self._inserts: defaultdict[tuple[str, ...], list[tuple[object, ...]]] = defaultdict(list)
        self._updates: defaultdict[tuple[str, ...], list[tuple[object, ...]]] = defaultdict(list)

    def insert(self, state: ExperimentState, columns: Columns) -> int:
        self._last_id += 1
        self._inserts[tuple(columns)].append((self._last_id, state.stream, state.experiment_id, *columns.values()))
        return self._last_id

    def update(self, row_id: int, columns: Columns) -> None:
        self._updates[tuple(columns)].append((*columns.values(), row_id))

    def send(self) -> None:
        for names, rows in self._updates.items():
            self._sql.executemany(f"UPDATE experiments SET {' = ?, '.join(names)} = ? WHERE id = ?", rows)
        for names, rows in self._inserts.items():
            columns = f"id, stream, experiment_id, {', '.join(names)}"
            self._sql.executemany(f"INSERT INTO experiments ({columns}) VALUES (?, ?, ?{', ?' * len(names)})", rows)
