"""The SQLite file and its connections."""

import logging
import shutil
import sqlite3
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Lock
from typing import Final

from msgspec import DecodeError

from processor.common.errors import FdrstreamError
from processor.common.folder_lock import holding

log: Final = logging.getLogger("fdrstream")
LAYOUT: Final = 7
_LAYOUT_OF_0_2: Final = 2  # A file in any other is made again.
READERS: Final = 3
FILE_NAME: Final = "read-model.sqlite"
_NEARLY_NOTHING_BYTES: Final = 2**16
_SCHEMA: Final = Path(__file__).with_name("schema.sql")
_TABLES: Final = (
    "progress",
    "streams",
    "experiments",
    "plans",
    "labels",
    "decisions",
    "notices",
    "updates",
    "actors",
    "stalls",
    "lifts",
)
_SEARCH: Final = """
    CREATE VIRTUAL TABLE search USING fts5(
        text, content='', columnsize=0, detail=none, tokenize='trigram case_sensitive 1'
    );
    CREATE VIRTUAL TABLE trigrams USING fts5vocab(search, instance);
"""


class Damaged(FdrstreamError):
    """The file is about to be filled again."""


class CannotReplace(Exception):
    """The model has no file any more, and the gateway must end."""


def is_damage(error: Exception) -> bool:
    """Whether an error from reading or writing the model shows that its file is damaged."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    is_garbled = isinstance(error, DecodeError) or str(error).startswith("Could not decode to UTF-8")
    return is_garbled or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Database:
    """One thread uses `writer`, one `quickly`, and any other `reading`. With no folder, nothing outlives the process.

    `damage` is set by whoever first finds the file damaged. The writing thread then calls `replace`.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._lock = ExitStack()
        self._stack = ExitStack()
        self._idle: SimpleQueue[sqlite3.Connection] = SimpleQueue()
        self._quick_is_used = Lock()
        self.damage: str | None = None
        try:
            if folder:
                taken = f"another gateway is using {folder}; give each its own --data"
                self._lock.enter_context(holding(folder, if_taken=taken))
            self._open(afresh=False)
        except (OSError, sqlite3.Error) as error:
            self.close()
            where = folder or "a temporary file"
            raise FdrstreamError(f"cannot keep the read model in {where}: {self.cause_of(error)}") from None

    def cause_of(self, error: Exception) -> str:
        """SQLite can call a full disk an I/O error, or a file that it cannot open."""
        with suppress(OSError):
            if shutil.disk_usage(self._folder or tempfile.gettempdir()).free < _NEARLY_NOTHING_BYTES:
                return "the disk is full"
        return str(error)

    def _open(self, afresh: bool) -> None:
        if self._folder is None:
            self._open_temporary()
            return
        path = self._folder / FILE_NAME
        if afresh or not _is_usable(path):
            for suffix in ("", "-wal", "-shm"):
                Path(f"{path}{suffix}").unlink(missing_ok=True)
        self._connect(path.resolve().as_uri())

    def replace(self) -> None:
        """With an empty file, once the readings under way have ended."""
        old_readers = [self._idle.get() for _ in range(READERS)]
        with self._quick_is_used:
            self._stack.close()
            try:
                self._open(afresh=True)
            except (OSError, sqlite3.Error) as error:
                for each in old_readers:  # So that those who wait for one fail, and the gateway can end.
                    self._idle.put(each)
                raise CannotReplace(f"the damaged read model cannot be replaced: {self.cause_of(error)}") from None
        self.damage = None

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
        self.writer.execute(f"PRAGMA synchronous = {'NORMAL' if self._folder else 'OFF'}")
        self.writer.execute("PRAGMA journal_size_limit = 67108864")
        self.writer.execute("PRAGMA secure_delete = FAST")  # Some builds would write zeros over each freed page.
        self.writer.execute("PRAGMA threads = 2")  # For sorting.
        if not self.writer.execute("PRAGMA user_version").fetchone()[0]:
            self.writer.executescript(_SCHEMA.read_text(encoding="utf-8"))
            add_what_0_2_lacks(self.writer)
            with suppress(sqlite3.OperationalError):  # Before SQLite 3.34, a search reads every row.
                self.writer.executescript(_SEARCH)
            self.writer.execute(f"PRAGMA user_version = {LAYOUT}")
        self.has_search = bool(self.writer.execute("SELECT 1 FROM sqlite_master WHERE name = 'search'").fetchone())
        self.quick = self._reader(address)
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
    def _noticing_damage(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, DecodeError) as error:
            if not is_damage(error):
                raise
            self.damage = str(error)
            raise Damaged(self.damage) from None

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        with self._noticing_damage():
            self.writer.execute("BEGIN IMMEDIATE")
            with self.writer:
                yield self.writer

    def checkpoint_rarely(self, is_rare: bool) -> None:
        """Each checkpoint waits for the disk. A longer log would slow the readers, of which a first fill has none."""
        self.writer.execute(f"PRAGMA wal_autocheckpoint = {16_000 if is_rare else 1000}")

    def sort_on_disk(self, write: Callable[[sqlite3.Connection], None]) -> None:
        """One transaction, whose sorting takes temporary files and not memory, if there is a place for them."""
        try:
            self.writer.execute("PRAGMA temp_store = FILE")
            with suppress(sqlite3.OperationalError):
                with self.writing() as sql:
                    write(sql)
                return
        finally:
            self.writer.execute("PRAGMA temp_store = MEMORY")
        with self.writing() as sql:
            write(sql)

    @contextmanager
    def quickly(self) -> Iterator[sqlite3.Connection]:
        """For one row, from the event loop."""
        with self._quick_is_used, self._noticing_damage():
            yield self.quick

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """All that is read inside is of one moment."""
        connection = self._idle.get()
        try:
            with self._noticing_damage():
                connection.execute("BEGIN")
                yield connection
        finally:
            with suppress(sqlite3.Error):
                connection.rollback()
            self._idle.put(connection)

    def check(self, should_stop: Callable[[], bool]) -> None:
        """Reads the whole file, and sets `damage` if its structure is broken."""
        with suppress(Damaged, sqlite3.OperationalError), self.reading() as sql:
            sql.set_progress_handler(should_stop, 10_000)
            try:
                (verdict,) = sql.execute("PRAGMA quick_check(1)").fetchone()
            finally:
                sql.set_progress_handler(None, 0)
            if verdict != "ok":
                self.damage = verdict.splitlines()[-1]

    def empty(self) -> None:
        with self.writing() as sql:
            for table in _TABLES:
                sql.execute(f"DELETE FROM {table}")
            if self.has_search:
                sql.execute("INSERT INTO search (search) VALUES ('delete-all')")

    def close(self) -> None:
        self._stack.close()
        self._lock.close()


def add_what_0_2_lacks(sql: sqlite3.Connection) -> None:
    """One statement at a time, since a script would commit the transaction around it."""
    for statement in _SCHEMA.with_name("since_0_2.sql").read_text(encoding="utf-8").split(";\n"):
        sql.execute(statement)


def choose(sql: sqlite3.Connection, streams: Iterable[str]) -> None:
    """Until the reading ends, a query can say `stream IN chosen`."""
    sql.executemany("INSERT OR IGNORE INTO chosen VALUES (?)", ((name,) for name in streams))


def _is_usable(path: Path) -> bool:
    """A full disk is no reason to throw the file away, and raises."""
    try:
        with closing(sqlite3.connect(path)) as sql:
            if sql.execute("PRAGMA user_version").fetchone()[0] not in (_LAYOUT_OF_0_2, LAYOUT):
                return False
            sql.execute("SELECT * FROM progress").fetchall()
    except sqlite3.DatabaseError as error:
        if not is_damage(error):
            raise
        log.warning("%s is damaged (%s), and is filled again from the topics", path, error)
        return False
    return True
