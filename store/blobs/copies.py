"""Copies: whole files on this device, which are also where its chunks are kept."""

import os
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import count, islice

from msgspec import Struct

from capabilities import cbor
from capabilities.keys import DIGEST_SIZE, Random
from capabilities.paths import Path, path_key, path_of_key
from capabilities.sealing import CHUNK_OVERHEAD
from capabilities.timestamps import SECOND
from store import fs
from store.blobs.backends.base import BlobBackend
from store.blobs.backends.local import LocalBackend
from store.database import PAGE, Database, Row
from store.fs import disks
from store.index.entries import Entries
from store.index.history import HistoryRows
from store.index.numbers import NUMBER, Numbers, number_of, value_of
from store.index.schema import PREFIX
from store.model.content import REF, Content, Manifest, Sealed
from store.model.records import Record, stored_record
from store.model.stored_entry import Origin, StoredEntry
from store.state.spaces import Folder, Spaces

# A retired copy may fill a newly arrived record for this long. That is long enough for the two halves of a
# rename to meet. It is short because a writer who knows old hashes could otherwise revive deleted content.
GRACE = 600 * SECOND
# This suffix ends the name of a mirror's copy, which is of no use without the index.
MIRRORED = ".sealed"

_SELECT = f"""
    SELECT c.id, {value_of("c.space")}, coalesce(c.key, e.key), {value_of("coalesce(c.author, e.author)")},
        coalesce(c.timestamp, e.timestamp), coalesce(c.record, e.opened, e.record), {value_of("c.folder")},
        name, iif(place = x'', e.key, place), pristine, retired, retired_seq
    FROM copies c LEFT JOIN entries e ON e.seq = c.entry"""


def _at_path(space: str, key: str) -> str:
    """Returns SQL for the ids of the copies that were verified for a path."""
    return (
        f"SELECT id FROM copies WHERE space = {space} AND key = {key} UNION ALL"
        " SELECT copy FROM entries own CROSS JOIN copies shared ON shared.id = copy AND entry = seq"
        f" WHERE own.space = {space} AND own.key = {key}"
    )


def _with_chunk(chunk_hash: str, after: str) -> str:
    """Returns SQL for the ids of the next copies after an id that may contain a chunk."""
    return (
        f"SELECT id FROM copies WHERE digest = substr({chunk_hash}, 1, {PREFIX}) AND id > {after} UNION ALL"
        f" SELECT copy FROM chunks WHERE hash = {chunk_hash} AND copy > {after} ORDER BY 1 LIMIT 16"
    )


class Copy(Origin, frozen=True):
    """A whole file on this device. Its origin is the entry that it was last verified for."""

    id: int
    payload: bytes
    folder: str | None
    name: str
    place: Path | None  # This is its path in the folder, or None if it is in a spool under `name`.
    pristine: bool  # A pristine copy has never been where a user could write to it.
    retired: int | None  # No entry has needed it since this time.
    retired_seq: int | None  # This is the last entry that had arrived when it was retired.

    @property
    def record(self) -> Record:
        """Returns a record with the copy's content and metadata, and no ancestry."""
        record = stored_record(self.payload)
        return Record((), (), record.content, record.meta)

    def may_fill(self, entry: StoredEntry, now: int) -> bool:
        """Returns True if this copy may supply content for an entry.

        An entry gets from this device only what its author could have read anyway.
        """
        recent = self.retired is None or now < self.retired + GRACE or entry.seq <= (self.retired_seq or 0)
        return recent and self.namespace == entry.namespace and self.lies_in(entry.author_area)


class NewCopy(Struct, frozen=True):
    """A durable file that has been checked against its manifest."""

    origin: Origin
    manifest: Manifest
    meta: bytes
    folder: Folder | None
    name: str
    place: Path | None = None
    # This is the `seq` of an entry with this origin and record, which the same transaction links to the copy.
    entry: int | None = None


class Copies:
    """Owns the table `copies`, and writes the table `chunks`. Any thread may call it."""

    def __init__(
        self, database: Database, entries: Entries, spaces: Spaces, home_spool: bytes, random: Random
    ) -> None:
        self._db = database
        self._entries = entries
        self._history_rows = HistoryRows(database)
        self._spaces = spaces
        self._home_spool = home_spool
        self._name_start = random(8).hex()
        self._names_given = count()
        self.drafts: set[str] = set()  # Commands are still writing the spooled files with these names.
        self.retirements = 0  # This rises whenever a copy is retired, or is needed again.
        # This keeps a mirror's copies. It may be slow, so it is never called under the index's lock.
        self.mirror_backend: BlobBackend = LocalBackend(home_spool)

    def backend(self, folder: Folder | None) -> LocalBackend:
        """Returns the backend that keeps the spooled copies of a folder, or of the home, on this disk."""
        return LocalBackend(self.spool(folder))

    def spool(self, folder: Folder | None) -> bytes:
        """Returns the local directory in which the downloads of a folder, or of the home, grow."""
        return folder.spool if folder else self._home_spool

    def new_name(self) -> str:
        """Returns a name for a spooled file that no other has had."""
        return f"{self._name_start}{next(self._names_given):x}"

    def add(
        self,
        origin: Origin,
        manifest: Manifest,
        meta: bytes,
        folder: Folder | None,
        name: str,
        place: Path | None = None,
    ) -> int:
        return self.add_all([NewCopy(origin, manifest, meta, folder, name, place)])[0]

    def add_all(self, copies: Sequence[NewCopy]) -> range:
        """Stores copies and their chunks, and returns their ids. Each is served once an entry links to it."""
        with self._db.transaction():
            first = self._db.last_id("copies") + 1
            numbers = Numbers(self._db)
            rows = [_row(number, new, numbers) for number, new in enumerate(copies, first)]
            self._db.insert(f"copies ({_OWN_COLUMNS})", [row for row in rows if row[-1]])
            self._db.insert(
                f"copies ({_OWN_COLUMNS}, key, author, timestamp, record)",
                [
                    row + _origin_row(new, numbers)
                    for row, new in zip(rows, copies, strict=True)
                    if not new.entry
                ],
            )
            self._insert_chunks(
                row for number, new in enumerate(copies, first) for row in _chunk_rows(number, new.manifest)
            )
        return range(first, first + len(copies))

    def add_sealed(self, copy: Copy, sealed: Sealed) -> None:
        """Stores where the sealed chunks of a copy lie, unless the copy has gone."""
        with self._db.transaction():
            if self.get(copy.id):
                self._insert_chunks(_chunk_rows(copy.id, sealed.manifest, sealed.key.id))

    def get_all(self, ids: Sequence[int]) -> dict[int, Copy]:
        return {row[0]: _copy(row) for row in self._db.among(f"{_SELECT} WHERE c.id IN ({{}})", ids)}

    def get(self, copy_id: int | None) -> Copy | None:
        return next(iter(self._select("c.id = ?", copy_id)), None) if copy_id else None

    def of_path(self, namespace: bytes, path: Path) -> list[Copy]:
        return self._select(f"c.id IN ({_at_path(number_of('?1'), '?2')})", namespace, path_key(path))

    def has_any(self, namespace: bytes) -> bool:
        """Returns True if a space has a copy that does not share the row of an entry."""
        return bool(
            self._db.value(f"SELECT 1 FROM copies WHERE space = {NUMBER} AND key NOT NULL LIMIT 1", namespace)
        )

    def holding(self, chunk_hash: bytes) -> Iterator[Copy]:
        """Yields the copies that contain a chunk, and very rarely another whose hash begins alike."""
        after = 0
        while ids := [number for (number,) in self._db.rows(_with_chunk("?1", "?2"), chunk_hash, after)]:
            yield from self.get_all(ids).values()
            after = ids[-1]

    def spooled(self, namespace: bytes) -> list[Copy]:
        return self._select(f"c.space = {NUMBER} AND place IS NULL", namespace)

    def spooled_names(self, folder: Folder | None) -> dict[str, int]:
        """Returns the id of each copy that should be in the spool of a folder or the home, by name."""
        sql = "SELECT name, id FROM copies WHERE place IS NULL AND folder"
        rows = self._db.rows(f"{sql} = {NUMBER}", folder.id) if folder else self._db.rows(f"{sql} IS NULL")
        return dict(rows)

    def placed_names(self, folder: Folder, names: Container[str]) -> dict[str, int]:
        """Returns the id of each copy in the folder whose spool name is among `names`, by that name."""
        sql = f"SELECT id, name FROM copies WHERE id > ? AND folder = {NUMBER} AND place IS NOT NULL"
        return {name: copy for copy, name in self._db.pages(sql, 0, folder.id) if name in names}

    def read(self, copy: Copy, offset: int, length: int) -> bytes:
        """Returns a range of a copy, unchecked, from its folder or from its backend."""
        if copy.place is not None:
            return fs.read_at(fs.Name(None, self.location(copy)), offset, length)
        return self._backend_of(copy).read(copy.name, offset, length)

    def location(self, copy: Copy) -> bytes:
        """Returns the file of a copy on this disk, for looking at its times, permissions and holes."""
        folder = self._spaces.folder(copy.folder) if copy.folder else None
        if folder is not None and copy.place is not None:
            return folder.locate(copy.place)
        return os.path.join(self.spool(folder), copy.name.encode())

    def bytes_taken(self, copy: Copy) -> int:
        """Returns the room that a copy takes on disk, or 0 if it is out of reach."""
        with suppress(OSError):
            return disks.bytes_taken(self.location(copy))
        return 0

    def with_content(self, namespace: bytes, content: Content) -> Iterator[Copy]:
        holding = self.holding(content.refs[:DIGEST_SIZE])
        return (copy for copy in holding if copy.namespace == namespace and copy.record.content == content)

    def seen_in_folder(self, namespace: bytes, files: Mapping[Path, Content]) -> set[Path]:
        """Returns the paths that have had a file in a folder, or whose content begins like such a file."""
        sql = f"""
            WITH space (number) AS (SELECT {NUMBER}) SELECT column1 FROM space CROSS JOIN (VALUES {{}})
            WHERE EXISTS (
                SELECT 1 FROM ({_at_path("number", "column1")}) found
                CROSS JOIN copies c ON c.id = found.id WHERE NOT pristine
            ) OR EXISTS (
                SELECT 1 FROM ({_with_chunk("column2", "0")}) found
                CROSS JOIN copies c ON c.id = found.id WHERE NOT pristine
            )
        """
        rows = [(path_key(path), content.refs[:DIGEST_SIZE]) for path, content in files.items()]
        return {path_of_key(key) for (key,) in self._db.with_rows(sql, rows, namespace)}

    def move(self, copy_id: int, place: Path | None) -> None:
        self.move_all({copy_id: place})

    def move_all(self, places: Mapping[int, Path | None]) -> None:
        """Notes that copies have been put in place, or taken from there into the spool."""
        with self._db.transaction():
            sql = (
                "UPDATE copies SET pristine = 0, retired = NULL,"
                " place = iif(column2 = (SELECT key FROM entries WHERE seq = entry), x'', column2)"
                " FROM (VALUES {}) WHERE id = column1"
            )
            rows = [(copy, path_key(place) if place else None) for copy, place in places.items()]
            self._db.with_rows(sql, rows)
            self._entries.arrivals.add(list(places))

    def shelve(self, copy_id: int, size: int, mtime: int) -> None:
        """Notes that a copy was moved from its folder into the spool, with its size and time then."""
        with self._db.transaction():
            self.move(copy_id, None)
            self.note_shelved(copy_id, size, mtime)

    def note_shelved(self, copy_id: int, size: int, mtime: int) -> None:
        self._db.run("UPDATE copies SET shelved = ? WHERE id = ?", f"{size} {mtime}", copy_id)

    def shelved(self, folder: Folder) -> Iterator[tuple[int, str, int, int]]:
        """Yields each shelved copy's id and name, and the size and time that it should still have."""
        sql = (
            f"SELECT id, name, shelved FROM copies WHERE id > ? AND folder = {NUMBER} AND shelved IS NOT NULL"
        )
        for copy_id, name, file_stat in self._db.pages(sql, 0, folder.id):
            size, mtime = map(int, file_stat.split())
            yield copy_id, name, size, mtime

    def adopt(self, copy: Copy, entry: StoredEntry) -> None:
        """Makes an existing copy the content of one more entry."""
        with self._db.transaction():
            self._db.run(
                "UPDATE copies SET key = ?, author = ?, timestamp = ?, retired = NULL, entry = NULL,"
                " record = coalesce(record, (SELECT coalesce(opened, record) FROM entries WHERE seq=entry)),"
                " place = iif(place = x'', (SELECT key FROM entries WHERE seq = entry), place) WHERE id = ?",
                path_key(entry.path),
                Numbers(self._db)[entry.subspace],
                entry.timestamp.to_bytes(8),
                copy.id,
            )
            self._history_rows.remove_by_copy(copy.id)
            if copy.retired is not None:
                self.retirements += 1
            self._entries.link(entry, copy.id)

    def forget(self, copy_id: int) -> None:
        """Drops a copy that is gone or changed from the index, and marks its entries' paths as dirty."""
        with self._db.transaction():
            for entry in self._entries.using(copy_id):
                self._entries.dirty_paths.add(entry.namespace, entry.path)
            self._db.run("DELETE FROM copies WHERE id = ?", copy_id)

    def forget_outside(self, namespace: bytes, folders: Container[str]) -> None:
        """Forgets a space's copies in any folder but these.

        The index still lists such copies if `spaces.db` was lost or restored from a backup.
        """
        sql = f"SELECT id, {value_of('folder')} FROM copies WHERE id > ? AND +space = {NUMBER} AND folder"
        with self._db.transaction():
            for copy_id, folder in self._db.pages(sql, 0, namespace):
                if folder not in folders:
                    self.forget(copy_id)

    def retire_if_unused(self, copy: Copy, now: int) -> bool:
        """Retires a spooled copy that no live entry uses, and returns True if this call did.

        A retired copy is no longer served, except as the content of a set-aside entry.
        """
        with self._db.transaction():
            if copy.place or copy.retired or any(entry.live for entry in self._entries.using(copy.id)):
                return False
            self._entries.unlink_unless_set_aside(copy.id)
            sql = "UPDATE copies SET retired = ?, retired_seq = ? WHERE id = ?"
            self._db.run(sql, now, self._entries.last_seq(), copy.id)
            self.retirements += 1
        return True

    def unwanted(self) -> list[Copy]:
        """Returns the retired copies that neither the history nor a set-aside entry keeps, oldest first."""
        return self._select(
            "retired IS NOT NULL AND NOT EXISTS (SELECT 1 FROM history WHERE copy = c.id)"
            " AND NOT EXISTS (SELECT 1 FROM entries WHERE copy = c.id) ORDER BY retired"
        )

    def awaited(self, copies: Sequence[Copy]) -> set[int]:
        """Returns the ids of those retired copies whose content equals that of a wanted entry."""
        rows = self._db.rows(
            f"SELECT {value_of('space')}, coalesce(opened, record)"
            " FROM wanted CROSS JOIN entries e ON e.seq = entry"
            " WHERE size IN (SELECT size FROM copies WHERE retired IS NOT NULL)"
        )
        wanted = {(namespace, stored_record(record).content) for namespace, record in rows}
        return {copy.id for copy in copies if (copy.namespace, copy.record.content) in wanted}

    def is_untouched(self, copy: Copy) -> bool:
        """Returns True if a copy is reachable, unchanged since any shelving, and not open for writing."""
        shelved = self._db.value("SELECT shelved FROM copies WHERE id = ?", copy.id)
        file = self.location(copy)
        with suppress(OSError):  # A file that cannot be opened is judged by its time alone.
            descriptor = fs.open_to_read(fs.Name(None, file))
            try:
                if fs.is_open_for_writing(descriptor):
                    return False
            finally:
                os.close(descriptor)
        with suppress(OSError):
            status = fs.status(fs.Name(None, file))
            return shelved in (None, f"{status.st_size} {status.st_mtime_ns}")
        return False

    def discard(self, copy_id: int) -> bool:
        """Deletes a copy if it is retired, unused and untouched, and returns True if it did."""
        with self._db.transaction(), suppress(OSError):
            copy = self.get(copy_id)
            if (
                copy
                and copy.retired is not None
                and not self._entries.using(copy_id)
                and self.is_untouched(copy)
            ):
                self.delete(copy)
                return True
        return False

    def delete(self, copy: Copy) -> None:
        """Deletes a spooled copy and forgets it. Never pass a copy in a folder, which is the user's file."""
        self.delete_content([copy])
        self.forget(copy.id)

    def delete_content(self, copies: Sequence[Copy]) -> None:
        """Deletes spooled copies from their backends, and leaves the index alone."""
        for backend, name in self.blobs_of(copies):
            backend.delete(name)

    def blobs_of(self, copies: Sequence[Copy]) -> list[tuple[BlobBackend, str]]:
        """Returns the backend and the name of each spooled copy."""
        assert all(copy.place is None for copy in copies), "a file in a folder is the user's"
        return [(self._backend_of(copy), copy.name) for copy in copies]

    def move_space(self, old: bytes, new: bytes) -> None:
        with self._db.transaction():
            self._db.run(f"UPDATE copies SET space = ? WHERE space = {NUMBER}", Numbers(self._db)[new], old)

    def forget_space(self, namespace: bytes) -> None:
        self._db.run(f"DELETE FROM copies WHERE space = {NUMBER}", namespace)

    def _backend_of(self, copy: Copy) -> BlobBackend:
        if copy.name.endswith(MIRRORED):
            return self.mirror_backend
        return self.backend(self._spaces.folder(copy.folder) if copy.folder else None)

    def _insert_chunks(self, chunks: Iterator[Row]) -> None:
        while rows := list(islice(chunks, PAGE)):
            self._db.insert("chunks", rows)

    def _select(self, condition: str, *parameters: object) -> list[Copy]:
        return [_copy(row) for row in self._db.rows(f"{_SELECT} WHERE {condition}", *parameters)]


_OWN_COLUMNS = "id, space, folder, size, name, pristine, place, digest, entry"


def _row(number: int, new: NewCopy, numbers: Numbers) -> Row:
    """Returns the values for `_OWN_COLUMNS`, which are all that a copy needs if it has an entry."""
    content, place = new.manifest.content, None
    if new.place:
        place = b"" if new.entry and new.place == new.origin.path else path_key(new.place)
    digest = content.refs[:PREFIX] if content.is_one_chunk else None
    space, folder = numbers[new.origin.namespace], numbers[new.folder.id] if new.folder else None
    return number, space, folder, content.size, new.name, int(place is None), place, digest, new.entry


def _origin_row(new: NewCopy, numbers: Numbers) -> Row:
    origin, record = new.origin, cbor.encode(Record((), (), new.manifest.content, new.meta))
    return path_key(origin.path), numbers[origin.subspace], origin.timestamp.to_bytes(8), record


def _copy(row: Row) -> Copy:
    copy, namespace, key, subspace, timestamp, record, folder, name, place, *rest = row
    origin = namespace, path_of_key(key), subspace, int.from_bytes(timestamp)
    return Copy(*origin, copy, record, folder, name, path_of_key(place) if place else None, *rest)


def _chunk_rows(copy: int, manifest: Manifest, sealing: bytes | None = None) -> Iterator[Row]:
    """Yields the rows of `chunks` for a copy. Offsets and lengths refer to the clear file."""
    overhead = CHUNK_OVERHEAD if sealing else 0
    offset, last = 0, None
    is_in_record = sealing is None and manifest.content.is_one_chunk
    for chunk_hash, length in () if is_in_record else REF.iter_unpack(manifest.leaves):
        if chunk_hash != last:  # A sparse file repeats one chunk very often.
            yield chunk_hash, copy, offset, length - overhead, None, sealing
        offset += length - overhead
        last = chunk_hash
    for piece_hash, piece in manifest.lists.items():
        yield piece_hash, copy, 0, len(piece), piece, sealing
    if manifest.sealed:
        yield from _chunk_rows(copy, manifest.sealed.manifest, manifest.sealed.key.id)
