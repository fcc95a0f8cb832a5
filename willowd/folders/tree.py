"""Reading a folder without ever following a link."""

import os
import stat
from typing import Self

from msgspec import Struct

from capabilities.paths import Path
from capabilities.sealing import FileKey
from store import system
from store.content import Manifest
from store.files import Stamp
from store.sealed import survey
from store.spaces import Folder
from store.system import Directory, Name
from willowd.folders.names import NameRules
from willowd.merging.meta import Kind, Meta
from willowd.merging.versions import Version

# The coarsest file systems keep times to two seconds. An edit within that span may keep the stamp.
_TIME_GRAIN_NS = 2 * 10**9
# A file up to this size is read in one piece.
_SMALL = 1024 * 1024


class Changed(Exception):
    """The file is not what the index says, or changed while it was read."""


class Sighting(Struct, frozen=True):
    stamp: Stamp
    version: Version
    manifest: Manifest | None = None


class Tree:
    """Good for one scan or one batch. Paths count from the space's root."""

    def __init__(self, folder: Folder, names: NameRules) -> None:
        self.folder = folder
        self.names = names
        self._root = Directory.open(folder.directory)
        self._last: tuple[Path, Directory] | None = None  # most calls are for one directory after another
        self._spellings: dict[Path, set[str]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._let_go()
        self._root.close()

    def name(self, path: Path) -> Name:
        """Valid until the next call for another directory."""
        return self._directory(path[:-1]).child(path[-1])

    def stamp(self, path: Path) -> Stamp | None:
        try:
            return stamp_of(self.name(path))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def find(self, path: Path) -> Stamp | None:
        """The stamp of something syncable of exactly this name, also where `a` would open `A`."""
        stamp = self.stamp(path)
        if stamp is None or not is_syncable(stamp):
            return None
        for length in range(len(self.folder.path), len(path)) if self.names.confuses_names else ():
            parent = path[:length]
            if parent not in self._spellings:
                self._spellings[parent] = set(map(self.names.spelling, self.children(parent)))
            if self.names.spelling(path[length]) not in self._spellings[parent]:
                return None
        return stamp

    def children(self, path: Path) -> list[bytes]:
        return sorted(self._directory(path).names())

    def read(self, path: Path, limit: int) -> bytes:
        """The start of a regular file, or nothing if there is none."""
        stamp = self.stamp(path)
        if stamp is None or not stat.S_ISREG(stamp.mode):
            return b""
        return system.read_at(self.name(path), 0, min(limit, stamp.size + 1))

    def look(self, path: Path, stamp: Stamp, key: FileKey | None = None) -> Sighting:
        """Reads what `stamp` was taken of. With a key, it is sealed as well."""
        if stamp.is_directory:
            return Sighting(stamp, Version(Meta(Kind.DIRECTORY)))
        seconds, nanoseconds = divmod(stamp.mtime, 10**9)
        try:
            if stat.S_ISLNK(stamp.mode):
                name = self.name(path)
                target = os.readlink(name.name, dir_fd=name.directory)
                sighting = Sighting(stamp, Version(Meta(Kind.LINK, False, seconds, nanoseconds, target)))
            else:
                manifest = self._chunk(path, stamp, key)
                meta = Meta(Kind.FILE, is_executable(stamp), seconds, nanoseconds)
                sighting = Sighting(stamp, Version(meta, manifest.content, sealed=manifest.sealed), manifest)
        except FileNotFoundError:
            raise Changed from None
        if self.stamp(path) != stamp:
            raise Changed
        return sighting

    def _chunk(self, path: Path, stamp: Stamp, key: FileKey | None) -> Manifest:
        descriptor = system.open_to_read(self.name(path))
        try:
            if Stamp.of(os.fstat(descriptor)).lasting != stamp.lasting:
                raise Changed
            if stamp.size <= _SMALL:
                return survey(system.read_up_to(descriptor, stamp.size), self.folder.namespace, key)
            with open(descriptor, "rb", buffering=0, closefd=False) as file:
                return survey(file, self.folder.namespace, key)
        finally:
            os.close(descriptor)

    def _directory(self, path: Path) -> Directory:
        inside = path[len(self.folder.path) :]
        if not inside:
            return self._root
        if self._last is None or self._last[0] != path:
            self._let_go()
            directory = self._root
            for component in inside:
                parent = directory
                try:
                    directory = parent.enter(component)
                finally:
                    if parent is not self._root:
                        parent.close()
            self._last = (path, directory)
        return self._last[1]

    def _let_go(self) -> None:
        if self._last is not None:
            self._last[1].close()
            self._last = None


def stamp_of(name: Name) -> Stamp:
    return Stamp.of(system.status(name))


def is_executable(stamp: Stamp) -> bool:
    return stat.S_ISREG(stamp.mode) and bool(stamp.mode & stat.S_IXUSR)


def is_syncable(stamp: Stamp) -> bool:
    return stamp.is_directory or stat.S_ISREG(stamp.mode) or stat.S_ISLNK(stamp.mode)


def is_sure(stamp: Stamp, now_ns: int) -> bool:
    return abs(now_ns - stamp.mtime) > _TIME_GRAIN_NS


def is_touched(old: Stamp, new: Stamp) -> bool:
    """For the same content. A copy is no touch, nor is a time that an archive has rounded."""
    is_rounded = new.mtime % 10**9 == 0 and abs(old.mtime - new.mtime) < _TIME_GRAIN_NS
    return old.mtime != new.mtime and old.inode == new.inode and not is_rounded
