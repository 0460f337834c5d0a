"""The questions behind the list of what needs attention. Each has a small index of its own."""

import sqlite3
from typing import Final, NamedTuple

from processor.engine.records import Notice, Progress
from processor.gateway.model.packing import unpack_looks, unpack_notice
from processor.gateway.stream_patterns import StreamPatterns
from processor.outcomes.readings import LookConcern

_RUNNING: Final = "experiments INDEXED BY running WHERE outcome = 'pending' AND waits = 0 AND stream = ?"
_MISMATCHED: Final = (
    "experiments INDEXED BY mismatched WHERE outcome = 'pending' AND mismatch IS NOT NULL AND NOT waits"
)
_ADVISED: Final = "experiments INDEXED BY concerns WHERE outcome = 'pending' AND concern NOT NULL AND concern = ?"
_REVIEWED: Final = "experiments INDEXED BY reviews WHERE review NOT NULL"
_REFUSED: Final = "notices INDEXED BY refusals WHERE kind = 'refusal'"


class Mismatch(NamedTuple):
    experiment_id: str
    message: str


def _count_by_stream(sql: sqlite3.Connection, scope: StreamPatterns, source: str, *values: str) -> dict[str, int]:
    rows = sql.execute(f"SELECT stream, count(*) FROM {source} GROUP BY stream", values)
    return {stream: count for stream, count in rows if scope.sees(stream)}


def count_running(sql: sqlite3.Connection, stream: str, started_before: int = 2**62) -> int:
    return int(sql.execute(f"SELECT count(*) FROM {_RUNNING} AND started < ?", (stream, started_before)).fetchone()[0])


def longest_running(sql: sqlite3.Connection, stream: str) -> tuple[str, int]:
    """Its id and its start."""
    query = f"SELECT experiment_id, started FROM {_RUNNING} AND started NOT NULL ORDER BY started LIMIT 1"
    experiment_id, started = sql.execute(query, (stream,)).fetchone()
    return experiment_id, started


def count_mismatches(sql: sqlite3.Connection, scope: StreamPatterns) -> dict[str, int]:
    """For each stream, the undecided experiments whose split was refused."""
    return _count_by_stream(sql, scope, _MISMATCHED)


def latest_mismatches(sql: sqlite3.Connection, stream: str, limit: int) -> list[Mismatch]:
    query = f"SELECT experiment_id, mismatch FROM {_MISMATCHED} AND stream = ? ORDER BY number DESC LIMIT ?"
    return [Mismatch(*row) for row in sql.execute(query, (stream, limit))]


def count_looks_of_concern(sql: sqlite3.Connection, scope: StreamPatterns, concern: LookConcern) -> dict[str, int]:
    """For each stream, the running tests whose latest look gave this concern."""
    return _count_by_stream(sql, scope, _ADVISED, concern)


def latest_looks_of_concern(sql: sqlite3.Connection, stream: str, concern: LookConcern, limit: int) -> list[Progress]:
    query = f"SELECT looks FROM {_ADVISED} AND stream = ? ORDER BY number DESC LIMIT ?"
    return [unpack_looks(packed).latest for (packed,) in sql.execute(query, (concern, stream, limit))]


def count_reviews(sql: sqlite3.Connection, scope: StreamPatterns) -> dict[str, int]:
    """For each stream, the early wins that later results contradict."""
    return _count_by_stream(sql, scope, _REVIEWED)


def latest_reviews(sql: sqlite3.Connection, stream: str, limit: int) -> list[Progress]:
    query = f"SELECT review FROM {_REVIEWED} AND stream = ? ORDER BY number DESC LIMIT ?"
    return [unpack_looks(packed).latest for (packed,) in sql.execute(query, (stream, limit))]


def stalls(sql: sqlite3.Connection, scope: StreamPatterns) -> list[tuple[str, str, str]]:
    """The stream, the id and the message of each that has no decision."""
    query = """
        SELECT stream, experiment_id, stall FROM stalls LEFT JOIN experiments USING (stream, experiment_id)
        WHERE coalesce(outcome, 'pending') = 'pending' ORDER BY stream, experiment_id
    """
    return [row for row in sql.execute(query) if scope.sees(row[0])]


def count_refusals(sql: sqlite3.Connection, scope: StreamPatterns, since: int) -> dict[str, int]:
    """For each stream. Those that name none count under the empty name, for a token that sees all."""
    rows = sql.execute(f"SELECT stream, count(*) FROM {_REFUSED} AND published_at >= ? GROUP BY stream", (since,))
    return {stream: count for stream, count in rows if (scope.sees(stream) if stream else scope.is_whole)}


def latest_refusal(sql: sqlite3.Connection, stream: str) -> Notice:
    query = f"SELECT packed FROM {_REFUSED} AND stream = ? ORDER BY published_at DESC, id DESC LIMIT 1"
    return unpack_notice(sql.execute(query, (stream,)).fetchone()[0])
