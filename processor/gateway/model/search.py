"""Finding experiments by a part of their text, or by a label."""

import sqlite3
from hashlib import blake2b
from typing import Final

from processor.engine.records import LevelAssigned

FEW: Final = 10_000  # So many rows can be fetched one by one and sorted within a page's time.
LABELS_SEARCHED: Final = 1000  # Characters.
_MOST_TRIGRAMS: Final = 32


def folded(text: str) -> str:
    """SQLite's text functions stop at a NUL."""
    return text.casefold().replace("\0", "\ufffd")


def searched_text(level: LevelAssigned) -> str:
    """The id comes first."""
    labels = "".join(f"\n{value}" for value in level.labels.values())
    return folded(level.experiment_id + labels[:LABELS_SEARCHED])


def label_digest(name: str, value: str) -> bytes:
    return blake2b(f"{len(name)} {name}{value}".encode(), digest_size=16).digest()


def few_candidates(sql: sqlite3.Connection, text: str) -> str | None:
    """As a list in SQL, the ids of all that could hold this folded text. None if they are many, or it is short."""
    trigrams = dict.fromkeys(text[at : at + 3] for at in range(len(text) - 2))
    if not trigrams:
        return None
    query = " ".join('"' + each.replace('"', '""') + '"' for each in list(trigrams)[:_MOST_TRIGRAMS])
    found = "SELECT rowid AS id FROM search WHERE search MATCH ? LIMIT ?"
    count, ids = sql.execute(f"SELECT count(*), group_concat(id) FROM ({found})", (query, FEW)).fetchone()
    return f"({ids or ''})" if count < FEW else None
