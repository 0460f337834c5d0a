"""Indexes that wait until a first fill ends. Sorting all rows once costs far less than keeping them in order.

What is owed is written in the file, so a fill that was interrupted goes on and then builds them.
"""

import sqlite3
from collections.abc import Iterable
from typing import Final

from processor.gateway.model.search import INDEX_ALL_TEXTS, StartedRow, label_rows

_FOR_READERS_ONLY: Final = """
    SELECT name, sql FROM sqlite_master
    WHERE type = 'index' AND tbl_name IN ('experiments', 'decisions') AND name != 'by_name'
"""


def are_deferred(sql: sqlite3.Connection) -> bool:
    return bool(sql.execute("SELECT 1 FROM sqlite_master WHERE name = 'deferred_indexes'").fetchall())


def defer(sql: sqlite3.Connection) -> None:
    """For a model that has no experiment yet."""
    sql.execute(f"CREATE TABLE deferred_indexes AS {_FOR_READERS_ONLY}")
    sql.execute("CREATE TABLE unsorted_labels AS SELECT * FROM labels")
    for (name,) in sql.execute("SELECT name FROM deferred_indexes").fetchall():
        sql.execute(f"DROP INDEX {name}")


def keep_labels(sql: sqlite3.Connection, started: Iterable[StartedRow]) -> None:
    sql.executemany("INSERT INTO unsorted_labels VALUES (?, ?, ?, ?, ?)", label_rows(started))


def build(sql: sqlite3.Connection, has_search: bool) -> None:
    sql.execute("INSERT OR IGNORE INTO labels SELECT * FROM unsorted_labels ORDER BY label, started")
    sql.execute("DROP TABLE unsorted_labels")  # First, so that the indexes take its pages.
    for (statement,) in sql.execute("SELECT sql FROM deferred_indexes").fetchall():
        sql.execute(statement)
    sql.execute("DROP TABLE deferred_indexes")
    if has_search:
        sql.execute(INDEX_ALL_TEXTS)
