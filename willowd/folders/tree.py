"""Reading a folder without ever following a link."""

import os
import stat
from enum import Enum, auto
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from capabilities.paths import Path, is_prefix
from capabilities.sealing import FileKey
from store import fs
from store.fs import Directory, Name, file_use
from store.fs.permissions import privacy_of
from store.index.files import Stamp
from store.model import disk_names
from store.model.content import Manifest
from store.model.sealed import survey
from store.model.streams import beginning_of
from store.state.spaces import Folder
from willowd.folders.names import NameRules
from willowd.merging.meta import Kind, Meta
from willowd.merging.versions import Version

# The coarsest file systems keep times to two seconds. An edit within that span may keep the stamp.
_TIME_GRAIN_NS = 2 * 10**9
# A file up to this size is read in one piece.
_SMALL = 1024 * 1024
# The size of every database is a multiple of this, so most files need no look for locks or journals.
DATABASE_PAGE = 512
# One directory in so many stays open on the way down, so that a walk up or down a deep tree is linear.
_KEPT_OPEN_EVERY = 16


class Changed(Exception):
    """The file is not what the index says, or changed while it was read."""


class InUse(Exception):
    """A program is in the middle of the file. The text says how that is known."""


class Use(Enum):
    """What other programs are doing with a file."""

    NONE = auto()
    OPEN = auto()  # It is open for writing, or locked for reading.
    LOCKED = auto()  # It is locked for writing, so its content may be half changed.


class Sighting(Struct, frozen=True):
    """What a file held when it was read."""

    stamp: Stamp
    version: Version
    manifest: Manifest | None = None
    use: Use = Use.NONE
    is_prefix: bool = False  # The file has grown since `stamp`, and this is its beginning.
    snapshot: str | None = None  # The content is not the file's own, and lies in the spool under this name.
    sure: bool = True  # Any later change will show in the stamp.

    def stands_for(self, stamp: Stamp) -> bool:
        """Returns True if this is the file with that stamp, or the beginning of it."""
        has_grown = self.is_prefix and stamp.inode == self.stamp.inode and stamp.size >= self.stamp.size
        return has_grown or stamp == self.stamp


class Tree:
    """Good for one scan or one batch. Paths count from the space's root."""

    def __init__(self, folder: Folder, names: NameRules) -> None:
        self.folder = folder
        self.names = names
        self._root = Directory.open(folder.directory)
        self._open: list[tuple[Path, Directory]] = []  # These are the last directory and a few above it.
        self._spellings: dict[Path, set[str]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._open:
            self._open.pop()[1].close()
        self._root.close()

    def name(self, path: Path) -> Name:
        """Valid until the next call for another directory."""
        return self.directory(path[:-1]).child(disk_names.on_disk(path))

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
        names = self.directory(path).names()
        if disk_names.holds_refs(path):
            names = [disk_names.in_space((*path, name))[-1] for name in names]
        return sorted(names)

    def read(self, path: Path, limit: int) -> bytes:
        """The start of a regular file, or nothing if there is none."""
        stamp = self.stamp(path)
        if stamp is None or not stat.S_ISREG(stamp.mode):
            return b""
        return fs.read_at(self.name(path), 0, min(limit, stamp.size + 1))

    def is_mount_point(self, path: Path) -> bool:
        return fs.is_mount_point(self.directory(path[:-1]), path[-1])

    def use_of(self, path: Path) -> Use:
        stamp = self.stamp(path)
        return use_of(self.name(path)) if stamp and stat.S_ISREG(stamp.mode) else Use.NONE

    def look(
        self, path: Path, stamp: Stamp, key: FileKey | None = None, *, may_grow: bool = False
    ) -> Sighting:
        """Reads what `stamp` was taken of, and raises `Changed` if that is gone. A key seals it as well.

        If the file `may_grow`, what is appended meanwhile is left out.
        """
        if stamp.is_directory:
            return Sighting(stamp, Version(meta_of(stamp)))
        try:
            if stat.S_ISLNK(stamp.mode):
                name = self.name(path)
                target = os.readlink(name.name, dir_fd=name.directory)
                sighting = Sighting(stamp, Version(replace(meta_of(stamp), detail=target)))
            else:
                sighting = self._chunk(path, stamp, key)
            if (now := self.stamp(path)) == stamp:
                return sighting
            # Two readings that agree show that the beginning was not rewritten during the first.
            has_grown = may_grow and now and now.inode == stamp.inode and now.size > stamp.size
            if has_grown and self._chunk(path, stamp, key).version.content == sighting.version.content:
                return replace(sighting, is_prefix=True)
        except OSError:
            if self.stamp(path) == stamp:  # Otherwise something else has taken its place.
                raise
        raise Changed

    def _chunk(self, path: Path, stamp: Stamp, key: FileKey | None) -> Sighting:
        descriptor = fs.open_to_read(self.name(path))
        try:
            # Asked first, because a program that has the file mapped can change it and leave no trace.
            use = _use(descriptor, may_be_locked=stamp.size % DATABASE_PAGE == 0)
            if stamp.size <= _SMALL:
                manifest = survey(fs.read_up_to(descriptor, stamp.size), self.folder.namespace, key)
            else:
                manifest = survey(beginning_of(descriptor, stamp.size), self.folder.namespace, key)
        finally:
            os.close(descriptor)
        return Sighting(
            stamp, Version(meta_of(stamp), manifest.content, sealed=manifest.sealed), manifest, use
        )

    def directory(self, path: Path) -> Directory:
        """The result is valid until the next call for another directory."""
        if len(path) == len(self.folder.path):
            return self._root
        if not self._open or self._open[-1][0] != path:
            while self._open and not is_prefix(self._open[-1][0], path):
                self._open.pop()[1].close()
            for length in range(len(self._open[-1][0] if self._open else self.folder.path), len(path)):
                directory = (self._open[-1][1] if self._open else self._root).enter(path[length])
                if self._open and length % _KEPT_OPEN_EVERY:
                    self._open.pop()[1].close()
                self._open.append((path[: length + 1], directory))
        return self._open[-1][1]


def meta_of(stamp: Stamp) -> Meta:
    seconds, nanoseconds = divmod(stamp.mtime, 10**9)
    kind = Kind.DIRECTORY if stamp.is_directory else Kind.LINK if stat.S_ISLNK(stamp.mode) else Kind.FILE
    return Meta(kind, is_executable(stamp), seconds, nanoseconds).with_privacy(privacy_of(stamp.mode))


def use_of(file: Name) -> Use:
    with fs.opened(file) as descriptor:
        return _use(descriptor)


def _use(descriptor: int, *, may_be_locked: bool = True) -> Use:
    if not (file_use.is_open_for_writing(descriptor) or (may_be_locked and file_use.is_locked(descriptor))):
        return Use.NONE
    return Use.LOCKED if file_use.is_locked(descriptor, for_writing=True) else Use.OPEN


def stamp_of(name: Name) -> Stamp:
    return Stamp.of(fs.status(name))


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
