"""The latest notices of each stream."""

import sqlite3
from typing import Final, Literal

from processor.engine.records import Notice
from processor.gateway.model.database import Database, choose
from processor.gateway.model.packing import Entry, unpack_notice
from processor.gateway.stream_patterns import StreamPatterns
from processor.outcomes.causes import refuses_the_split

# For each stream and kind, so that neither another stream nor a flood of repeats pushes a refusal out.
NOTICES_KEPT: Final = 1000
_INPUT_SHOWN_BYTES: Final = 300

NoticeKind = Literal["routine", "held", "mismatch", "refusal"]

_SELECT: Final = "SELECT packed, partition, offset, published_at FROM notices"
_IS_A_REFUSAL: Final = "kind IN ('refusal', 'mismatch')"
_MEND: Final = """
    UPDATE notices INDEXED BY unmended SET is_mended = TRUE
    WHERE kind = 'refusal' AND NOT is_mended AND stream = ? AND experiment_id IS ? AND input_offset < ?
"""


def kind_of(notice: Notice) -> NoticeKind:
    if not notice.is_refusal:
        return "held" if notice.code == "held" else "routine"
    return "mismatch" if refuses_the_split(notice) else "refusal"


def input_shown(notice: Notice) -> str:
    return notice.input[:_INPUT_SHOWN_BYTES].decode(errors="replace")


def note_what_it_mends(sql: sqlite3.Connection, notice: Notice) -> None:
    """An event that is taken, or is a plain repeat, mends the refusals before it of its experiment or settings."""
    if notice.code in ("duplicate", "held", "pending", "accepted"):
        sql.execute(_MEND, (notice.stream, notice.experiment_id, notice.offset))


def add_notice(sql: sqlite3.Connection, notice: Notice, entry: Entry) -> None:
    stream = notice.stream or ""
    kind = kind_of(notice)
    note_what_it_mends(sql, notice)
    if notice.code == "stalled":
        sql.execute("REPLACE INTO stalls VALUES (?, ?, ?)", (stream, notice.experiment_id, notice.message))
    elif notice.code == "resumed":
        sql.execute("DELETE FROM stalls WHERE stream = ? AND experiment_id = ?", (stream, notice.experiment_id))
    elif notice.code in ("pending", "accepted"):
        return
    (last,) = sql.execute("SELECT max(ordinal) FROM notices WHERE stream = ? AND kind = ?", (stream, kind)).fetchone()
    ordinal = (last or 0) + 1
    place = (entry.published_at, entry.partition, entry.offset)
    sql.execute(
        "INSERT INTO notices VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, FALSE)",
        (stream, kind, ordinal, notice.experiment_id, *place, entry.packed, notice.offset),
    )
    oldest = "DELETE FROM notices WHERE stream = ? AND kind = ? AND ordinal <= ?"
    sql.execute(oldest, (stream, kind, ordinal - NOTICES_KEPT))


def order_notices_by_time(sql: sqlite3.Connection) -> None:
    """For those that were added one partition after another, since the greatest id stands for the newest."""
    ids = [row_id for (row_id,) in sql.execute("SELECT id FROM notices ORDER BY published_at, id")]
    sql.executemany("UPDATE notices SET id = ? WHERE id = ?", enumerate(ids, start=max(ids, default=0) + 1))


def stall_of(sql: sqlite3.Connection, stream: str, experiment_id: str) -> str | None:
    found = sql.execute("SELECT stall FROM stalls WHERE stream = ? AND experiment_id = ?", (stream, experiment_id))
    return next((stall for (stall,) in found.fetchall()), None)


def _entries(rows: sqlite3.Cursor) -> list[Entry]:
    return [Entry(unpack_notice(row[0]), *row) for row in rows]


def notices_about(sql: sqlite3.Connection, stream: str, experiment_id: str, limit: int) -> list[Entry]:
    """The latest first, and refusals before all others."""
    query = f"{_SELECT} WHERE stream = ? AND experiment_id = ? ORDER BY NOT {_IS_A_REFUSAL}, id DESC LIMIT ?"
    return _entries(sql.execute(query, (stream, experiment_id, limit)))


def latest_notices(
    database: Database, scope: StreamPatterns, stream: str | None, offset: int, limit: int, only_refused: bool = False
) -> list[Entry]:
    """From the latest thousand, newest first."""
    conditions = [_IS_A_REFUSAL if only_refused else "TRUE"]
    with database.reading() as sql:
        if stream is not None or not scope.is_whole:
            names = sql.execute("SELECT DISTINCT stream FROM notices") if stream is None else [(stream,)]
            choose(sql, [name for (name,) in names if name and scope.sees(name)])
            conditions.append("stream IN chosen")
        ids = f"SELECT id FROM notices WHERE {' AND '.join(conditions)} ORDER BY id DESC LIMIT ? OFFSET ?"
        most = max(0, min(limit, NOTICES_KEPT - offset))
        return _entries(sql.execute(f"{_SELECT} WHERE id IN ({ids}) ORDER BY id DESC", (most, offset)))
