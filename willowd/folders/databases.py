"""SQLite databases, which are whole only together with the journal that lies beside them.

A journal never travels. A database travels alone when it has none, and otherwise as a snapshot that
includes what the journal has committed.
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
# How each side file begins when it is in effect. The third is the index of the write-ahead log.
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
    """Returns the database that a file of this name would belong to."""
    if not path[-1].endswith(_SUFFIXES) or not (name := path[-1].rpartition(b"-")[0]):
        return None
    return (*path[:-1], name)


def side_files(path: Path) -> list[Path]:
    return [(*path[:-1], path[-1] + suffix) for suffix in _SUFFIXES]


def begins_like_side_file(path: Path, data: bytes) -> bool:
    return any(path[-1].endswith(end) and data.startswith(start) for end, start in _BEGINNINGS.items())


def is_side_file(tree: Tree, path: Path) -> bool:
    """Tells by the bytes on disk, so that a user's `travel-journal` is synced like any other file."""
    database = database_for(path)
    return database is not None and (
        _beginning(tree, database).startswith(_DATABASE_BEGINNING)
        or any(begins_like_side_file(side, _beginning(tree, side)) for side in side_files(database))
    )


def journal_of(tree: Tree, path: Path, size: int) -> bytes | None:
    """Returns the suffix of the journal without which the file at `path` is not whole, if it has one."""
    for suffix in (ROLLBACK_JOURNAL, WRITE_AHEAD_LOG) if size % DATABASE_PAGE == 0 else ():
        if _beginning(tree, (*path[:-1], path[-1] + suffix)).startswith(_BEGINNINGS[suffix]):
            return suffix
    return None


def write_snapshot(tree: Tree, path: Path, name: str) -> bytes:
    """Writes the database with its committed log into the spool, flushed, and returns the file.

    SQLite only ever sees a private copy, so the program at work meets no lock of ours. A page that it moves
    into the database meanwhile is in the log too, unless the log has started again.
    """
    log, scratch = (*path[:-1], path[-1] + WRITE_AHEAD_LOG), _scratch(tree.folder)
    copy, snapshot = os.path.join(scratch, b"database"), os.path.join(tree.folder.spool, name.encode())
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
    shutil.rmtree(_scratch(folder), ignore_errors=True)


def _scratch(folder: Folder) -> bytes:
    return os.path.join(folder.marker, b"snapshot")


def _beginning(tree: Tree, path: Path) -> bytes:
    with suppress(OSError):  # The name may be too long for the suffix.
        return tree.read(path, len(_DATABASE_BEGINNING))
    return b""
