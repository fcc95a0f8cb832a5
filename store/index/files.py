"""What each folder held when it was last scanned or written."""

import os
import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum

from msgspec import Struct, msgpack
from msgspec.structs import astuple

from capabilities.paths import Path, key_range, path_key, path_of_key
from store.database import Database, Row
from store.index.numbers import NUMBER, Numbers
from store.index.schema import is_marked
from store.model.records import Record, encode_record, stored_record
from store.state.spaces import Folder


def _record_of(copy: str) -> str:
    """Returns SQL for the record of the copy with this id."""
    return (
        "(SELECT coalesce(c.record, e.opened, e.record)"
        f" FROM copies c LEFT JOIN entries e ON e.seq = c.entry WHERE c.id = {copy})"
    )


_COLUMNS = (
    f"parent, name, stamp, coalesce(record, {_record_of('f.copy')}), copy, sure, state, local_identity, hold"
)
_STATS = f"SELECT name, stamp, sure AND state = 0 FROM files WHERE folder = {NUMBER} AND parent = ?"
_PUT = (
    f"INSERT INTO files SELECT ?, column1, column2, column3, nullif(column4, {_record_of('column5')}),"
    " column5, column6, column7, column8, column9 FROM (VALUES {})"
)


class FileStat(Struct, frozen=True, array_like=True, gc=False):
    """The part of a file's `stat` that is compared. While it is the same, the file counts as unchanged."""

    mode: int
    size: int
    mtime: int
    ctime: int
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> "FileStat":
        mode = status.st_mode
        if stat.S_ISDIR(mode):  # A directory's size and times change with its children.
            return cls(mode, 0, 0, 0, 0)
        return cls(mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    @property
    def lasting(self) -> "FileStat":
        """Returns this without `ctime`, which is the one field that a rename changes."""
        return FileStat(self.mode, self.size, self.mtime, 0, self.inode)


class State(IntEnum):
    """How a file in a folder relates to its record."""

    SYNCED = 0
    LOCAL = 1  # The file holds an edit that this device may not publish, or is holding back.
    EXCLUDED = 2  # The file is ignored or not selected, so removing it is not a deletion.
    MISSING = 3  # The file is gone, and its deletion is about to be published.
    HELD = 4  # The file is gone, with so many others that the user must confirm the deletion.
    DAMAGED = 5  # The file's bytes have changed although its `FileStat` has not.


class Hold(IntEnum):
    """What is to happen to a local file that looks like an older version put back."""

    NONE = 0
    PENDING = 1  # It waits a moment, to see whether a whole folder is being put back.
    ASKED = 2  # It waits for the user's answer.
    SEND = 3  # The next scan sends it as an edit.
    DISCARD = 4  # The next scan takes it for an old version, which a sync then replaces.


class IndexedFile(Struct, frozen=True):
    """What the index remembers of one file or directory in a folder."""

    path: Path
    stat: FileStat
    record: Record  # This is the version that was on disk, or the one that a local edit began from.
    copy: int | None = None
    sure: bool = True  # This is False if the file was so fresh that a further edit might not change `stat`.
    state: State = State.SYNCED
    local_identity: bytes | None = None
    hold: Hold = Hold.NONE

    @property
    def local(self) -> bool:
        return self.state is State.LOCAL


class Files:
    """Owns the table `files`. Any thread may call it."""

    def __init__(self, database: Database) -> None:
        self._db = database

    def get(self, folder: Folder, path: Path) -> IndexedFile | None:
        sql = f"SELECT {_COLUMNS} FROM files f WHERE folder = {NUMBER} AND parent = ? AND name = ?"
        return next(map(_indexed, self._db.rows(sql, folder.id, path_key(path[:-1]), path[-1])), None)

    def names_in(self, folder: Folder, parent: Path) -> set[bytes]:
        sql = f"SELECT name FROM files WHERE folder = {NUMBER} AND parent = ?"
        return {name for (name,) in self._db.rows(sql, folder.id, path_key(parent))}

    def stats_in(
        self, folder: Folder, parent: Path, first: bytes, last: bytes
    ) -> dict[bytes, FileStat | None]:
        """Returns the `FileStat` of each child from `first` to `last`, or None for one to examine anyway."""
        rows = self._db.rows(f"{_STATS} AND name BETWEEN ? AND ?", folder.id, path_key(parent), first, last)
        return {name: _decode_stat(file_stat) if trusted else None for name, file_stat, trusted in rows}

    def has_files(self, folder: Folder) -> bool:
        """Returns True if the folder holds anything but directories."""
        sql = f"SELECT stamp FROM files WHERE folder = {NUMBER}"
        if self._db.value(f"{sql} AND copy IS NOT NULL LIMIT 1", folder.id):
            return True
        return not all(_decode_stat(file_stat).is_directory for (file_stat,) in self._db.rows(sql, folder.id))

    def file_stats(self, folder: Folder) -> Iterator[tuple[FileStat, State]]:
        rows = self._db.rows(f"SELECT stamp, state FROM files WHERE folder = {NUMBER}", folder.id)
        return ((_decode_stat(file_stat), State(state)) for file_stat, state in rows)

    def beginning(self, folder: Folder, parent: Path, start: bytes) -> list[Path]:
        """Returns the children of `parent` whose names begin with `start`, followed by an ASCII byte."""
        return self._paths(
            folder, "parent = ? AND name > ? AND name < ?", path_key(parent), start, start + b"\x80"
        )

    def marked(self, folder: Folder) -> list[Path]:
        """Returns the paths whose last component is named like a conflict copy."""
        return self._paths(folder, is_marked("name"), index="INDEXED BY marked_files")

    def stats_at(self, folder: Folder, paths: Iterable[Path]) -> dict[Path, FileStat | None]:
        """Returns what `stats_in` would for those of the paths that the index has a row for."""
        names = defaultdict(list)
        for path in paths:
            names[path[:-1]].append(path[-1])
        return {
            (*parent, name): _decode_stat(file_stat) if trusted else None
            for parent, some in names.items()
            for name, file_stat, trusted in self._db.among(
                f"{_STATS} AND name IN ({{}})", some, folder.id, path_key(parent)
            )
        }

    def below(self, folder: Folder, path: Path) -> list[Path]:
        """Returns the paths at any depth below a directory, without the directory itself."""
        return self._paths(folder, "parent >= ? AND parent < ?", *key_range(path))

    def in_state(self, folder: Folder, state: State) -> list[Path]:
        """Returns the paths in a state, which must not be `SYNCED`."""
        return self._paths(folder, "state != 0 AND state = ?", state.value)

    def with_hold(self, folder: Folder, hold: Hold) -> list[IndexedFile]:
        sql = f"SELECT {_COLUMNS} FROM files f WHERE folder = {NUMBER} AND state != 0"
        sql += " AND state = ? AND hold = ?"
        return list(map(_indexed, self._db.rows(sql, folder.id, State.LOCAL.value, hold.value)))

    def has_missing(self, folder: Folder) -> bool:
        """Returns True if a deletion, or a file that reverted to an earlier version, awaits a decision."""
        return self._has_row(folder, State.MISSING) or self.has_gone_back(folder)

    def has_gone_back(self, folder: Folder) -> bool:
        """Returns True if a file that reverted to an earlier version is about to be sent or held back."""
        return self._has_row(folder, State.LOCAL, Hold.PENDING)

    def awaits_answer(self, folder: Folder) -> bool:
        """Returns True if the user has yet to confirm deletions, or files that reverted."""
        return self._has_row(folder, State.HELD) or self._has_row(folder, State.LOCAL, Hold.ASKED)

    def forget_folder(self, folder: Folder) -> None:
        self._db.run(f"DELETE FROM files WHERE folder = {NUMBER}", folder.id)

    def _has_row(self, folder: Folder, state: State, hold: Hold = Hold.NONE) -> bool:
        sql = f"SELECT 1 FROM files WHERE folder = {NUMBER} AND state != 0 AND state = ? AND hold = ? LIMIT 1"
        return bool(self._db.value(sql, folder.id, state.value, hold.value))

    def put(self, folder: Folder, file: IndexedFile) -> None:
        self.put_all(folder, [file])

    def put_all(self, folder: Folder, files: Sequence[IndexedFile]) -> None:
        if files:
            with self._db.transaction():
                self._db.with_rows(_PUT, list(map(_row, files)), Numbers(self._db)[folder.id])

    def set_state(self, folder: Folder, path: Path, state: State) -> None:
        sql = f"UPDATE files SET state = ? WHERE folder = {NUMBER} AND parent = ? AND name = ?"
        self._db.run(sql, state.value, folder.id, path_key(path[:-1]), path[-1])

    def exclude(self, folder: Folder, path: Path) -> None:
        """Marks a path and all below it as excluded, except for local edits and damaged files."""
        sql = (
            f"UPDATE files SET state = {State.EXCLUDED} "
            f"WHERE state NOT IN ({State.LOCAL}, {State.EXCLUDED}, {State.DAMAGED})"
        )
        with self._db.transaction():
            self._db.run(
                f"{sql} AND folder = {NUMBER} AND parent = ? AND name = ?",
                folder.id,
                path_key(path[:-1]),
                path[-1],
            )
            self._db.run(
                f"{sql} AND folder = {NUMBER} AND parent >= ? AND parent < ?", folder.id, *key_range(path)
            )

    def remove(self, folder: Folder, path: Path) -> None:
        sql = f"DELETE FROM files WHERE folder = {NUMBER} AND parent = ? AND name = ?"
        self._db.run(sql, folder.id, path_key(path[:-1]), path[-1])

    def _paths(self, folder: Folder, condition: str, *parameters: object, index: str = "") -> list[Path]:
        rows = self._db.rows(
            f"SELECT parent, name FROM files {index} WHERE folder = {NUMBER} AND {condition}",
            folder.id,
            *parameters,
        )
        return [(*path_of_key(parent), name) for parent, name in rows]


def _row(file: IndexedFile) -> Row:
    return (
        path_key(file.path[:-1]),
        file.path[-1],
        _encode_stat(file.stat),
        encode_record(file.record),
        file.copy,
        int(file.sure),
        int(file.state),
        file.local_identity,
        int(file.hold),
    )


def _encode_stat(file_stat: FileStat) -> bytes | str:
    """Returns MessagePack, or the first release's decimal text if a number has more than 64 bits."""
    try:
        return msgpack.encode(file_stat)
    except OverflowError:
        return " ".join(map(str, astuple(file_stat)))


def _decode_stat(stored: bytes | str) -> FileStat:
    return _unpack_stat(stored) if isinstance(stored, bytes) else FileStat(*map(int, stored.split()))


_unpack_stat = msgpack.Decoder(FileStat).decode


def _indexed(row: Row) -> IndexedFile:
    parent, name, file_stat, record, copy, sure, state, local_identity, hold = row
    path = (*path_of_key(parent), name)
    return IndexedFile(
        path,
        _decode_stat(file_stat),
        stored_record(record),
        copy,
        bool(sure),
        State(state),
        local_identity,
        Hold(hold),
    )
