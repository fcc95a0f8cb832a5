"""Applies a batch of planned changes to one folder, and updates the index to match."""

import errno
import os
import stat
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from capabilities.paths import Path
from capabilities.timestamps import Clock, to_unix_ns
from store import bulk, fs
from store.blobs.copies import Copy
from store.errors import Damaged
from store.fs import disks
from store.index.files import FileStat, IndexedFile, State
from store.index.problems import Stage, describe
from store.model.content import manifest_of
from store.model.stored_entry import Origin
from store.store import Store
from willowd.folders import corruption, inheritance, rollback, spool
from willowd.folders.scope import Scope
from willowd.folders.tree import Changed, InUse, Tree, is_sure
from willowd.folders.writer import ChangedUnseen, Writer, newly_withheld
from willowd.merging.meta import Kind
from willowd.merging.rule_names import is_rule_file
from willowd.merging.versions import NOTHING, Version

_UNINDEXED = "holds something that has not been synced, so the update waits; move it away to take the update"
_NOT_EMPTY = (
    "was deleted elsewhere, but holds files here that are not synced; delete it if you do not need them"
)

# File managers make these by themselves, and they must not keep a deleted directory alive.
_CACHES = {b".DS_Store", b"Thumbs.db"}

# With these errors a file system says that it can never hold such a name or link. They do not fail a sync.
_CANNOT_HOLD = (errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.ENOSYS, errno.ENOTSUP)


class Purpose(Enum):
    """The reason for a change."""

    SYNC = auto()  # The path is to show its winning version.
    EVICT = auto()  # The path is removed, because it is not selected on this device.
    LOCAL = auto()  # The file is written as a local edit, which this device may not publish.


class Change(Struct, frozen=True):
    """A planned change of one path, from its indexed row to a new version. None stands for no file."""

    path: Path
    old: IndexedFile | None
    new: Version | None
    copy: int | None = None  # This is the id of a copy that holds the new content.
    purpose: Purpose = Purpose.SYNC

    @property
    def keeps_content(self) -> bool:
        """Returns True if the path already holds the new version's content."""
        old, new = self.old, self.new
        return bool(
            old
            and new
            and old.state not in (State.LOCAL, State.DAMAGED)
            and Version.of_record(old.record).identity == new.identity
        )

    @property
    def needs_clearing(self) -> bool:
        """Returns True if what is at the path must be removed first, and cannot be replaced in one step."""
        old, new = self.old, self.new
        if old is None:
            return False
        return new is None or old.stat.is_directory != (new.kind is Kind.DIRECTORY)


class Placer:
    """Owns the progress and the results of one batch of changes. Hold the engine's lock.

    The files are moved first, then flushed together, and then one transaction updates the index.
    """

    def __init__(self, store: Store, tree: Tree, writer: Writer, scope: Scope, clock: Clock) -> None:
        self._store = store
        self._tree = tree
        self._scope = scope
        self._folder = tree.folder
        self._writer = writer
        self._clock = clock
        self._staged: dict[Path, Copy] = {}
        self._copies: dict[int, Copy] = {}
        self._inherited: dict[Path, inheritance.Inheritance] = {}
        self._withheld: dict[tuple[Path, int], int] = {}
        self._rows: list[IndexedFile] = []  # These are the rows of what has been put in place.
        self._used_copies: set[int] = set()
        self._failed: dict[Path, tuple[Stage, str]] = {}
        self._index_updates: list[Callable[[], None]] = []
        self.stale: list[Path] = []  # These paths turned out to need a scan.
        self.in_use: list[Path] = []  # These paths were not changed, because a program is using them.
        self.made_room = False  # Something was removed, so its name is free for another file.
        self.rules_changed = False

    def apply(self, changes: Sequence[Change]) -> None:
        """Makes the changes. One that fails is recorded as a problem, and does not stop the others."""
        in_order = sorted(changes, key=lambda change: change.path)
        self._copies = self._store.copies.get_all([change.copy for change in changes if change.copy])
        new_files = {
            c.path: c.new
            for c in changes
            if c.new and c.new.kind is Kind.FILE and not (c.old and c.old.stat.is_file)
        }
        removed = [change.old for change in changes if change.old and not change.new]
        self._inherited = inheritance.inherited(self._store, self._tree, new_files, removed)
        try:
            for change in in_order:
                self._attempt(self._stage, change)
            for change in reversed(in_order):
                if change.needs_clearing:
                    self._attempt(self._clear, change)
            for change in in_order:
                self._attempt(self._write, change)
            with bulk.waiting():
                self._writer.flush()
        finally:
            with self._store.index.transaction():
                for update_index in self._index_updates:
                    update_index()
                self._store.copies.move_all({row.copy: row.path for row in self._rows if row.copy})
                self._store.files.put_all(self._folder, self._rows)
                if self._rows or self._index_updates:
                    rollback.note_change(self._store, self._folder, self._clock())
                for path, (stage, message) in self._failed.items():
                    self._store.problems.note(self._folder.namespace, stage, path, message)
        self.rules_changed = any(is_rule_file(c.path[-1]) and c.path not in self._failed for c in changes)

    def _attempt(self, step: Callable[[Change], None], change: Change) -> None:
        if change.path in self._failed:
            return
        try:
            step(change)
        except InUse as cause:
            self._wait_for_program(change.path, str(cause))
        except Changed as error:
            if isinstance(error, ChangedUnseen) and change.old:
                self._index_updates.append(partial(corruption.mark, self._store, self._folder, change.old))
            self.stale.append(change.path)
            self._failed[change.path] = Stage.WAIT, _UNINDEXED
        except OSError as error:
            if error.errno == errno.EBUSY:
                self._wait_for_program(change.path, describe(error))
            else:
                stage = Stage.WAIT if error.errno in _CANNOT_HOLD else Stage.WRITE
                self._failed[change.path] = stage, f"cannot be written: {describe(error)}"

    def _wait_for_program(self, path: Path, cause: str) -> None:
        self.in_use.append(path)
        self._failed[path] = Stage.WAIT, f"waits for its update, because {cause}; close the program"

    def _stage(self, change: Change) -> None:
        """Gets the new content ready in this folder's spool, before any file that it may come from moves."""
        if change.new is None or change.new.content.size == 0 or self._keeps_file(change):
            return
        # The copy is taken as it was when the batch began, unless a clone has been made of it since.
        copy = self._copies.pop(change.copy or 0, None)
        if copy is None:
            kept_copy = change.old.copy if change.old and change.keeps_content else None
            copy = self._store.copies.get(change.copy or kept_copy)
        if copy is None:
            raise Damaged("its content has gone from this device")
        is_in_spool = copy.folder == self._folder.id and copy.place is None
        can_be_moved = is_in_spool and copy.pristine and not copy.retired
        if not can_be_moved or copy.id in self._used_copies:
            copy = self._clone(copy, change.new, change.path)
        self._used_copies.add(copy.id)
        self._staged[change.path] = copy

    def _clone(self, source: Copy, version: Version, path: Path) -> Copy:
        """Writes a new copy of `source` into this folder's spool, and links the version's entries to it."""
        store, name = self._store, self._store.copies.new_name()
        try:
            manifest = store.chunks.manifest(source, version.content)
            self._make_room(path, store.copies.bytes_taken(source))
            pieces = store.chunks.read(source, version.content)
            file = spool.write(os.path.join(self._folder.spool, name.encode()), pieces)
        except Damaged:
            if source.place is None:
                store.copies.forget(source.id)
            else:
                self.stale.append(source.place)
            raise
        fs.flush(self._folder.spool, [file])
        with store.index.transaction():
            clone_id = store.copies.add(source, manifest, version.record().meta, self._folder, name)
            clone = store.copies.get(clone_id)
            assert clone is not None
            for entry in version.sources:
                if entry.copy == source.id:
                    store.entries.link(entry, clone.id)
            store.copies.retire_if_unused(source, self._clock())
        return clone

    def _make_room(self, path: Path, size: int) -> None:
        self._store.room.make(self._folder.spool, size, (self._folder.namespace, path))

    def _clear(self, change: Change) -> None:
        """Removes what is at the change's path. A directory that still holds other files stays."""
        old = change.old
        assert old is not None
        aside = self._aside_name(old)
        try:
            self._writer.remove(old, aside, self._caches_in(old))
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
            if change.purpose is not Purpose.EVICT:
                self.stale.append(change.path)
                self._failed[change.path] = Stage.WAIT, _NOT_EMPTY
            return
        self.made_room = True
        # The file may be restored elsewhere once its directory has gone, and must be no more readable there.
        if old.stat.is_file:
            self._writer.restrict(aside, partial(self._withheld_above, old.path))
        self._note_displaced(change, old, aside)
        self._index_updates.append(partial(self._store.files.remove, self._folder, change.path))

    def _withheld_above(self, path: Path, group: int) -> int:
        key = path[:-1], group
        if key not in self._withheld:
            self._withheld[key] = inheritance.withheld_above(self._store, self._folder, path, group)
        return self._withheld[key]

    def _write(self, change: Change) -> None:
        new = change.new
        old = None if change.needs_clearing else change.old
        if new is None:
            return
        if change.old is None and new.content.size == 0:  # Directories, links and empty files take room too.
            self._make_room(change.path, disks.BLOCK)
        if new.kind is Kind.DIRECTORY:
            file_stat = self._writer.add_directory(change.path, newly_withheld(old, new.meta))
            self._index(change, new, file_stat, None)
        elif old and self._keeps_file(change):
            # Setting the time could hide a save made at the same moment, so the next scan reads the file.
            row = replace(
                old, stat=self._writer.set_time_and_mode(old, new.meta), record=new.record(), sure=False
            )
            self._index_updates.append(partial(self._store.files.put, self._folder, row))
        else:
            self._put_in_place(change, old, new)

    def _put_in_place(self, change: Change, old: IndexedFile | None, new: Version) -> None:
        copy = self._staged.get(change.path)
        name = copy.name if copy else self._store.copies.new_name()
        try:
            if copy is None:
                self._writer.draft(name, new.meta)
            if old is None:
                file_stat = self._writer.add(change.path, name, new.meta, self._inherited.get(change.path))
            else:
                aside = self._aside_name(old)
                file_stat = self._writer.replace(old, aside, name, new.meta)
                self._note_displaced(change, old, aside)
        except (Changed, InUse, OSError):
            if copy is None:
                self._writer.discard(name)
            elif not spool.holds(self._folder.spool, name):
                self._index_updates.append(partial(self._store.copies.forget, copy.id))
            raise
        self._index(change, new, file_stat, copy.id if copy else None)

    def _index(self, change: Change, new: Version, file_stat: FileStat, copy: int | None) -> None:
        store, path = self._store, change.path
        row = IndexedFile(path, file_stat, new.record(), copy, is_sure(file_stat, to_unix_ns(self._clock())))
        if change.purpose is Purpose.LOCAL:
            began_from = change.old.record if change.old else NOTHING.record()
            row = IndexedFile(path, file_stat, began_from, None, row.sure, State.LOCAL, new.identity)
            self.stale.append(path)  # The scan reports it as a change that is not sent.
        if copy and not row.copy:
            self._index_updates.append(partial(store.copies.forget, copy))
        self._rows.append(row)

    def _keeps_file(self, change: Change) -> bool:
        """Returns True if the file on disk can stay, and only needs a new time or mode.

        A file with hard links is replaced even then, or its other names would change too.
        """
        return change.keeps_content and not self._writer.has_other_names(change.path)

    def _caches_in(self, old: IndexedFile) -> list[Path]:
        """Returns what is left in a directory, if that is only ignored files which a file manager made."""
        names = self._tree.children(old.path) if old.stat.is_directory and self._tree.stat(old.path) else []
        left = [(*old.path, name) for name in names]
        is_cache = (
            path[-1] in _CACHES
            and (file_stat := self._tree.stat(path)) is not None
            and file_stat.is_file
            and self._scope.ignores.ignores(path, is_directory=False)
            and self._store.files.get(self._folder, path) is None
            for path in left
        )
        return left if all(is_cache) else []

    def _aside_name(self, old: IndexedFile) -> str:
        """Returns the name that the file at `old` gets in the spool when it is replaced or removed."""
        copy = self._store.copies.get(old.copy)
        return copy.name if copy else self._store.copies.new_name()

    def _note_displaced(self, change: Change, old: IndexedFile, aside: str) -> None:
        if stat.S_ISLNK(old.stat.mode):
            self._writer.discard(aside)
        if old.stat.is_file and not spool.holds(self._folder.spool, aside):
            self._index_updates.append(partial(self._store.copies.forget, old.copy or 0))
        else:
            self._index_updates.append(partial(self._keep_in_history, change, old, aside))

    def _keep_in_history(self, change: Change, old: IndexedFile, aside: str) -> None:
        """Adds what a sync has replaced or removed to the history, unless an entry still needs it."""
        store, namespace = self._store, self._folder.namespace
        now = self._clock()
        deleted = change.new is None
        if old.state is State.DAMAGED:  # It stays in the spool for a while, as a stray file.
            store.problems.note(namespace, Stage.SCAN, old.path, None)
            return
        if not stat.S_ISREG(old.stat.mode):
            store.history.add(namespace, old.path, old.record, None, now, deleted=deleted)
            return
        # An empty file is kept too, since a program may have it open.
        copy_id = old.copy or store.copies.add(
            Origin(namespace, old.path, b"", now), manifest_of(b"", 0), old.record.meta, self._folder, aside
        )
        store.copies.shelve(copy_id, old.stat.size, old.stat.mtime)
        if change.purpose is Purpose.EVICT:
            store.entries.dirty_paths.add(namespace, old.path)
        copy = store.copies.get(copy_id)
        if copy and store.copies.retire_if_unused(copy, now):
            store.history.add(namespace, old.path, old.record, copy_id, now, deleted=deleted)
