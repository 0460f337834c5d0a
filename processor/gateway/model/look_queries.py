"""The looks of planned tests, from the topic of updates."""

import sqlite3
from contextlib import closing
from typing import Final, NamedTuple

from processor.engine.records import Progress
from processor.gateway.model.packing import Entry, one_page_of, unpack_progress
from processor.gateway.model.spacing import spaced

_SELECT: Final = "SELECT packed, published_at FROM updates WHERE stream = ? AND number = ?"


class TimedLook(NamedTuple):
    record: Progress
    time: int


def add_look(sql: sqlite3.Connection, look: Progress, entry: Entry) -> bool:
    """False for one that the model has already."""
    row = (entry.partition, entry.offset, look.stream, look.index, look.look, entry.published_at, entry.packed)
    return bool(sql.execute("INSERT OR IGNORE INTO updates VALUES (?, ?, ?, ?, ?, ?, ?)", row).rowcount)


def forget_looks(sql: sqlite3.Connection) -> None:
    sql.execute("DELETE FROM updates")
    sql.execute("UPDATE experiments SET looks = NULL, advice = NULL, concern = NULL WHERE looks NOT NULL")


def looks_after(sql: sqlite3.Connection, stream: str, index: int, look: int, limit: int) -> list[Progress]:
    rows = sql.execute(f"{_SELECT} AND look > ? ORDER BY look LIMIT ?", (stream, index, look, limit))
    with closing(rows):
        return [unpack_progress(packed) for packed, _ in one_page_of(rows, size_of=lambda row: len(row[0]))]


def spaced_looks(sql: sqlite3.Connection, latest: Progress, last_few: int) -> list[TimedLook]:
    """Enough for a plot, and all of the last few."""
    numbers = {*spaced(latest.look), *range(max(1, latest.look - last_few), latest.look)}
    query = f"{_SELECT} AND look IN ({', '.join(map(str, numbers))}) ORDER BY look"
    looks = ((unpack_progress(packed), at) for packed, at in sql.execute(query, (latest.stream, latest.index)))
    return [TimedLook(look, time=at if look.time is None else look.time) for look, at in looks]
