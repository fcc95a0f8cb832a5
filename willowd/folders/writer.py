"""The one place that changes a user's files.

Nothing is written in place and no user's file is unlinked: new content is renamed in from the spool, and
what it displaces is renamed out to there. Each change first checks that the path holds what the index
says, and checks again afterwards, in case a save slipped in between.
"""

import os
import stat
from contextlib import suppress
from typing import Self

from capabilities.paths import Path
from store import system
from store.files import Indexed, Stamp
from store.system import Directory, Name
from willowd.folders.tree import Changed, Tree, stamp_of
from willowd.merging.meta import Kind, Meta
from willowd.merging.versions import Version

# File managers make these by themselves, and they must not keep a deleted directory alive.
_CACHES = {b".DS_Store", b"Thumbs.db"}


class Writer:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._spool = Directory.open(tree.folder.spool)
        self._touched: set[Path] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def flush(self) -> None:
        """Makes the changes so far durable. The index may be told of them only after this."""
        folder = self._tree.folder
        if self._touched:
            system.flush(folder.spool, [folder.locate(path) for path in self._touched])

    def spooled_stamp(self, name: str) -> Stamp | None:
        try:
            return stamp_of(self._spooled(name))
        except FileNotFoundError:
            return None

    def draft(self, name: str, meta: Meta) -> None:
        """Makes a link or an empty file in the spool."""
        draft = self._spooled(name)
        if meta.kind is Kind.LINK:
            os.symlink(meta.detail, draft.name, dir_fd=draft.directory)
        else:
            os.close(os.open(draft.name, system.WRITE_FLAGS | os.O_EXCL, 0o666, dir_fd=draft.directory))

    def discard(self, name: str) -> None:
        """Removes a link or an empty file from the spool."""
        spooled = self._spooled(name)
        with suppress(FileNotFoundError):
            stamp = stamp_of(spooled)
            if stamp.size == 0 or stat.S_ISLNK(stamp.mode):
                os.unlink(spooled.name, dir_fd=spooled.directory)

    def add(self, path: Path, name: str, meta: Meta | None) -> Stamp:
        """Moves a spooled file to a path that holds nothing."""
        new = self._spooled(name)
        placed = _dress(new, meta) if meta else stamp_of(new)
        try:
            system.rename_new(new, self._target(path))
        except FileExistsError:
            raise Changed from None
        return self._stamp_after(path, placed)

    def replace(self, old: Indexed, aside_name: str, name: str, meta: Meta) -> Stamp:
        """Puts a spooled file in the place of `old`, which goes to the spool as `aside_name`."""
        self._expect(old)
        new, aside, target = self._spooled(name), self._spooled(aside_name), self._target(old.path)
        placed = _dress(new, meta, old.stamp)
        # Renamed first, so that after a crash the old file is found under its own name.
        system.rename_new(new, aside)
        swapped = False
        try:
            swapped = system.exchange(aside, target)
        finally:
            if not swapped:
                system.rename_new(aside, new)
        if not swapped:
            self.remove(old, aside_name)
            try:
                return self.add(old.path, name, meta)
            except OSError:
                system.rename_new(aside, self._target(old.path))
                raise
        if old.stamp.lasting == stamp_of(aside).lasting:
            return self._stamp_after(old.path, placed)
        system.exchange(aside, target)
        if placed.lasting == stamp_of(aside).lasting:
            system.rename_new(aside, new)
        else:  # a second save has landed on ours, and is the user's latest
            system.exchange(aside, target)
        raise Changed

    def remove(self, old: Indexed, aside_name: str) -> None:
        self._expect(old)
        if old.stamp.is_directory and set(left := self._tree.children(old.path)) <= _CACHES:
            for cache in (self._tree.name((*old.path, name)) for name in left):
                os.unlink(cache.name, dir_fd=cache.directory)
        target, aside = self._target(old.path), self._spooled(aside_name)
        if old.stamp.is_directory:
            os.rmdir(target.name, dir_fd=target.directory)
            return
        system.rename_new(target, aside)
        if old.stamp.lasting != stamp_of(aside).lasting:
            with suppress(FileExistsError):
                system.rename_new(aside, target)
            raise Changed

    def add_directory(self, path: Path) -> Stamp:
        target = self._target(path)
        with suppress(FileExistsError):
            os.mkdir(target.name, dir_fd=target.directory)
        stamp = stamp_of(target)
        if not stamp.is_directory:
            raise Changed
        return stamp

    def retouch(self, old: Indexed, meta: Meta) -> Stamp:
        """Sets the time and mode of a file whose content stays."""
        self._expect(old)
        return _dress(self._target(old.path), meta)

    def _expect(self, old: Indexed) -> None:
        if old.local or self._tree.stamp(old.path) != old.stamp:
            raise Changed
        if not old.sure:
            found = self._tree.look(old.path, old.stamp).version
            if found.identity != Version.of_record(old.record).identity:
                raise Changed

    def _stamp_after(self, path: Path, placed: Stamp) -> Stamp:
        """A stamp that matches only as long as the file is the one that was placed."""
        now = self._tree.stamp(path)
        return now if now is not None and placed.lasting == now.lasting else placed

    def _target(self, path: Path) -> Name:
        self._touched.add(path[:-1])
        try:
            return self._tree.name(path)
        except (FileNotFoundError, NotADirectoryError):
            raise Changed from None

    def _spooled(self, name: str) -> Name:
        return self._spool.child(name.encode())


def _dress(file: Name, meta: Meta, like: Stamp | None = None) -> Stamp:
    """Gives a file its time and executable bit, and the permissions of the file that it replaces."""
    if meta.kind is Kind.FILE:
        current = stamp_of(file).mode
        mode = (like.mode if like and stat.S_ISREG(like.mode) else current) & 0o777
        if meta.executable != bool(mode & stat.S_IXUSR):
            mode = mode | (mode & 0o444) >> 2 if meta.executable else mode & ~0o111
        if mode != stat.S_IMODE(current):
            system.change_mode(file, mode)
    system.change_time(file, meta.mtime)
    return stamp_of(file)
