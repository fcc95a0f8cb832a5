"""Reading a folder without ever following a link."""

import errno
import os
import stat
from dataclasses import dataclass
from typing import Self

from capabilities.paths import Path
from store import system
from store.content import Manifest, chunk_file
from store.files import Stamp
from store.spaces import Folder
from store.system import Name
from willowd.meta import Kind, Meta
from willowd.versions import Version

# The coarsest file systems keep times to two seconds. An edit within that span may keep the stamp.
_TIME_GRAIN_NS = 2 * 10**9


class Changed(Exception):
    """The file is not what the index says, or changed while it was read."""


@dataclass(frozen=True, slots=True)
class Sighting:
    stamp: Stamp
    version: Version
    manifest: Manifest | None = None


class Tree:
    """Paths count from the space's root."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._root = system.open_directory(folder.directory)
        self._last: tuple[Path, int] | None = None  # most calls are for one directory after another

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.let_go()
        os.close(self._root)

    def let_go(self) -> None:
        """Makes the next call walk from the root again."""
        if self._last is not None:
            os.close(self._last[1])
            self._last = None

    def name(self, path: Path) -> Name:
        """Valid until the next call for another directory."""
        return Name(self._directory(path[:-1]), path[-1])

    def stamp(self, path: Path) -> Stamp | None:
        try:
            return stamp_of(self.name(path))
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                return None
            raise

    def children(self, path: Path) -> list[bytes]:
        return sorted(map(os.fsencode, os.listdir(self._directory(path))))

    def look(self, path: Path, stamp: Stamp) -> Sighting:
        """Reads what `stamp` was taken of."""
        if stamp.is_directory:
            return Sighting(stamp, Version(Meta(Kind.DIRECTORY)))
        name, (seconds, nanoseconds) = self.name(path), divmod(stamp.mtime, 10**9)
        try:
            if stat.S_ISLNK(stamp.mode):
                target = os.readlink(name.name, dir_fd=name.directory)
                sighting = Sighting(stamp, Version(Meta(Kind.LINK, False, seconds, nanoseconds, target)))
            else:
                with open(os.open(name.name, system.READ_FLAGS, dir_fd=name.directory), "rb") as file:
                    if Stamp.of(os.fstat(file.fileno())) != stamp:
                        raise Changed
                    manifest = chunk_file(file)
                meta = Meta(Kind.FILE, is_executable(stamp), seconds, nanoseconds)
                sighting = Sighting(stamp, Version(meta, manifest.content), manifest)
        except FileNotFoundError:
            raise Changed from None
        if self.stamp(path) != stamp:
            raise Changed
        return sighting

    def _directory(self, path: Path) -> int:
        inside = path[len(self.folder.path) :]
        if not inside:
            return self._root
        if self._last is None or self._last[0] != path:
            self.let_go()
            descriptor = self._root
            for component in inside:
                parent = descriptor
                try:
                    descriptor = system.open_subdirectory(Name(parent, component))
                finally:
                    if parent != self._root:
                        os.close(parent)
            self._last = (path, descriptor)
        return self._last[1]


def stamp_of(name: Name) -> Stamp:
    return Stamp.of(os.lstat(name.name, dir_fd=name.directory))


def is_executable(stamp: Stamp) -> bool:
    return stat.S_ISREG(stamp.mode) and bool(stamp.mode & stat.S_IXUSR)


def is_syncable(stamp: Stamp) -> bool:
    return stamp.is_directory or stat.S_ISREG(stamp.mode) or stat.S_ISLNK(stamp.mode)


def is_sure(stamp: Stamp, now_ns: int) -> bool:
    return abs(now_ns - stamp.mtime) > _TIME_GRAIN_NS
