"""One process at a time in a folder, on any system. A process that dies lets go."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from processor.common.errors import FdrstreamError


@contextmanager
def holding(folder: Path, if_taken: str) -> Iterator[None]:
    """It makes the folder. Raises `OSError` or `sqlite3.Error` for any other cause than a second process."""
    folder.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(folder / "lock", timeout=0, isolation_level=None)) as lock:
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise FdrstreamError(if_taken) from None
        yield
