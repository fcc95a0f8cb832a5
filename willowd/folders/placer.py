"""Bringing a batch of paths in one folder to the versions that they should show."""

import errno
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from capabilities.paths import Path
from capabilities.timestamps import Clock, to_unix_ns
from store import system
from store.copies import Copy
from store.errors import Damaged
from store.files import Indexed, Stamp
from store.problems import Stage, describe
from store.store import Store
from willowd import spool
from willowd.folders.tree import Changed, Tree, is_sure
from willowd.folders.writer import Writer
from willowd.meta import Kind
from willowd.versions import Version

_UNINDEXED = "holds something that has not been synced, so the update waits; move it away to take the update"


@dataclass(frozen=True, slots=True)
class Change:
    path: Path
    old: Indexed | None
    new: Version | None


class Placer:
    """Good for one batch. Files move first, then one flush, then one transaction tells the index."""

    def __init__(self, store: Store, tree: Tree, writer: Writer, clock: Clock) -> None:
        self._store = store
        self._folder = tree.folder
        self._writer = writer
        self._clock = clock
        self._staged: dict[Path, Copy] = {}
        self._taken: set[int] = set()
        self._failed: dict[Path, str] = {}
        self._done: list[Callable[[], None]] = []
        self.stale: list[Path] = []  # paths that turned out to need a scan

    def apply(self, changes: Sequence[Change]) -> None:
        in_order = sorted(changes, key=lambda change: change.path)
        try:
            for change in in_order:
                self._attempt(self._stage, change)
            for change in reversed(in_order):
                self._attempt(self._clear, change)
            for change in in_order:
                self._attempt(self._fill, change)
            self._writer.flush()
        finally:
            with self._store.index.transaction():
                for tell_index in self._done:
                    tell_index()
                for path, message in self._failed.items():
                    self._store.problems.note(self._folder.namespace, Stage.WRITE, path, message)

    def _attempt(self, step: Callable[[Change], None], change: Change) -> None:
        if change.path in self._failed:
            return
        try:
            step(change)
        except Changed:
            self.stale.append(change.path)
            self._failed[change.path] = _UNINDEXED
        except OSError as error:
            self._failed[change.path] = f"cannot be written: {describe(error)}"

    def _stage(self, change: Change) -> None:
        """Has new content ready in this folder's spool, before anything that it may come from moves."""
        new, copies = change.new, self._store.copies
        if new is None or new.content.size == 0 or _keeps_content(change):
            return
        copy = copies.get(new.copy)
        if copy is None:
            raise Damaged("its content has gone from this device")
        spare = copy.folder == self._folder.id and copy.place is None and copy.pristine
        if not spare or copy.id in self._taken:
            copy = self._clone(copy, new)
        self._taken.add(copy.id)
        self._staged[change.path] = copy

    def _clone(self, source: Copy, version: Version) -> Copy:
        store, name = self._store, self._store.copies.new_name()
        try:
            manifest = store.copies.manifest(source, version.content)
            file = spool.write(
                os.path.join(self._folder.spool, name.encode()), store.copies.read(source, version.content)
            )
        except Damaged:
            if source.place is None:
                store.copies.forget(source.id)
            else:
                self.stale.append(source.place)
            raise
        system.flush(self._folder.spool, [file])
        with store.index.transaction():
            clone = store.copies.get(store.copies.add(source, manifest, self._folder, name))
            assert clone is not None
            for held in version.sources:
                if held.copy == source.id:
                    store.entries.link(held, clone.id)
            store.copies.retire_if_unused(source, self._clock())
        return clone

    def _clear(self, change: Change) -> None:
        """Removes what nothing will take the place of in one step."""
        old = change.old
        if old is None or not _needs_clearing(change):
            return
        aside = self._aside_name(old)
        try:
            self._writer.remove(old, aside)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
            if change.new is None:
                return  # a directory goes with its last child
            raise Changed from None
        self._displaced(old, aside)
        self._done.append(partial(self._store.files.remove, self._folder, change.path))

    def _fill(self, change: Change) -> None:
        path, new = change.path, change.new
        old = None if _needs_clearing(change) else change.old
        if new is None:
            return
        if new.kind is Kind.DIRECTORY:
            self._index(path, self._writer.add_directory(path), new, None)
        elif old and _keeps_content(change):
            # Setting the time could hide a save made at the same moment, so the next scan reads the file.
            stamp = self._writer.retouch(old, new.meta)
            row = replace(old, stamp=stamp, record=new.record(), sure=False)
            self._done.append(partial(self._store.files.put, self._folder, row))
        else:
            self._put_in_place(path, old, new)

    def _put_in_place(self, path: Path, old: Indexed | None, new: Version) -> None:
        copy = self._staged.get(path)
        name = copy.name if copy else self._store.copies.new_name()
        try:
            if copy is None:
                self._writer.draft(name, new.meta)
            if old is None:
                stamp = self._writer.add(path, name, new.meta)
            else:
                aside = self._aside_name(old)
                stamp = self._writer.replace(old, aside, name, new.meta)
                self._displaced(old, aside)
        except (Changed, OSError):
            if copy is None:
                self._writer.discard(name)
            elif not spool.holds(self._folder.spool, name):
                self._done.append(partial(self._store.copies.forget, copy.id))
            raise
        if copy:
            self._done.append(partial(self._store.copies.move, copy.id, path))
        self._index(path, stamp, new, copy.id if copy else None)

    def _index(self, path: Path, stamp: Stamp, version: Version, copy: int | None) -> None:
        row = Indexed(path, stamp, version.record(), copy, is_sure(stamp, to_unix_ns(self._clock())))
        self._done.append(partial(self._store.files.put, self._folder, row))

    def _aside_name(self, old: Indexed) -> str:
        copy = self._store.copies.get(old.copy)
        return copy.name if copy else self._store.copies.new_name()

    def _displaced(self, old: Indexed, aside: str) -> None:
        if old.copy is None:
            self._writer.discard(aside)
        else:
            self._done.append(partial(self._shelve, old.copy))

    def _shelve(self, copy_id: int) -> None:
        copies = self._store.copies
        copies.move(copy_id, None)
        if copy := copies.get(copy_id):
            copies.retire_if_unused(copy, self._clock())


def _keeps_content(change: Change) -> bool:
    old, new = change.old, change.new
    return bool(old and new and not old.local and Version.of_record(old.record).identity == new.identity)


def _needs_clearing(change: Change) -> bool:
    old, new = change.old, change.new
    return bool(old and (new is None or old.stamp.is_directory != (new.kind is Kind.DIRECTORY)))
