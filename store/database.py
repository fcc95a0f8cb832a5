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

# A listing reads this many rows at a time, so that it holds neither the lock for long nor much memory.
PAGE = 500
# A page also ends once it passes this size, because a peer chooses how large some rows are.
PAGE_BYTES = 128 * 1024
# A page's size is measured after every so many rows.
_ROWS_MEASURED = 4
# The write-ahead log is moved into the database once it has this many pages.
_LOG_PAGES = 8000
# A write-ahead log up to this size is not worth emptying.
_SMALL_LOG = 512 * 1024
_BATCH_SIZES = (64, 8, 1)

_JOINED = nullcontext()

# sqlite3 searches anew for a way to adapt each `bytes` and None, which takes longer than storing the row.
# These adapters change nothing, and end that search at once.
sqlite3.adapters.setdefault((bytes, sqlite3.PrepareProtocol), bytes)
sqlite3.adapters.setdefault((type(None), sqlite3.PrepareProtocol), dict[None, None]().get)


class Database:
    """Owns one SQLite connection and its re-entrant lock. Any thread may call it.

    `changed` is emitted after each transaction that changed a row. `damaged` is set once SQLite has reported
    the file as corrupt.
    """

    def __init__(
        self,
        path: pathlib.Path,
        migrations: Sequence[str],
        *,
        durable: bool = True,
        log_pages: int = _LOG_PAGES,
    ) -> None:
        """Opens the file and brings it to the newest version.

        Script n of `migrations` leads from version n to n + 1, and version 0 is an empty file. A released
        script never changes. Unless the database is `durable`, a power cut may undo its last transactions.
        """
        self._lock = threading.RLock()
        self._connection = _connect(path)
        self._log_file = pathlib.Path(f"{path}-wal")
        self.changed = Signal()
        self.damaged = False
        self._writer: int | None = None  # This is the id of the thread that is in a transaction.
        try:
            found = self.value("PRAGMA user_version")
            if found > len(migrations):
                raise NewerFormat(path)
            self._connection.executescript(
                f"PRAGMA journal_mode = WAL; PRAGMA synchronous = {'FULL' if durable else 'NORMAL'};"
                "PRAGMA fullfsync = ON;"
                f"PRAGMA wal_autocheckpoint = {log_pages}; PRAGMA journal_size_limit = 4000000;"
                f"PRAGMA cache_size = {-16000 if durable else -4000};"
            )
            if due := migrations[found:]:
                # All steps share one transaction, so that a crash leaves the old version whole.
                steps = "\n;".join(due)
                self._connection.executescript(
                    f"BEGIN; {steps}\n; PRAGMA user_version = {len(migrations)}; COMMIT;"
                )
                if found:
                    # On a full disk the free pages stay in the file.
                    with suppress(sqlite3.OperationalError):
                        self._connection.execute("VACUUM")
            # A migration may replace a table that others refer to, and may need more room than memory has.
            self._connection.executescript("PRAGMA foreign_keys = ON; PRAGMA temp_store = MEMORY;")
        except BaseException:
            self._connection.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def empty_log(self) -> None:
        """Moves a large write-ahead log into the database, and gives its room back to the disk."""
        with suppress(sqlite3.OperationalError, OSError):
            if self._log_file.stat().st_size > _SMALL_LOG:
                self.rows("PRAGMA wal_checkpoint(TRUNCATE)")

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Holds the lock without starting a transaction, to keep other threads out across several."""
        with self._lock:
            yield

    def transaction(self) -> AbstractContextManager[None]:
        """Returns a context that holds the lock and a transaction. An inner one joins the outer one."""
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
                self._note_damage(error)
                if _result_code(error) in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
                    # After a checkpoint, a write-ahead log that cannot grow is used again from its start.
                    with suppress(sqlite3.Error):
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
                self._note_damage(error)
                raise

    def value(self, sql: str, *parameters: object) -> Any:
        """Returns the first column of a query's first row, or None if there is no row."""
        rows = self.rows(sql, *parameters)
        return rows[0][0] if rows else None

    def pages(self, sql: str, after: object, *parameters: object) -> Iterator[Row]:
        """Yields a query's rows in order of their first column, and releases the lock between pages.

        `sql` takes the last value seen as parameter 1, which starts as `after`.
        """
        while True:
            page, is_last = self.page(f"{sql} ORDER BY 1", (after, *parameters))
            yield from page
            if is_last:
                return
            after = page[-1][0]

    def with_rows(self, sql: str, rows: Sequence[Row], *leading: object) -> list[Row]:
        """Runs `sql` with `(?, ...), ...` in place of its `{}`, and returns the resulting rows.

        The `leading` parameters come before those of `rows`. One statement takes many rows, because each
        statement releases the GIL and has to wait for it again.
        """
        found, done = [], 0
        while done < len(rows):
            # Batches come in few sizes, so that their statements stay in the cache.
            count = next(size for size in _BATCH_SIZES if size <= len(rows) - done)
            values = ",".join([f"({','.join('?' * len(rows[0]))})"] * count)
            found += self.rows(sql.format(values), *leading, *chain.from_iterable(rows[done : done + count]))
            done += count
        return found

    def among(self, sql: str, values: Sequence[object], *leading: object) -> list[Row]:
        """Runs `sql` with batches of `values` in its `IN ({})`, and returns the resulting rows."""
        return self.with_rows(sql, [(value,) for value in values], *leading)

    def insert(self, table: str, rows: Sequence[Row], ending: str = "") -> None:
        """Inserts rows in one transaction. `ending` is added to the statement, as for `ON CONFLICT`."""
        with self.transaction():
            self.with_rows(f"INSERT INTO {table} VALUES {{}} {ending}", rows)

    @property
    def revision(self) -> int:
        """Returns a number that rises whenever a row is changed."""
        return self._connection.total_changes

    def last_id(self, table: str) -> int:
        """Returns the highest id that a table with AUTOINCREMENT has ever had, or 0."""
        return self.value("SELECT seq FROM sqlite_sequence WHERE name = ?", table) or 0

    def run(self, sql: str, *parameters: object) -> int:
        """Runs one statement in a transaction, and returns the id of the last row inserted."""
        with self.transaction():
            return self._connection.execute(sql, parameters).lastrowid or 0

    def run_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        with self.transaction():
            self._connection.executemany(sql, rows)

    def page(self, sql: str, parameters: Sequence[object], limit: int = 0) -> tuple[list[Row], bool]:
        """Returns a query's first rows, and whether they are all that there are."""
        page: list[Row] = []
        size, limit = 0, limit or PAGE
        with self._lock:
            try:
                with closing(self._connection.execute(f"{sql} LIMIT {limit}", parameters)) as cursor:
                    while size < PAGE_BYTES and (rows := cursor.fetchmany(_ROWS_MEASURED)):
                        page += rows
                        size += len(marshal.dumps(rows, 2))  # This is far quicker than adding up the columns.
            except sqlite3.DatabaseError as error:
                self._note_damage(error)
                raise
        return page, size < PAGE_BYTES and len(page) < limit

    def _note_damage(self, error: BaseException) -> None:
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
        # The disk is too full for SQLite's shared-memory file. An exclusive connection does not need one.
        connection = connect()
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    return connection


def open_or_replace(
    path: pathlib.Path, migrations: Sequence[str], *, durable: bool = True, log_pages: int = _LOG_PAGES
) -> Database:
    """Opens a database that the device can do without. A damaged file is replaced by an empty one."""
    try:
        return Database(path, migrations, durable=durable, log_pages=log_pages)
    except sqlite3.DatabaseError as error:
        if not is_damage(error):
            raise
    rename_damaged(path)
    return Database(path, migrations, durable=durable, log_pages=log_pages)


def rename_damaged(path: pathlib.Path) -> None:
    """Renames a closed database to `*.damaged`, and deletes its write-ahead log."""
    for suffix in ("-wal", "-shm"):
        pathlib.Path(f"{path}{suffix}").unlink(missing_ok=True)
    path.replace(path.with_suffix(".damaged"))


def is_damage(error: BaseException) -> bool:
    """Returns True if SQLite has found a file to be corrupt, or not to be a database."""
    return _result_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def _result_code(error: BaseException) -> int:
    """Returns SQLite's primary result code, or 0 for an error that is not from SQLite."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
