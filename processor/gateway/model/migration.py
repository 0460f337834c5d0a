"""Brings a file of release 0.2 up to date in place, since filling it again would mean minutes with no answers."""

import sqlite3
from typing import Final

from msgspec import msgpack

from processor.gateway.model.database import LAYOUT, Database, add_what_0_2_lacks
from processor.gateway.model.notice_queries import kind_of, note_what_it_mends
from processor.gateway.model.packing import unpack_decision, unpack_level, unpack_notice
from processor.gateway.model.stream_totals import StreamTotals
from processor.outcomes.usual_test import is_near_miss

_ROWS_AT_ONCE: Final = 10_000
_READ: Final = """
    SELECT id, e.stream, level, packed, near_miss, waits FROM experiments e
    LEFT JOIN decisions d ON d.partition = decision_partition AND d.offset = decision_offset
    WHERE id > ? ORDER BY id LIMIT ?
"""
_WRITE: Final = """
    UPDATE experiments SET is_retest = ?, backfill = ?, answered_at = ?, charge = ? WHERE id = ?
"""
_WRITE_OF_A_PLAN: Final = "UPDATE experiments SET needs_summary = 1, has_winner = ?, near_miss = ? WHERE id = ?"


def migrate(database: Database) -> None:
    """All or nothing."""
    if database.writer.execute("PRAGMA user_version").fetchone()[0] == LAYOUT:
        return
    with database.writing() as sql:
        sql.execute("ALTER TABLE experiments ADD COLUMN has_winner INTEGER NOT NULL DEFAULT 0")
        add_what_0_2_lacks(sql)
        stored = sql.execute("SELECT * FROM streams")
        streams = {name: msgpack.decode(packed, type=StreamTotals) for name, packed in stored}
        for (packed,) in sql.execute("SELECT level FROM experiments WHERE number = 1 AND level NOT NULL"):
            first = unpack_level(packed)
            streams[first.stream].take_budget(first)
        last_id = 0
        while rows := sql.execute(_READ, (last_id, _ROWS_AT_ONCE)).fetchall():
            for last_id, stream, *stored in rows:
                if stream in streams:
                    _fill_in_experiment(sql, last_id, streams[stream], *stored)
        _fill_in_notices(sql, streams)
        packed_streams = ((name, msgpack.encode(each)) for name, each in streams.items())
        sql.executemany("REPLACE INTO streams VALUES (?, ?)", packed_streams)
        sql.execute(f"PRAGMA user_version = {LAYOUT}")


def _fill_in_experiment(
    sql: sqlite3.Connection,
    row_id: int,
    totals: StreamTotals,
    packed_level: bytes | None,
    packed_decision: bytes | None,
    was_near_miss: bool,
    waits: bool,
) -> None:
    level = unpack_level(packed_level) if packed_level else None
    decision = unpack_decision(packed_decision) if packed_decision else None
    if not (latest := decision or level):
        return
    charge = totals.charge_of(decision) if level and decision else 0.0
    totals.charges += charge
    totals.waiting += waits and not decision
    sql.execute(_WRITE, (bool(latest.retest_of), latest.backfill, latest.offset, charge, row_id))
    totals.retests += bool(decision and decision.retest_of)
    if decision and decision.comparisons:
        # That release could take a variant that was held back for a near miss, where two effects were equal.
        near_miss = was_near_miss and is_near_miss(decision)
        totals.near_misses += near_miss - was_near_miss
        totals.wins += decision.winner is not None
        sql.execute(_WRITE_OF_A_PLAN, (decision.winner is not None, near_miss, row_id))


def _fill_in_notices(sql: sqlite3.Connection, streams: dict[str, StreamTotals]) -> None:
    for row_id, packed in sql.execute("SELECT id, packed FROM notices ORDER BY id").fetchall():
        notice = unpack_notice(packed)
        update = "UPDATE notices SET input_offset = ?, kind = ? WHERE id = ?"
        sql.execute(update, (notice.offset, kind_of(notice), row_id))
        note_what_it_mends(sql, notice)
        if notice.stream in streams:
            streams[notice.stream].add_notice(notice)
