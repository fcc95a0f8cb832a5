"""Reads a changed file for a scan, taking into account what other programs are doing with it."""

import errno
import os
from collections.abc import Callable

from msgspec.structs import replace

from capabilities.keys import digest
from capabilities.paths import Path
from capabilities.sealing import FileKey
from capabilities.timestamps import SECOND, Clock, to_unix_ns
from store import fs
from store.errors import Damaged
from store.index.files import FileStat, IndexedFile
from store.model.content import REF
from store.model.sealed import make_manifest
from store.store import Store
from willowd.folders import databases, read_ahead, repositories
from willowd.folders.read_ahead import ReadAhead
from willowd.folders.tree import Changed, InUse, ScannedFile, Tree, Use, is_sure, meta_of
from willowd.folders.unfinished import Signs, UnfinishedFiles, signs_of_work
from willowd.merging.versions import Version

# A log or an open database is sent at most this often.
_FOLLOW_PAUSE = SECOND
# A file that could not be read whole for this long is reported.
_REPORT_AFTER = 5 * SECOND

_BEING_WRITTEN = (
    "is still being written, and is sent when it rests; until then peers keep its last whole version"
)


class Reader:
    """Reads the files of one scan, and owns the set of those left to read ahead. Hold the engine's lock."""

    def __init__(
        self,
        store: Store,
        tree: Tree,
        ahead: ReadAhead,
        unfinished: UnfinishedFiles,
        may_send: Callable[[Path], object],
        clock: Clock,
        *,
        quick: bool,
        leaves_large: bool,
    ) -> None:
        """A `quick` scan skips busy files during their pause. `leaves_large` leaves some to be read ahead."""
        self._store = store
        self._tree = tree
        self._folder = tree.folder
        self._ahead = ahead
        self._unfinished = unfinished
        self._may_send = may_send
        self._clock = clock
        self._quick = quick
        self.leaves_large = leaves_large
        self.left_unread: set[Path] = set()

    def read(
        self, path: Path, file_stat: FileStat, old: IndexedFile | None, key: FileKey | None
    ) -> ScannedFile | None:
        """Returns what the file holds, or None if there is nothing to index now.

        After None, `problem` gives the message for the user, if there is one.
        """
        if not file_stat.is_file:
            return self._tree.look(path, file_stat)
        unfinished, began = self._unfinished, self._clock()
        journal = databases.journal_of(self._tree, path, file_stat.size)
        is_costly = journal is not None or file_stat.size >= read_ahead.LARGE
        if self._quick and unfinished.is_pausing(self._folder, path):
            return None
        if is_costly and old and unfinished.is_as_indexed(self._tree, path):
            return None
        if journal is None and self._should_read_ahead(path, file_stat):
            self.left_unread.add(path)
            return None
        signs = signs_of_work(self._tree, path) if journal else None
        scanned: ScannedFile | None
        try:
            if journal is None:
                scanned, began = self._read_file(path, file_stat, old, key)
            elif journal == databases.ROLLBACK_JOURNAL:
                raise InUse("it is a database in the middle of a transaction")
            else:
                scanned = self._read_database(path, file_stat, key) if self._may_send(path) else None
        except Changed:
            is_overdue = unfinished.age(self._folder, path) >= _REPORT_AFTER
            unfinished.note(
                self._folder,
                path,
                file_stat,
                None,
                began=began,
                problem=_BEING_WRITTEN if is_overdue else None,
            )
            return None
        except InUse as cause:
            problem = (
                f"is not sent yet, because {cause}; close the program, or open and close it if it has crashed"
            )
            unfinished.note(
                self._folder,
                path,
                file_stat,
                signs or signs_of_work(self._tree, path),
                began=began,
                problem=problem,
            )
            return None
        if scanned and scanned.use is Use.NONE and not scanned.is_prefix:
            unfinished.forget(self._folder, path)
            return replace(scanned, sure=is_sure(file_stat, to_unix_ns(began)))
        is_followed = scanned is None or scanned.is_prefix or scanned.snapshot is not None
        signs = self._signs_while_read(path, scanned, signs)
        pause = _FOLLOW_PAUSE if is_followed else 0
        unfinished.note(self._folder, path, file_stat, signs, began=began, least_pause=pause, is_indexed=True)
        return replace(scanned, sure=False) if scanned else None

    def problem(self, path: Path) -> str | None:
        return self._unfinished.problem(self._folder, path)

    def _signs_while_read(
        self, path: Path, scanned: ScannedFile | None, before: Signs | None
    ) -> Signs | None:
        """Returns the file's signs of work as they were when it was read.

        Returns None if they have changed since, so that the next poll finds a difference.
        """
        if scanned is None or scanned.snapshot:
            return before
        signs = signs_of_work(self._tree, path)
        return signs if (signs.stat, signs.use) == (scanned.stat, scanned.use) else None

    def _should_read_ahead(self, path: Path, file_stat: FileStat) -> bool:
        """Returns True if the file is left to be read outside the engine's lock.

        A repository's pack is read at once, so that it is not sent after the refs that need it.
        """
        return (
            self.leaves_large
            and self._ahead.is_needed(self._folder, path, file_stat)
            and repositories.repository_of(self._folder, path) is None
        )

    def _read_file(
        self, path: Path, file_stat: FileStat, old: IndexedFile | None, key: FileKey | None
    ) -> tuple[ScannedFile, int]:
        """Returns what was read, and when the reading began."""
        began = self._clock()
        may_grow = self._unfinished.is_log(self._folder, path, file_stat)
        if already_read := self._ahead.take(self._folder, path, file_stat, key):
            scanned, began = already_read
        else:
            scanned = self._tree.look(path, file_stat, key, may_grow=may_grow)
        if scanned.use is Use.LOCKED:
            raise InUse("a program has locked it for writing")
        if scanned.use is Use.OPEN and databases.journal_of(self._tree, path, file_stat.size):
            raise Changed
        if self._is_being_written(path, scanned, began) and not self._extends(path, scanned, old):
            raise Changed
        return scanned, began

    def _is_being_written(self, path: Path, scanned: ScannedFile, began: int) -> bool:
        """Returns True if a file grew while it was read, or is open and was written a moment ago.

        A database is left out, because its locks and its journal tell when it is whole.
        """
        is_fresh = scanned.use is Use.OPEN and not is_sure(scanned.stat, to_unix_ns(began))
        return scanned.is_prefix or (is_fresh and not databases.is_database(self._tree, path))

    def _extends(self, path: Path, scanned: ScannedFile, old: IndexedFile | None) -> bool:
        """Returns False if a file is being written anew over its last version, and not appended to."""
        copy = self._store.copies.get(old.copy) if old and old.stat.inode == scanned.stat.inode else None
        if copy is None or scanned.manifest is None or copy.record.content.size == 0:
            return True
        try:
            earlier = self._store.chunks.manifest(copy, copy.record.content).leaves
        except Damaged:
            return True
        if not scanned.manifest.leaves.startswith(earlier[: -REF.size]):
            return False
        # The last chunk was cut by the end of the file, so it is compared where it lay.
        last_hash, length = REF.unpack(earlier[-REF.size :])
        last = fs.read_at(self._tree.name(path), copy.record.content.size - length, length)
        return bool(digest(last) == last_hash)

    def _read_database(self, path: Path, file_stat: FileStat, key: FileKey | None) -> ScannedFile:
        """Writes a snapshot of an open database into the spool, and returns that as the file's content."""
        log = self._tree.stat(databases.side_files(path)[0]) or file_stat
        name = self._store.copies.new_name() + databases.SNAPSHOT
        try:
            self._store.room.make(self._folder.spool, file_stat.size + 2 * log.size)
            with open(databases.write_snapshot(self._tree, path, name), "rb") as snapshot:
                manifest = make_manifest(snapshot, self._folder.namespace, key)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
                raise
            raise InUse(f"it is an open database, and a snapshot fails: {os.strerror(error.errno)}") from None
        meta = meta_of(replace(file_stat, mtime=max(file_stat.mtime, log.mtime)))
        version = Version(meta, manifest.content, sealed=manifest.sealed)
        return ScannedFile(file_stat, version, manifest, Use.OPEN, snapshot=name)
