"""Brings an earlier release's file up to date in place, since filling it again would mean minutes with no answers."""

import sqlite3

from msgspec import msgpack

from processor.gateway.model.database import LAYOUT, OLDEST_LAYOUT, Database, add_to_layout
from processor.gateway.model.states import load
from processor.gateway.model.stream_totals import StreamTotals
from processor.outcomes.usual_test import is_near_miss


def migrate(database: Database) -> None:
    """All or nothing."""
    (layout,) = database.writer.execute("PRAGMA user_version").fetchone()
    if layout < LAYOUT:
        with database.writing() as sql:
            if layout == OLDEST_LAYOUT:
                sql.execute("ALTER TABLE experiments ADD COLUMN has_winner INTEGER NOT NULL DEFAULT 0")
            add_to_layout(sql, since=layout)
            if layout == OLDEST_LAYOUT:
                _count_wins_apart(sql)
            sql.execute(f"PRAGMA user_version = {LAYOUT}")


def _count_wins_apart(sql: sqlite3.Connection) -> None:
    """Layout 2 could also take a variant that was held back for a near miss, where two effects were equal."""
    streams = {name: msgpack.decode(packed, type=StreamTotals) for name, packed in sql.execute("SELECT * FROM streams")}
    for row_id, near_miss in sql.execute(
        "SELECT id, near_miss FROM experiments WHERE outcome = 'discovery' OR near_miss"
    ).fetchall():
        (state,) = load(sql, [row_id], with_plans=False)
        assert state.decision
        if state.decision.winner is not None:
            sql.execute("UPDATE experiments SET has_winner = 1 WHERE id = ?", (row_id,))
            streams[state.stream].wins += 1
        elif near_miss and not is_near_miss(state.decision):
            sql.execute("UPDATE experiments SET near_miss = 0 WHERE id = ?", (row_id,))
            streams[state.stream].near_misses -= 1
    sql.executemany(
        "REPLACE INTO streams VALUES (?, ?)", ((name, msgpack.encode(each)) for name, each in streams.items())
    )
