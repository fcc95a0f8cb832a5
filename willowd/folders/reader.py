"""Reading a changed file for a scan, in a way that suits what programs are doing with it."""

import errno
import os
from collections.abc import Callable

from msgspec.structs import replace

from capabilities.paths import Path
from capabilities.sealing import FileKey
from capabilities.timestamps import SECOND, Clock, to_unix_ns
from store.errors import Damaged
from store.index.files import Indexed, Stamp
from store.model.content import REF
from store.model.sealed import survey
from store.store import Store
from willowd.folders import databases, read_ahead, repositories
from willowd.folders.read_ahead import ReadAhead
from willowd.folders.tree import Changed, InUse, Sighting, Tree, Use, is_sure, meta_of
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
    """Reads the files of one scan. Hold the worker's lock."""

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
    ) -> None:
        """A `quick` scan leaves large files to be read ahead, and gives busy ones their pause."""
        self._store = store
        self._tree = tree
        self._folder = tree.folder
        self._ahead = ahead
        self._unfinished = unfinished
        self._may_send = may_send
        self._clock = clock
        self._quick = quick
        self.left_unread: set[Path] = set()

    def read(self, path: Path, stamp: Stamp, old: Indexed | None, key: FileKey | None) -> Sighting | None:
        """Returns None if there is nothing to index now. `problem` then says if the user should know."""
        if not stamp.is_file:
            return self._tree.look(path, stamp)
        unfinished, began = self._unfinished, self._clock()
        journal = databases.journal_of(self._tree, path, stamp.size)
        is_costly = journal is not None or stamp.size >= read_ahead.LARGE
        if self._quick and unfinished.is_pausing(self._folder, path):
            return None
        if is_costly and old and unfinished.is_as_indexed(self._tree, path):
            return None
        if journal is None and self._should_read_ahead(path, stamp):
            self.left_unread.add(path)
            return None
        signs = signs_of_work(self._tree, path) if journal else None
        sighting: Sighting | None
        try:
            if journal is None:
                sighting, began = self._read_file(path, stamp, old, key)
            elif journal == databases.ROLLBACK_JOURNAL:
                raise InUse("it is a database in the middle of a transaction")
            else:
                sighting = self._read_database(path, stamp, key) if self._may_send(path) else None
        except Changed:
            is_overdue = unfinished.age(self._folder, path) >= _REPORT_AFTER
            unfinished.note(
                self._folder, path, stamp, None, began=began, problem=_BEING_WRITTEN if is_overdue else None
            )
            return None
        except InUse as cause:
            problem = (
                f"is not sent yet, because {cause}; close the program, or open and close it if it has crashed"
            )
            unfinished.note(
                self._folder,
                path,
                stamp,
                signs or signs_of_work(self._tree, path),
                began=began,
                problem=problem,
            )
            return None
        if sighting and sighting.use is Use.NONE and not sighting.is_prefix:
            unfinished.forget(self._folder, path)
            return replace(sighting, sure=is_sure(stamp, to_unix_ns(began)))
        is_followed = sighting is None or sighting.is_prefix or sighting.snapshot is not None
        signs = self._signs_while_read(path, sighting, signs)
        pause = _FOLLOW_PAUSE if is_followed else 0
        unfinished.note(self._folder, path, stamp, signs, began=began, least_pause=pause, is_indexed=True)
        return sighting and replace(sighting, sure=False)

    def problem(self, path: Path) -> str | None:
        return self._unfinished.problem(self._folder, path)

    def _signs_while_read(self, path: Path, sighting: Sighting | None, before: Signs | None) -> Signs | None:
        """Returns None if the program has moved on since, so that the next poll finds a difference."""
        if sighting is None or sighting.snapshot:
            return before
        signs = signs_of_work(self._tree, path)
        return signs if (signs.stamp, signs.use) == (sighting.stamp, sighting.use) else None

    def _should_read_ahead(self, path: Path, stamp: Stamp) -> bool:
        """A repository's pack is read at once, so that it is not sent after the refs that need it."""
        return (
            self._quick
            and self._ahead.is_needed(self._folder, path, stamp)
            and repositories.repository_of(self._folder, path) is None
        )

    def _read_file(
        self, path: Path, stamp: Stamp, old: Indexed | None, key: FileKey | None
    ) -> tuple[Sighting, int]:
        """Returns what was read, and when the reading began."""
        began, may_grow = self._clock(), self._unfinished.is_log(self._folder, path, stamp)
        sighting, began = self._ahead.take(self._folder, path, stamp, key) or (
            self._tree.look(path, stamp, key, may_grow=may_grow),
            began,
        )
        if sighting.use is Use.LOCKED:
            raise InUse("a program has locked it for writing")
        if sighting.use is Use.OPEN and databases.journal_of(self._tree, path, stamp.size):
            raise Changed
        if sighting.is_prefix and not self._extends(sighting, old):
            raise Changed
        return sighting, began

    def _extends(self, sighting: Sighting, old: Indexed | None) -> bool:
        """Returns False if a file is being written anew over its last version, and not appended to."""
        copy = self._store.copies.get(old.copy) if old and old.stamp.inode == sighting.stamp.inode else None
        if copy is None or sighting.manifest is None:
            return True
        try:
            earlier = self._store.chunks.manifest(copy, copy.record.content).leaves
        except Damaged:
            return True
        return sighting.manifest.leaves.startswith(earlier[: -REF.size])

    def _read_database(self, path: Path, stamp: Stamp, key: FileKey | None) -> Sighting:
        log = self._tree.stamp(databases.side_files(path)[0]) or stamp
        name = self._store.copies.new_name() + databases.SNAPSHOT
        try:
            self._store.room.make(self._folder.spool, stamp.size + 2 * log.size)
            with open(databases.write_snapshot(self._tree, path, name), "rb") as snapshot:
                manifest = survey(snapshot, self._folder.namespace, key)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
                raise
            raise InUse(f"it is an open database, and a snapshot fails: {os.strerror(error.errno)}") from None
        meta = meta_of(replace(stamp, mtime=max(stamp.mtime, log.mtime)))
        version = Version(meta, manifest.content, sealed=manifest.sealed)
        return Sighting(stamp, version, manifest, Use.OPEN, snapshot=name)
