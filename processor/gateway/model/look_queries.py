"""Looks and corrections, from the topic of updates."""

import sqlite3
from contextlib import closing
from typing import Final, NamedTuple

from processor.engine.records import Correction, Progress
from processor.gateway.model.packing import Entry, compressed, one_page_of, size_decompressed, unpack_look
from processor.gateway.model.spacing import spaced

LOCATE_UPDATE: Final = "SELECT partition, offset FROM updates WHERE stream = ? AND number = ? AND look = ?"
_SELECT: Final = "SELECT packed, published_at FROM updates WHERE stream = ? AND number = ?"


class TimedLook(NamedTuple):
    record: Progress
    time: int


def key_of_update(update: Progress | Correction) -> tuple[int, int]:
    return update.index, update.look if isinstance(update, Progress) else -update.number


def add_update(sql: sqlite3.Connection, update: Progress | Correction, entry: Entry) -> bool:
    """False for one that the model has already."""
    place = (entry.partition, entry.offset)
    row = (*place, update.stream, *key_of_update(update), entry.published_at, compressed(entry.packed))
    return bool(sql.execute("INSERT OR IGNORE INTO updates VALUES (?, ?, ?, ?, ?, ?, ?)", row).rowcount)


def place_of_update(sql: sqlite3.Connection, update: Progress | Correction) -> tuple[int, int] | None:
    found = sql.execute(LOCATE_UPDATE, (update.stream, *key_of_update(update))).fetchone()
    return (found[0], found[1]) if found else None


def forget_looks(sql: sqlite3.Connection) -> None:
    """Experiments keep their corrections and reviews: a withdrawn win must not come back."""
    sql.execute("DELETE FROM updates")
    sql.execute(
        "UPDATE experiments SET looks = NULL, advice = NULL, concern = NULL, caught_harm = 0 WHERE looks NOT NULL"
    )


def looks_after(sql: sqlite3.Connection, stream: str, index: int, look: int, limit: int) -> list[Progress]:
    rows = sql.execute(f"{_SELECT} AND look > ? ORDER BY look LIMIT ?", (stream, index, look, limit))
    with closing(rows):
        return [unpack_look(packed) for packed, _ in one_page_of(rows, size_of=lambda row: size_decompressed(row[0]))]


def spaced_looks(sql: sqlite3.Connection, latest: Progress, forgotten: int, last_few: int) -> list[TimedLook]:
    """Enough for a plot, and all of the last few."""
    plotted = (forgotten + each for each in spaced(latest.look - forgotten))
    numbers = {*plotted, *range(max(forgotten + 1, latest.look - last_few), latest.look)}
    query = f"{_SELECT} AND look IN ({', '.join(map(str, numbers))}) ORDER BY look"
    looks = ((unpack_look(packed), at) for packed, at in sql.execute(query, (latest.stream, latest.index)))
    return [TimedLook(look, time=at if look.time is None else look.time) for look, at in looks]
