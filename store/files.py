"""What each folder held when it was last looked at, and how far it has come."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from capabilities import cbor
from capabilities.paths import Path, key_range, path_key, path_of_key
from store.database import Database, Row
from store.records import Record, decode_record
from store.spaces import Folder


class Phase(StrEnum):
    """Nothing is fetched for a folder, or written to it, unless it is ready."""

    JOINING = "joining"  # must reconcile with a peer before it publishes
    RECONCILED = "reconciled"  # has, and its first scan must tell old copies from new work
    UNSCANNED = "unscanned"  # began as a new space or an empty directory
    READY = "ready"
    PAUSED = "paused"  # was ready, and its marker is missing


class Stamp(NamedTuple):
    """While this stays the same, a file is taken to be unchanged."""

    mode: int
    size: int
    mtime: int
    ctime: int
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        if stat.S_ISDIR(status.st_mode):  # the rest changes with its children
            return cls(stat.S_IFDIR, 0, 0, 0, 0)
        return cls(status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    def survives_as(self, moved: "Stamp") -> bool:
        """Whether this is the same unchanged file after a rename, which alters ctime."""
        return self._replace(ctime=0) == moved._replace(ctime=0)


@dataclass(frozen=True, slots=True)
class Indexed:
    path: Path
    stamp: Stamp
    record: Record  # the version that was on disk
    copy: int | None = None
    sure: bool = True  # false if it was so fresh that a further edit might keep the stamp
    local: bool = False  # holds an edit on top of `record` that this device may not publish


class Files:
    def __init__(self, database: Database) -> None:
        self._db = database
        self._scans_asked: dict[str, object] = {}
        self._scans_done: dict[str, object] = {}

    def ask_for_scan(self, folder: Folder) -> None:
        """No peer is told that this device is idle until a scan has begun after this, and ended."""
        self._scans_asked[folder.id] = object()
        self._db.on_change()

    def awaits_scan(self, folder: Folder) -> bool:
        """True as well of a folder that this process has not scanned yet."""
        return self._scans_done.get(folder.id) is not self._scans_asked.setdefault(folder.id, object())

    @contextmanager
    def full_scan(self, folder: Folder) -> Iterator[None]:
        awaited = self.awaits_scan(folder)
        asked = self._scans_asked[folder.id]
        yield
        self._scans_done[folder.id] = asked
        if awaited:
            self._db.on_change()

    def phase(self, folder: Folder) -> Phase:
        return Phase(self._db.value("SELECT phase FROM phases WHERE folder = ?", folder.id) or Phase.JOINING)

    def set_phase(self, folder: Folder, phase: Phase) -> None:
        self._db.run("INSERT OR REPLACE INTO phases VALUES (?, ?)", folder.id, phase.value)

    def get(self, folder: Folder, path: Path) -> Indexed | None:
        sql = "SELECT * FROM files WHERE folder = ? AND parent = ? AND name = ?"
        return next(map(_indexed, self._db.rows(sql, folder.id, path_key(path[:-1]), path[-1])), None)

    def stamps_in(self, folder: Folder, parent: Path) -> dict[bytes, Stamp | None]:
        """None for a file that must be looked at whatever its stamp."""
        sql = "SELECT name, stamp, sure AND NOT local FROM files WHERE folder = ? AND parent = ?"
        rows = self._db.rows(sql, folder.id, path_key(parent))
        return {name: _stamp(stamp) if trusted else None for name, stamp, trusted in rows}

    def beginning(self, folder: Folder, parent: Path, start: bytes) -> list[Path]:
        """The children of `parent` whose names begin with `start`, and go on in ASCII."""
        sql = "SELECT name FROM files WHERE folder = ? AND parent = ? AND name > ? AND name < ?"
        rows = self._db.rows(sql, folder.id, path_key(parent), start, start + b"\x80")
        return [(*parent, name) for (name,) in rows]

    def below(self, folder: Folder, path: Path) -> Iterator[Path]:
        sql = "SELECT parent, name FROM files WHERE folder = ? AND parent >= ? AND parent < ?"
        return (
            (*path_of_key(parent), name) for parent, name in self._db.rows(sql, folder.id, *key_range(path))
        )

    def put(self, folder: Folder, file: Indexed) -> None:
        self._db.run(
            "INSERT INTO files VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            folder.id,
            path_key(file.path[:-1]),
            file.path[-1],
            " ".join(map(str, file.stamp)),  # as text, because a time may overflow SQLite's integers
            file.sure,
            file.local,
            cbor.encode(file.record),
            file.copy,
        )

    def remove(self, folder: Folder, path: Path) -> None:
        sql = "DELETE FROM files WHERE folder = ? AND parent = ? AND name = ?"
        self._db.run(sql, folder.id, path_key(path[:-1]), path[-1])


def _stamp(text: str) -> Stamp:
    return Stamp(*map(int, text.split()))


def _indexed(row: Row) -> Indexed:
    _, parent, name, stamp, sure, local, record, copy = row
    return Indexed(
        (*path_of_key(parent), name), _stamp(stamp), decode_record(record), copy, bool(sure), bool(local)
    )
