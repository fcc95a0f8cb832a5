"""Handles SQLite databases, which are consistent only together with the journal beside them.

A journal is never synced. A database with no journal is sent as it is. One with a write-ahead log is sent as
a snapshot that includes what the log has committed. One with a rollback journal waits.
"""

import os
import shutil
import sqlite3
from contextlib import closing, suppress

from capabilities.paths import Path
from store import fs
from store.state.spaces import Folder
from willowd.folders import spool
from willowd.folders.tree import DATABASE_PAGE, Changed, InUse, Tree

WRITE_AHEAD_LOG, ROLLBACK_JOURNAL = b"-wal", b"-journal"
# This ends the name of a snapshot in the spool.
SNAPSHOT = ".snapshot"
# A side file that is in effect begins with these bytes. The third is the index of the write-ahead log.
_BEGINNINGS = {
    WRITE_AHEAD_LOG: (b"\x37\x7f\x06\x82", b"\x37\x7f\x06\x83"),
    ROLLBACK_JOURNAL: (b"\xd9\xd5\x05\xf9\x20\xa1\x63\xd7",),
    b"-shm": ((3007000).to_bytes(4, "little"), (3007000).to_bytes(4, "big")),
}
_SUFFIXES = tuple(_BEGINNINGS)
_DATABASE_BEGINNING = b"SQLite format 3\0"
# The header of a write-ahead log changes whenever the log starts again from its beginning.
_LOG_HEADER = 32


def database_for(path: Path) -> Path | None:
    """Returns the database that a side file of this name would belong to, or None for any other name."""
    if not path[-1].endswith(_SUFFIXES):
        return None
    name = path[-1].rpartition(b"-")[0]
    return (*path[:-1], name) if name else None


def side_files(path: Path) -> list[Path]:
    """Returns the paths of a database's write-ahead log, rollback journal and log index, in that order."""
    return [(*path[:-1], path[-1] + suffix) for suffix in _SUFFIXES]


def begins_like_side_file(path: Path, data: bytes) -> bool:
    return any(path[-1].endswith(end) and data.startswith(start) for end, start in _BEGINNINGS.items())


def is_database(tree: Tree, path: Path) -> bool:
    return _beginning(tree, path).startswith(_DATABASE_BEGINNING)


def is_side_file(tree: Tree, path: Path) -> bool:
    """Returns True if the file is a database's journal or log index.

    The bytes on disk decide, so that a user's `travel-journal` is synced like any other file.
    """
    database = database_for(path)
    return database is not None and (
        is_database(tree, database)
        or any(begins_like_side_file(side, _beginning(tree, side)) for side in side_files(database))
    )


def journal_of(tree: Tree, path: Path, size: int) -> bytes | None:
    """Returns the suffix of the journal without which the file at `path` is not whole, if it has one."""
    if size % DATABASE_PAGE != 0:
        return None
    for suffix in (ROLLBACK_JOURNAL, WRITE_AHEAD_LOG):
        if _beginning(tree, (*path[:-1], path[-1] + suffix)).startswith(_BEGINNINGS[suffix]):
            return suffix
    return None


def write_snapshot(tree: Tree, path: Path, name: str) -> bytes:
    """Writes the database with its committed log into the spool, flushes it, and returns the file's path.

    SQLite opens only a private copy, so this takes no lock that could block the database's program. A page
    that the program moves into the database meanwhile is in the log too, unless the log has started again.
    Raises `Changed` in that case, and `InUse` if SQLite cannot read the copy.
    """
    log = (*path[:-1], path[-1] + WRITE_AHEAD_LOG)
    scratch = _scratch(tree.folder)
    copy = os.path.join(scratch, b"database")
    snapshot = os.path.join(tree.folder.spool, name.encode())
    discard_unfinished(tree.folder)
    os.mkdir(scratch)
    try:
        header = tree.read(log, _LOG_HEADER)
        spool.write(copy, fs.blocks_of(tree.name(path)))
        spool.write(copy + WRITE_AHEAD_LOG, fs.blocks_of(tree.name(log)))
        if not header or tree.read(log, _LOG_HEADER) != header:
            raise Changed
        with closing(sqlite3.connect(copy)) as database:
            database.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA wal_checkpoint(TRUNCATE)")
        os.rename(copy, snapshot)
    except FileNotFoundError:
        raise Changed from None
    except sqlite3.Error:  # It is encrypted, or in a form that this SQLite does not know.
        raise InUse("it is a database with a log that only its own program can read") from None
    finally:
        discard_unfinished(tree.folder)
    fs.flush(tree.folder.spool, [snapshot])
    return snapshot


def discard_unfinished(folder: Folder) -> None:
    """Deletes the working files of a snapshot, which a crash may have left behind."""
    shutil.rmtree(_scratch(folder), ignore_errors=True)


def _scratch(folder: Folder) -> bytes:
    return os.path.join(folder.marker, b"snapshot")


def _beginning(tree: Tree, path: Path) -> bytes:
    with suppress(OSError):  # The name may be too long for the suffix.
        return tree.read(path, len(_DATABASE_BEGINNING))
    return b""
