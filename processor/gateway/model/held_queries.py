"""Results that wait for a start, and the tests that they may have been meant for."""

import sqlite3
from bisect import bisect_right
from typing import Final

from processor.engine.records import Decision, Notice
from processor.gateway.model.packing import unpack_decision
from processor.gateway.model.stream_totals import StreamTotals

_TESTS_COMPARED: Final = 500
_HELD: Final = """
    SELECT e.stream, n.id FROM experiments e INDEXED BY unstarted
    CROSS JOIN notices n INDEXED BY notices_by_experiment USING (stream, experiment_id)
    WHERE held AND number IS NULL AND kind = 'held' AND published_at >= ? ORDER BY n.id DESC
"""


def held_results(sql: sqlite3.Connection, since: int) -> list[tuple[str, int]]:
    """Each one's stream and the id of its notice, newest first."""
    return sql.execute(_HELD, (since,)).fetchall()


def holds_results(sql: sqlite3.Connection, stream: str) -> bool:
    query = "SELECT 1 FROM experiments INDEXED BY unstarted WHERE held AND number IS NULL AND stream = ? LIMIT 1"
    return bool(sql.execute(query, (stream,)).fetchall())


def running_ids(sql: sqlite3.Connection, stream: str) -> list[str]:
    """The latest ones."""
    query = """
        SELECT experiment_id FROM experiments INDEXED BY running
        WHERE outcome = 'pending' AND waits = 0 AND stream = ? AND started NOT NULL ORDER BY started DESC LIMIT ?
    """
    return [name for (name,) in sql.execute(query, (stream, _TESTS_COMPARED))]


def decisions_after(sql: sqlite3.Connection, stream: StreamTotals, notice: Notice) -> list[Decision]:
    """The first ones that its stream made after the notice's event."""
    query = "SELECT packed FROM decisions WHERE stream = ? AND ordinal > ? ORDER BY ordinal LIMIT ?"

    def following(ordinal: int, limit: int) -> list[Decision]:
        return [unpack_decision(packed) for (packed,) in sql.execute(query, (stream.name, ordinal, limit))]

    def input_offset(ordinal: int) -> int:
        return next((each.offset for each in following(ordinal, limit=1)), 2**62)

    return following(bisect_right(range(stream.decided), notice.offset, key=input_offset), limit=_TESTS_COMPARED)
