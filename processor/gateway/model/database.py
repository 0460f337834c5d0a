"""The SQLite file and its connections."""

import shutil
import sqlite3
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Final

from processor.common.errors import FdrstreamError

LAYOUT: Final = 3
OLDEST_LAYOUT: Final = 2  # That of release 0.2. A file outside this range is made again.
READERS: Final = 3
FILE_NAME: Final = "read-model.sqlite"
_SCHEMA: Final = Path(__file__).with_name("schema.sql")
_LOOKS: Final = Path(__file__).with_name("looks.sql")
_TABLES: Final = ("progress", "streams", "experiments", "plans", "labels", "decisions", "notices", "updates")
_SEARCH: Final = """
    CREATE VIRTUAL TABLE search USING fts5(
        text, content='', columnsize=0, detail=none, tokenize='trigram case_sensitive 1'
    );
    CREATE VIRTUAL TABLE trigrams USING fts5vocab(search, instance);
"""


class Database:
    """One thread uses `writer`, one `quick`, and any other `reading`. With no folder, nothing outlives the process."""

    def __init__(self, folder: Path | None) -> None:
        self._stack = ExitStack()
        self._is_kept = folder is not None
        try:
            if folder:
                self._open_in(folder)
            else:
                self._open_temporary()
        except (OSError, sqlite3.Error) as error:
            self.close()
            raise FdrstreamError(f"cannot keep the read model in {folder or 'a temporary file'}: {error}") from None

    def _open_in(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        lock = self._stack.enter_context(closing(sqlite3.connect(folder / "lock", timeout=0, isolation_level=None)))
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            self.close()
            raise FdrstreamError(f"another gateway is using {folder}; give each its own --data") from None
        path = folder / FILE_NAME
        if not _is_usable(path):
            for suffix in ("", "-wal", "-shm"):
                Path(f"{path}{suffix}").unlink(missing_ok=True)
        self._connect(path.resolve().as_uri())

    def _open_temporary(self) -> None:
        try:
            folder = tempfile.mkdtemp(prefix="fdrstream-")
        except OSError:  # A container may have nowhere to write.
            self._connect(f"file:/{uuid.uuid4().hex}?vfs=memdb")
            return
        self._stack.callback(shutil.rmtree, folder, ignore_errors=True)
        self._connect((Path(folder) / FILE_NAME).as_uri())
        # Every connection has its files open by now. Without their names, even a kill leaves nothing behind.
        shutil.rmtree(folder, ignore_errors=True)

    def _connect(self, address: str) -> None:
        self.writer = self._connection(address, cache_mib=32)
        self.writer.execute("PRAGMA journal_mode = WAL")
        self.writer.execute(f"PRAGMA synchronous = {'NORMAL' if self._is_kept else 'OFF'}")
        self.writer.execute("PRAGMA journal_size_limit = 67108864")
        if not self.writer.execute("PRAGMA user_version").fetchone()[0]:
            self.writer.executescript(_SCHEMA.read_text(encoding="utf-8"))
            make_room_for_looks(self.writer)
            with suppress(sqlite3.OperationalError):  # Before SQLite 3.34, a search reads every row.
                self.writer.executescript(_SEARCH)
            self.writer.execute(f"PRAGMA user_version = {LAYOUT}")
        self.has_search = bool(self.writer.execute("SELECT 1 FROM sqlite_master WHERE name = 'search'").fetchone())
        self.quick = self._reader(address)
        self._idle: SimpleQueue[sqlite3.Connection] = SimpleQueue()
        for _ in range(READERS):
            self._idle.put(self._reader(address))

    def _connection(self, address: str, cache_mib: int) -> sqlite3.Connection:
        connection = sqlite3.connect(address, uri=True, isolation_level=None, check_same_thread=False, timeout=20)
        self._stack.callback(connection.close)
        connection.execute(f"PRAGMA cache_size = -{1024 * cache_mib}")
        connection.execute("PRAGMA temp_store = MEMORY")
        return connection

    def _reader(self, address: str) -> sqlite3.Connection:
        connection = self._connection(address, cache_mib=4)
        connection.execute("CREATE TEMP TABLE chosen (stream TEXT PRIMARY KEY) WITHOUT ROWID")
        connection.execute("SELECT * FROM progress").fetchall()
        return connection

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        self.writer.execute("BEGIN IMMEDIATE")
        with self.writer:
            yield self.writer

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """All that is read inside is of one moment."""
        connection = self._idle.get()
        try:
            connection.execute("BEGIN")
            yield connection
        finally:
            connection.rollback()
            self._idle.put(connection)

    def empty(self) -> None:
        with self.writing() as sql:
            for table in _TABLES:
                sql.execute(f"DELETE FROM {table}")
            if self.has_search:
                sql.execute("INSERT INTO search (search) VALUES ('delete-all')")

    def close(self) -> None:
        self._stack.close()


def make_room_for_looks(sql: sqlite3.Connection) -> None:
    """One statement at a time, since a script would commit the transaction around it."""
    for statement in _LOOKS.read_text(encoding="utf-8").split(";\n"):
        sql.execute(statement)


def choose(sql: sqlite3.Connection, streams: Iterable[str]) -> None:
    """Until the reading ends, a query can say `stream IN chosen`."""
    sql.executemany("INSERT OR IGNORE INTO chosen VALUES (?)", ((name,) for name in streams))


def _is_usable(path: Path) -> bool:
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(path)) as sql:
        sql.execute("SELECT * FROM progress").fetchall()
        return bool(OLDEST_LAYOUT <= sql.execute("PRAGMA user_version").fetchone()[0] <= LAYOUT)
    return False
