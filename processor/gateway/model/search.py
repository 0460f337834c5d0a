"""Finding experiments by a part of their text, or by a label."""

import sqlite3
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from hashlib import blake2b
from typing import Final, NamedTuple

from processor.common.times import HOUR
from processor.engine.records import LevelAssigned

FEW: Final = 10_000  # So many rows can be fetched one by one and sorted within a page's time.
LABELS_SEARCHED: Final = 1000  # Characters.
_LONGEST_REMEMBERED: Final = 200
_MOST_TRIGRAMS: Final = 32
_ID_BITS: Final = 32
_LAST_HOUR: Final = 2**30
# What `_search_entry` gives, for all rows at once.
INDEX_ALL_TEXTS: Final = f"""
    INSERT INTO search (rowid, text)
    SELECT min(max(0, started / {HOUR}), {_LAST_HOUR}) << {_ID_BITS} | id AS key, searched || char(10, 10)
    FROM experiments INDEXED BY by_time WHERE started NOT NULL ORDER BY key
"""


class StartedRow(NamedTuple):
    """One that has just been given its level."""

    row_id: int
    level: LevelAssigned
    started_at: int


def folded(text: str) -> str:
    """SQLite's text functions stop at a NUL."""
    return text.casefold().replace("\0", "\ufffd")


def searched_text(level: LevelAssigned) -> str:
    """The id comes first."""
    labels = "\n".join(("", *level.labels.values()))
    return folded(level.experiment_id + labels[:LABELS_SEARCHED])


def _digest(name: str, value: str) -> bytes:
    return blake2b(f"{len(name)} {name}{value}".encode(), digest_size=16).digest()


_remembered_digest: Final = lru_cache(maxsize=2**13)(_digest)


def label_digest(name: str, value: str) -> bytes:
    """A cache keeps its keys, and a label can have tens of kilobytes."""
    is_short = len(name) + len(value) <= _LONGEST_REMEMBERED
    return _remembered_digest(name, value) if is_short else _digest(name, value)


def _search_entry(row_id: int, started: int, text: str) -> tuple[int, str]:
    """Its key sorts by the hour of the start. The padding makes each character the first of a trigram."""
    hour = min(max(0, started // HOUR), _LAST_HOUR)
    return hour << _ID_BITS | row_id, text + "\n\n"


def label_rows(started: Iterable[StartedRow]) -> Iterator[tuple[bytes, int, str, int, int]]:
    for row_id, level, started_at in started:
        for name, value in level.labels.items():
            yield label_digest(name, value), started_at, level.stream, level.index, row_id


def index_texts_and_labels(sql: sqlite3.Connection, started: Sequence[StartedRow], has_search: bool) -> None:
    sql.executemany("INSERT OR IGNORE INTO labels VALUES (?, ?, ?, ?, ?)", label_rows(started))
    if has_search:
        texts = (
            _search_entry(each.row_id, started=each.started_at, text=searched_text(each.level)) for each in started
        )
        sql.executemany("INSERT INTO search (rowid, text) VALUES (?, ?)", sorted(texts))


def _holding(text: str) -> str:
    trigrams = list(dict.fromkeys(text[at : at + 3] for at in range(len(text) - 2)))
    return " ".join('"' + each.replace('"', '""') + '"' for each in trigrams[:_MOST_TRIGRAMS])


def few_candidates(sql: sqlite3.Connection, text: str) -> str | None:
    """As a list in SQL, the ids of all that could hold this folded text. None if they are many."""
    if not text:
        return None
    found = "SELECT rowid AS key FROM search WHERE search MATCH :query LIMIT :few"
    if len(text) < 3:
        found = "SELECT doc AS key FROM trigrams WHERE term >= :text AND term <= :last LIMIT :few"
    values = {"query": _holding(text), "text": text, "last": text.ljust(3, chr(sys.maxunicode)), "few": FEW}
    count, ids = sql.execute(f"SELECT count(*), group_concat(key % {2**_ID_BITS}) FROM ({found})", values).fetchone()
    return f"({ids or ''})" if count < FEW else None


def none_since(sql: sqlite3.Connection, text: str) -> int | None:
    """A time since which nothing that holds this folded text has started, if one is known."""
    if len(text) < 3:
        return None
    query = "SELECT rowid FROM search WHERE search MATCH ? ORDER BY rowid DESC LIMIT 1"
    found = sql.execute(query, (_holding(text),)).fetchall()
    hour: int = found[0][0] >> _ID_BITS if found else _LAST_HOUR
    return None if hour == _LAST_HOUR else (hour + 1) * HOUR
