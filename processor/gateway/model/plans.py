"""What only the workers' state knows of an experiment: its plan, its looks and its arms' numbers."""

import sqlite3
from contextlib import suppress

from msgspec import DecodeError

from processor.engine.state import Row
from processor.store import NewerState, unpack


def may_have_a_plan(row: bytes) -> bool:
    """Far quicker than decoding it, and a row that is kept by mistake does no harm."""
    return b"goals" in row or b"sequential" in row


def stored_row(sql: sqlite3.Connection, stream: str, experiment_id: str) -> Row | None:
    query = "SELECT stored FROM plans WHERE stream = ? AND experiment_id = ?"
    if found := sql.execute(query, (stream, experiment_id)).fetchone():
        with suppress(DecodeError, NewerState):
            return unpack(found[0], Row)
    return None
