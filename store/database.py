"""One SQLite file, shared between threads."""

import marshal
import pathlib
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from functools import partial
from itertools import chain
from typing import Any

from store.errors import NewerFormat
from store.signals import Signal

Row = tuple[Any, ...]

# Rows read at a time, so that a long listing holds neither the lock nor much memory.
PAGE = 500
# A page also ends once it passes this size, because a peer chooses how large some rows are.
PAGE_BYTES = 128 * 1024
# A page's size is measured after every so many rows.
_ROWS_MEASURED = 4
_BATCH_SIZES = (64, 8, 1)

_JOINED = nullcontext()


class Database:
    def __init__(
        self, path: pathlib.Path, migrations: Sequence[str], *, durable: bool = True, log_pages: int = 8000
    ) -> None:
        """Opens the file and brings it to the newest version.

        Script n of `migrations` leads from version n to n + 1, and version 0 is an empty file. A released
        script never changes. Unless the database is `durable`, a power cut may undo its last transactions.
        """
        self._lock = threading.RLock()
        self._connection = _connect(path)
        self.changed = Signal()
        self.damaged = False
        self._writer: int | None = None  # the thread that is in a transaction
        try:
            found = self.value("PRAGMA user_version")
            if found > len(migrations):
                raise NewerFormat(path)
            self._connection.executescript(
                f"PRAGMA journal_mode = WAL; PRAGMA synchronous = {'FULL' if durable else 'NORMAL'};"
                "PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON; PRAGMA temp_store = MEMORY;"
                f"PRAGMA wal_autocheckpoint = {log_pages}; PRAGMA journal_size_limit = 4000000;"
                f"PRAGMA cache_size = {-16000 if durable else -4000};"
            )
            if due := migrations[found:]:  # One transaction, so that a crash leaves the old version whole.
                steps = "\n;".join(due)
                self._connection.executescript(
                    f"BEGIN; {steps}\n; PRAGMA user_version = {len(migrations)}; COMMIT;"
                )
        except BaseException:
            self._connection.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keeps other threads out across several transactions."""
        with self._lock:
            yield

    def transaction(self) -> AbstractContextManager[None]:
        """Also keeps other threads out. An inner transaction joins the outer one."""
        return _JOINED if self._writer == threading.get_ident() else self._transaction()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._lock:
            before = self._connection.total_changes
            self._connection.execute("BEGIN")
            self._writer = threading.get_ident()
            try:
                yield
                self._connection.commit()
            except BaseException as error:
                self._connection.rollback()
                self._note(error)
                if getattr(error, "sqlite_errorcode", 0) & 0xFF in (
                    sqlite3.SQLITE_FULL,
                    sqlite3.SQLITE_IOERR,
                ):
                    with suppress(sqlite3.Error):  # a log that cannot grow can be used again from its start
                        self._connection.execute("PRAGMA wal_checkpoint(RESTART)")
                raise
            finally:
                self._writer = None
            changed = self._connection.total_changes != before
        if changed:
            self.changed.emit()

    def rows(self, sql: str, *parameters: object) -> list[Row]:
        with self._lock:
            try:
                return self._connection.execute(sql, parameters).fetchall()
            except sqlite3.DatabaseError as error:
                self._note(error)
                raise

    def value(self, sql: str, *parameters: object) -> Any:
        rows = self.rows(sql, *parameters)
        return rows[0][0] if rows else None

    def pages(self, sql: str, after: object, *parameters: object) -> Iterator[Row]:
        """Rows in order of their first column. `sql` takes the last value seen as parameter 1."""
        while True:
            page, is_last = self._page(f"{sql} ORDER BY 1 LIMIT {PAGE}", (after, *parameters))
            yield from page
            if is_last:
                return
            after = page[-1][0]

    def with_rows(self, sql: str, rows: Sequence[Row], *leading: object) -> list[Row]:
        """Runs `sql` with `(?, ...), ...` for its `{}`, after any `leading` parameters.

        Each statement lets go of the interpreter, and has to wait for it again. So it takes many rows.
        """
        found, done = [], 0
        while done < len(rows):
            # Few sizes, so that the statements stay compiled.
            count = next(size for size in _BATCH_SIZES if size <= len(rows) - done)
            values = ",".join([f"({','.join('?' * len(rows[0]))})"] * count)
            found += self.rows(sql.format(values), *leading, *chain.from_iterable(rows[done : done + count]))
            done += count
        return found

    def among(self, sql: str, values: Sequence[object], *leading: object) -> list[Row]:
        """The same for `IN ({})`."""
        return self.with_rows(sql, [(value,) for value in values], *leading)

    def insert(self, table: str, rows: Sequence[Row], ending: str = "") -> None:
        with self.transaction():
            self.with_rows(f"INSERT INTO {table} VALUES {{}} {ending}", rows)

    @property
    def revision(self) -> int:
        return self._connection.total_changes

    def last_id(self, table: str) -> int:
        """For a table with AUTOINCREMENT."""
        return self.value("SELECT seq FROM sqlite_sequence WHERE name = ?", table) or 0

    def run(self, sql: str, *parameters: object) -> int:
        """Returns the id of the last row inserted."""
        with self.transaction():
            return self._connection.execute(sql, parameters).lastrowid or 0

    def run_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        with self.transaction():
            self._connection.executemany(sql, rows)

    def _page(self, sql: str, parameters: Sequence[object]) -> tuple[list[Row], bool]:
        """Returns the first rows, and whether they are all that there are."""
        page: list[Row] = []
        size = 0
        with self._lock:
            try:
                with closing(self._connection.execute(sql, parameters)) as cursor:
                    while size < PAGE_BYTES and (rows := cursor.fetchmany(_ROWS_MEASURED)):
                        page += rows
                        size += len(marshal.dumps(rows, 2))  # This is far quicker than adding up the columns.
            except sqlite3.DatabaseError as error:
                self._note(error)
                raise
        return page, size < PAGE_BYTES and len(page) < PAGE

    def _note(self, error: BaseException) -> None:
        if is_damage(error):
            self.damaged = True
            self.changed.emit()


def _connect(path: pathlib.Path) -> sqlite3.Connection:
    connect = partial(
        sqlite3.connect, path, isolation_level=None, check_same_thread=False, cached_statements=256
    )
    connection = connect()
    try:
        connection.execute("PRAGMA user_version")
    except sqlite3.DatabaseError as error:
        connection.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_IOERR_SHMSIZE:
            raise
        # The disk is too full for the file through which connections share a log. One alone needs none.
        (connection := connect()).execute("PRAGMA locking_mode = EXCLUSIVE")
    return connection


def open_or_replace(path: pathlib.Path, migrations: Sequence[str], *, durable: bool = True) -> Database:
    """For what a device can do without: a damaged file is set aside, and an empty one takes its place."""
    try:
        return Database(path, migrations, durable=durable)
    except sqlite3.DatabaseError as error:
        if not is_damage(error):
            raise
    set_aside(path)
    return Database(path, migrations, durable=durable)


def set_aside(path: pathlib.Path) -> None:
    for suffix in ("-wal", "-shm"):
        pathlib.Path(f"{path}{suffix}").unlink(missing_ok=True)
    path.replace(path.with_suffix(".damaged"))


def is_damage(error: BaseException) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
