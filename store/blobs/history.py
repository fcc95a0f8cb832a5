"""Versions that were replaced or deleted on this device, and can be brought back.

A version is kept whole, as the very file that was displaced, or else as a list of shared chunks.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain

from msgspec import Struct

from capabilities.paths import Path, key_range, path_key, path_of_key
from capabilities.timestamps import SECOND
from store.blobs.chunks import Chunks
from store.blobs.copies import Copies, Copy
from store.blobs.history_chunks import HistoryChunks, chunk_names
from store.database import Database, Row
from store.errors import Damaged
from store.fs.disks import bytes_taken
from store.index.history import HistoryRows, Priority
from store.model.content import Content
from store.model.records import Record, stored_record
from store.model.stored_entry import Origin

# A version that was replaced within this time of being written belongs to a busy file.
_BUSY = 60 * SECOND
# What a restore has replaced is dropped late for this long, so that the restore itself can be undone.
_FAVOURED_FOR = 86400 * SECOND
# This many bytes of rounding up to whole blocks are not counted, so that a tiny limit still keeps something.
_FREE_ROUNDING = 64 * 1024

_PAST = "SELECT id, namespace, key, record, copy, time, deleted FROM history"


class PastVersion(Struct, frozen=True):
    """One earlier version of a file."""

    id: int
    namespace: bytes
    path: Path
    record: Record
    copy: int | None  # This is None unless the version is kept whole.
    time: int  # This is when it stopped being current on this device.
    deleted: bool  # This is True if no other version took its place.


class VersionUsage(Struct, frozen=True):
    """A version that takes room. Its `folder` is a folder's id, or "" for the home."""

    id: int
    folder: str
    copy: int | None
    disk: int  # This leaves out shared chunks.
    newer: int  # This counts the later versions of its path.
    was_busy: bool
    priority: Priority = Priority.USUAL


class History:
    """Owns the kept versions. Any thread may call it, and the index's lock guards its state."""

    def __init__(self, database: Database, copies: Copies, chunks: Chunks, shared: HistoryChunks) -> None:
        self._db = database
        self._rows = HistoryRows(database)
        self._copies = copies
        self._chunks = chunks
        self.shared = shared
        self.has_grown = True  # The last run may have stopped before it had trimmed.
        self.pinned: frozenset[int] = frozenset()
        self._priority = Priority.USUAL

    def add(
        self, namespace: bytes, path: Path, record: Record, copy: int | None, now: int, *, deleted: bool
    ) -> None:
        """Stores a version that has been replaced or deleted, with the copy that holds it, if any."""
        whole = self._copies.get(copy)
        disk: int | None = 0
        if whole and record.content.size:
            disk = self._copies.bytes_taken(whole) or None  # None leaves it to be measured later.
        self._rows.add(
            namespace,
            path,
            record,
            copy,
            now,
            deleted,
            disk,
            self._priority if record.vector else Priority.UNSENT,
        )
        self.has_grown = True

    def get(self, version: int) -> PastVersion | None:
        return next(map(_past, self._db.rows(f"{_PAST} WHERE id = ?", version)), None)

    def below(self, namespace: bytes, prefix: Path) -> list[PastVersion]:
        """Returns the versions at and below a path, oldest first."""
        sql = f"{_PAST} WHERE namespace = ? AND key >= ? AND key < ? ORDER BY id"
        return list(map(_past, self._db.rows(sql, namespace, *key_range(prefix))))

    def at(self, namespace: bytes, path: Path) -> list[PastVersion]:
        """Returns the versions of one path, oldest first."""
        sql = f"{_PAST} WHERE namespace = ? AND key = ? ORDER BY id"
        return list(map(_past, self._db.rows(sql, namespace, path_key(path))))

    def newest_first(self, namespace: bytes, prefix: Path) -> Iterator[tuple[int, int, Path]]:
        """Returns the time, id and path of each version at and below `prefix`."""
        sql = (
            "SELECT time, id, key FROM history WHERE namespace = ? AND key >= ? AND key < ? ORDER BY id DESC"
        )
        rows = self._db.rows(sql, namespace, *key_range(prefix))
        return ((time, number, path_of_key(key)) for time, number, key in rows)

    def last_deleted(self, namespace: bytes, count: int) -> list[PastVersion]:
        sql = f"{_PAST} WHERE +namespace = ? AND deleted ORDER BY id DESC LIMIT ?"
        return list(map(_past, self._db.rows(sql, namespace, count)))

    def before(self, past: PastVersion, count: int) -> list[PastVersion]:
        """Returns up to `count` earlier versions of the same path, newest first."""
        sql = f"{_PAST} WHERE namespace = ? AND key = ? AND id < ? ORDER BY id DESC LIMIT ?"
        return list(map(_past, self._db.rows(sql, past.namespace, path_key(past.path), past.id, count)))

    def added_after(self, version: int, least_size: int) -> list[PastVersion]:
        """Returns the versions after this one, of at least this size, whose predecessor is kept whole."""
        sql = (
            f"{_PAST} h WHERE id > ? AND size >= ? AND (SELECT copy FROM history"
            " WHERE namespace = h.namespace AND key = h.key AND id < h.id ORDER BY id DESC LIMIT 1)"
            " ORDER BY id"
        )
        return list(map(_past, self._db.rows(sql, version, least_size)))

    def leaves(self, past: PastVersion) -> bytes:
        """Returns the list of a version's chunks. Raises `Damaged` if the version has gone."""
        if copy := self._copies.get(past.copy):
            return self._chunks.manifest(copy, past.record.content).leaves
        return self._chunk_list(past)[2]

    def read(self, past: PastVersion) -> Iterator[bytes]:
        """Yields a version's content, checked against its hashes. Raises `Damaged`."""
        if copy := self._copies.get(past.copy):
            yield from self._chunks.read(copy, past.record.content)
        elif past.record.content.size:
            yield from self.shared.read(*self._chunk_list(past))

    def has_content(self, origin: Origin, content: Content, *, anywhere: bool) -> bool:
        return next(self._readers(origin, content, anywhere), None) is not None

    def read_content(self, origin: Origin, content: Content, *, anywhere: bool) -> Iterator[bytes]:
        """Yields content from a version or a copy at the origin's path. Raises `Damaged` if none is whole.

        With `anywhere`, a copy at another path of the space will do, as after a rename.
        """
        for reader in self._readers(origin, content, anywhere):
            try:
                first = next(reader)
            except Damaged:
                continue
            yield first
            yield from reader
            return
        raise Damaged("this version has gone from the history")

    def _readers(self, origin: Origin, content: Content, anywhere: bool) -> Iterator[Iterator[bytes]]:
        if content.size == 0:
            return
        for past in self.at(origin.namespace, origin.path):
            if past.record.content == content:
                yield self.read(past)
        near = self._copies.of_path(origin.namespace, origin.path)
        for copy in chain(near, self._copies.with_content(origin.namespace, content) if anywhere else ()):
            if copy.record.content == content:
                yield self._chunks.read(copy, content)

    def room_to_restore(self, past: PastVersion) -> int:
        """Returns about how many bytes a copy of this version would take on disk."""
        with suppress(OSError):  # Reading the version reports what is wrong with it.
            if copy := self._copies.get(past.copy):
                return self._copies.bytes_taken(copy)
            folder, namespace, leaves = self._chunk_list(past)
            return self.shared.bytes_taken(folder, chunk_names(namespace, leaves))
        return 0

    @contextmanager
    def pinning(self, versions: Sequence[PastVersion]) -> Iterator[None]:
        """Keeps versions from being dropped to make room. Hold the engine's lock."""
        self.pinned = frozenset(past.id for past in versions)
        try:
            yield
        finally:
            self.pinned = frozenset()

    @contextmanager
    def favouring(self) -> Iterator[None]:
        """Has the versions that the block replaces dropped after the usual ones. Hold the engine's lock."""
        self._priority = Priority.UNDONE
        try:
            yield
        finally:
            self._priority = Priority.USUAL

    def end_favour(self, now: int) -> None:
        """Has the versions that a restore replaced some time ago dropped like any others."""
        self._rows.lower_undone(now - _FAVOURED_FOR)

    def keep_as_chunks(self, past: PastVersion, copy: Copy, leaves: bytes) -> bool:
        """Switches a version from its copy to shared chunks, which must be durable already.

        Returns False if the version has gone or changed meanwhile.
        """
        folder = copy.folder or ""
        with self._db.transaction():
            if self.get(past.id) != past:
                return False
            self.shared.retain(folder, chunk_names(past.namespace, leaves))
            self._db.run(
                "INSERT INTO history_lists VALUES (?, ?, ?, ?)", past.id, folder, leaves, past.namespace
            )
            self._rows.unlink_copy(past.id, len(leaves))
        return True

    def remove(self, version: int) -> int:
        """Drops a version, and returns the bytes of the chunks that went with it. A whole copy stays."""
        sql = "SELECT space, folder, leaves FROM history_lists WHERE version = ?"
        with self._db.transaction():
            lists = self._db.rows(sql, version)
            self._rows.remove(version)
            return sum(self.shared.release(folder, chunk_names(ns, leaves)) for ns, folder, leaves in lists)

    def move_space(self, old: bytes, new: bytes) -> None:
        self._rows.move_space(old, new)

    def forget_space(self, namespace: bytes) -> None:
        """Drops all the versions of a space."""
        self._remove_where("namespace = ?", namespace)

    def tidy(self, folder: str, *, delete_unused: bool = True) -> None:
        """Drops the versions whose chunks have gone from a folder, and deletes chunks that none uses."""
        if missing := self.shared.tidy(folder, delete_unused=delete_unused):
            sql = "SELECT version, space, leaves FROM history_lists WHERE version > ?"
            with self._db.transaction():
                for version, namespace, leaves in self._db.pages(f"{sql} AND folder = ?", 0, folder):
                    if missing & chunk_names(namespace, leaves):
                        self.remove(version)

    def shared_bytes(self) -> dict[str, int]:
        """Returns the room that shared chunks take in each folder."""
        return dict(self._db.rows("SELECT folder, sum(disk) FROM history_chunks GROUP BY folder"))

    def bytes_used(self) -> int:
        """Returns the room that all versions take on disk."""
        self._measure()
        [(disk, content)] = self._db.rows(
            "SELECT total(coalesce(disk, size)), total(min(coalesce(disk, size), size)) FROM history"
        )
        return int(max(content, disk - _FREE_ROUNDING)) + sum(self.shared_bytes().values())

    def favoured_bytes(self) -> int:
        """Returns the room that the versions take which are dropped last."""
        return int(self._db.value("SELECT total(max(coalesce(disk, 0), size)) FROM history WHERE priority"))

    def in_dropping_order(self) -> list[VersionUsage]:
        """Returns the versions that take room: first those with the most later versions, then the oldest."""
        self._measure()
        rows = self._db.rows(
            "SELECT h.id, coalesce(n.value, l.folder, ''), copy, coalesce(disk, h.size),"
            " row_number() OVER (PARTITION BY h.namespace, h.key ORDER BY h.id DESC) - 1 AS newer,"
            " deleted, time, c.timestamp, priority FROM history h LEFT JOIN copies c ON c.id = copy"
            " LEFT JOIN numbers n ON n.id = c.folder"
            " LEFT JOIN history_lists l ON version = h.id WHERE h.size > 0 ORDER BY newer DESC, h.id"
        )
        versions = []
        for number, folder, copy, disk, newer, deleted, replaced_at, timestamp, priority in rows:
            written_at = int.from_bytes(timestamp or b"")
            was_busy = not deleted and replaced_at < written_at + _BUSY
            versions.append(VersionUsage(number, folder, copy, disk, newer, was_busy, Priority(priority)))
        return versions

    def trim(self, oldest_time: int, max_bytes: int) -> None:
        """Drops the versions from before `oldest_time`, and then more until the rest fit in `max_bytes`."""
        with self._db.transaction():
            self._measure()
            # A version that could never fit must not push all the others out.
            self._remove_where("time < ? OR min(disk, size) > ?", oldest_time, max_bytes)
            while (excess := self.bytes_used() - max_bytes) > 0:
                # Within each priority, the latest version of a path goes last, unless its file was busy.
                versions = sorted(
                    self.in_dropping_order(), key=lambda v: (v.priority, not (v.newer or v.was_busy))
                )
                if not versions:
                    return
                for version in versions:
                    if excess > 0:
                        excess -= version.disk + self.remove(version.id)

    def _remove_where(self, condition: str, *parameters: object) -> None:
        with self._db.transaction():
            for (version,) in self._db.rows(f"SELECT id FROM history WHERE {condition}", *parameters):
                self.remove(version)

    def _measure(self) -> None:
        """Notes the room that unmeasured versions take. One that is out of reach counts by its size."""
        sizes = []
        rows = self._db.rows("SELECT id, copy FROM history WHERE disk IS NULL")
        copies = self._copies.get_all([copy for _, copy in rows if copy])
        for version, copy in rows:
            with suppress(OSError):
                size = bytes_taken(self._copies.location(copies[copy])) if copy in copies else 0
                sizes.append((size, version))
        if sizes:
            self._rows.note_measured(sizes)

    def _chunk_list(self, past: PastVersion) -> tuple[str, bytes, bytes]:
        """Returns the folder, the namespace and the list of a version's shared chunks. Raises `Damaged`."""
        rows = self._db.rows("SELECT folder, space, leaves FROM history_lists WHERE version = ?", past.id)
        if not rows:
            raise Damaged("this version has gone from the history")
        return rows[0][0], rows[0][1], rows[0][2]


def _past(row: Row) -> PastVersion:
    number, namespace, key, record, copy, time, deleted = row
    return PastVersion(number, namespace, path_of_key(key), stored_record(record), copy, time, bool(deleted))
