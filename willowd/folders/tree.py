"""Reading a folder without ever following a link."""

import errno
import os
import stat
from enum import Enum, auto
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from capabilities.paths import Path, is_prefix
from capabilities.sealing import FileKey
from store import fs
from store.fs import Directory, Name
from store.fs.permissions import privacy_of
from store.index.files import FileStat, IndexedFile
from store.model import disk_names
from store.model.content import Manifest
from store.model.sealed import make_manifest
from store.model.streams import beginning_of
from store.state.spaces import Folder
from willowd.folders.probe import FileSystem
from willowd.merging.meta import Kind, Meta
from willowd.merging.versions import Version

# The coarsest file systems keep times to two seconds. An edit within that span may keep the `FileStat`.
_TIME_GRAIN_NS = 2 * 10**9
# A file up to this size is read in one piece.
_SMALL = 1024 * 1024
# The size of every database is a multiple of this, so most files need no look for locks or journals.
DATABASE_PAGE = 512
# One directory in so many stays open on the way down, so that a walk up or down a deep tree is linear.
_KEPT_OPEN_EVERY = 16
_IS_HOME = "it is willowd's own data, with this device's secret key; move it out of the folder"


class Changed(Exception):
    """The file is not what the index says, or changed while it was read."""


class InUse(Exception):
    """A program is partway through using the file. The message says how that is known."""


class Use(Enum):
    """What other programs are doing with a file."""

    NONE = auto()
    OPEN = auto()  # It is open for writing, or locked for reading.
    LOCKED = auto()  # It is locked for writing, so its content may be half changed.


class ScannedFile(Struct, frozen=True):
    """What a file held when it was read."""

    stat: FileStat
    version: Version
    manifest: Manifest | None = None
    use: Use = Use.NONE
    is_prefix: bool = False  # The file has grown since `stat` was taken, and this is its beginning.
    snapshot: str | None = None  # The content is not the file's own, and lies in the spool under this name.
    sure: bool = True  # Any later change will show in the `FileStat`.

    def stands_for(self, file_stat: FileStat) -> bool:
        """Returns True if this is the file with that `FileStat`, or the beginning of it."""
        has_grown = self.is_prefix and file_stat.inode == self.stat.inode and file_stat.size >= self.stat.size
        return has_grown or file_stat == self.stat


class Tree:
    """Reads one folder for one scan or batch, and owns its open directories. Use it from one thread.

    Paths count from the space's root.
    """

    def __init__(
        self, folder: Folder, file_system: FileSystem | None = None, home: os.stat_result | None = None
    ) -> None:
        """`home` is the status of the home directory, which is never entered, wherever it has been moved."""
        self._home = home
        self.folder = folder
        self.file_system = file_system or FileSystem()
        self.names = self.file_system.names
        if home:
            self._refuse_home(os.stat(folder.directory))
        self._root = fs.open_directory(folder.directory)
        self._open: list[tuple[Path, Directory]] = []  # These are the last directory and a few above it.
        self._spellings: dict[Path, set[str]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._open:
            self._open.pop()[1].close()
        self._root.close()

    def name(self, path: Path) -> Name:
        """Returns a path's name within its open directory. It is valid until a call for another directory."""
        return self.directory(path[:-1]).child(disk_names.on_disk(path))

    def stat(self, path: Path) -> FileStat | None:
        try:
            status = fs.status(self.name(path))
        except (FileNotFoundError, NotADirectoryError):
            return None
        self._refuse_home(status)
        return FileStat.of(status)

    def find(self, path: Path) -> FileStat | None:
        """Returns the `FileStat` of something syncable with exactly this name, even where `a` opens `A`."""
        file_stat = self.stat(path)
        if file_stat is None or not is_syncable(file_stat):
            return None
        if not self.names.confuses_names:
            return file_stat
        for length in range(len(self.folder.path), len(path)):
            parent = path[:length]
            if parent not in self._spellings:
                self._spellings[parent] = set(map(self.names.spelling, self.children(parent)))
            if self.names.spelling(path[length]) not in self._spellings[parent]:
                return None
        return file_stat

    def children(self, path: Path) -> list[bytes]:
        names = fs.names(self.directory(path))
        if disk_names.holds_refs(path):
            names = [disk_names.in_space((*path, name))[-1] for name in names]
        return sorted(names)

    def read(self, path: Path, limit: int) -> bytes:
        """Returns the start of a regular file, or no bytes if there is no such file."""
        file_stat = self.stat(path)
        if file_stat is None or not stat.S_ISREG(file_stat.mode):
            return b""
        return fs.read_at(self.name(path), 0, min(limit, file_stat.size + 1))

    def is_mount_point(self, path: Path) -> bool:
        return fs.is_mount_point(self.directory(path[:-1]), path[-1])

    def can_hold(self, row: IndexedFile) -> bool:
        """Returns False for a file that this disk cannot have, so that its absence is no deletion."""
        is_link = stat.S_ISLNK(row.stat.mode)
        return (self.file_system.has_links or not is_link) and not any(map(self.names.is_stub, row.path))

    def is_same(self, one: FileStat, other: FileStat) -> bool:
        """Returns True if two stats are those of one unchanged file, before and after a rename."""
        if not self.file_system.keeps_inodes:
            one = replace(one, inode=other.inode)
        return one.lasting == other.lasting

    def use_of(self, path: Path) -> Use:
        file_stat = self.stat(path)
        return use_of(self.name(path)) if file_stat and stat.S_ISREG(file_stat.mode) else Use.NONE

    def look(
        self, path: Path, file_stat: FileStat, key: FileKey | None = None, *, may_grow: bool = False
    ) -> ScannedFile:
        """Reads the file that `file_stat` describes, and raises `Changed` if it has changed or gone.

        With a key, the content is sealed as well. If the file `may_grow`, what is appended meanwhile is left
        out.
        """
        if file_stat.is_directory:
            return ScannedFile(file_stat, Version(meta_of(file_stat)))
        try:
            if stat.S_ISLNK(file_stat.mode):
                name = self.name(path)
                target = os.readlink(name.name, dir_fd=name.directory)
                scanned = ScannedFile(file_stat, Version(replace(meta_of(file_stat), detail=target)))
            else:
                scanned = self._chunk(path, file_stat, key)
            if (now := self.stat(path)) == file_stat:
                return scanned
            # Two readings that agree show that the beginning was not rewritten during the first.
            has_grown = may_grow and now and now.inode == file_stat.inode and now.size > file_stat.size
            if has_grown and self._chunk(path, file_stat, key).version.content == scanned.version.content:
                return replace(scanned, is_prefix=True)
        except OSError as error:
            if error.errno == errno.EBUSY:
                raise InUse("a program has it open, and lets no other read it") from None
            if self.stat(path) == file_stat:  # Otherwise something else has taken its place.
                raise
        raise Changed

    def _chunk(self, path: Path, file_stat: FileStat, key: FileKey | None) -> ScannedFile:
        """Reads a regular file and splits it into chunks."""
        descriptor = fs.open_to_read(self.name(path))
        try:
            # Ask before reading, because a program that has the file mapped can change it without a trace.
            use = _use(descriptor, may_be_locked=file_stat.size % DATABASE_PAGE == 0)
            if file_stat.size <= _SMALL:
                manifest = make_manifest(
                    fs.read_up_to(descriptor, file_stat.size), self.folder.namespace, key
                )
            else:
                manifest = make_manifest(beginning_of(descriptor, file_stat.size), self.folder.namespace, key)
        finally:
            os.close(descriptor)
        return ScannedFile(
            file_stat, Version(meta_of(file_stat), manifest.content, sealed=manifest.sealed), manifest, use
        )

    def directory(self, path: Path) -> Directory:
        """Opens a directory. The result is valid until a call for another directory."""
        if len(path) == len(self.folder.path):
            return self._root
        if not self._open or self._open[-1][0] != path:
            while self._open and not is_prefix(self._open[-1][0], path):
                self._open.pop()[1].close()
            for length in range(len(self._open[-1][0] if self._open else self.folder.path), len(path)):
                parent = self._open[-1][1] if self._open else self._root
                self._refuse_home(fs.status(parent.child(path[length])))
                directory = fs.enter(parent, path[length])
                if self._open and length % _KEPT_OPEN_EVERY and directory.descriptor is not None:
                    self._open.pop()[1].close()
                self._open.append((path[: length + 1], directory))
        return self._open[-1][1]

    def _refuse_home(self, status: os.stat_result) -> None:
        # Some network drives give all files the number 0.
        if self._home and status.st_ino and os.path.samestat(status, self._home):
            raise OSError(errno.EINVAL, _IS_HOME)


def meta_of(file_stat: FileStat) -> Meta:
    seconds, nanoseconds = divmod(file_stat.mtime, 10**9)
    if file_stat.is_directory:
        kind = Kind.DIRECTORY
    elif stat.S_ISLNK(file_stat.mode):
        kind = Kind.LINK
    else:
        kind = Kind.FILE
    return Meta(kind, is_executable(file_stat), seconds, nanoseconds).with_privacy(privacy_of(file_stat.mode))


def use_of(file: Name) -> Use:
    try:
        with fs.opened(file) as descriptor:
            return _use(descriptor)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        return Use.LOCKED


def _use(descriptor: int, *, may_be_locked: bool = True) -> Use:
    if not (fs.is_open_for_writing(descriptor) or (may_be_locked and fs.is_locked(descriptor))):
        return Use.NONE
    return Use.LOCKED if fs.is_locked(descriptor, for_writing=True) else Use.OPEN


def stat_of(name: Name) -> FileStat:
    return FileStat.of(fs.status(name))


def is_executable(file_stat: FileStat) -> bool:
    return stat.S_ISREG(file_stat.mode) and bool(file_stat.mode & stat.S_IXUSR)


def is_syncable(file_stat: FileStat) -> bool:
    return file_stat.is_directory or stat.S_ISREG(file_stat.mode) or stat.S_ISLNK(file_stat.mode)


def is_sure(file_stat: FileStat, now_ns: int) -> bool:
    """Returns True if the file's time is far enough from now that any further edit will change it."""
    return abs(now_ns - file_stat.mtime) > _TIME_GRAIN_NS


def is_touched(old: FileStat, new: FileStat) -> bool:
    """Returns True if a file with unchanged content has been given a new time.

    A copy of the file does not count, nor does a time that an archive has rounded.
    """
    is_rounded = new.mtime % 10**9 == 0 and abs(old.mtime - new.mtime) < _TIME_GRAIN_NS
    return old.mtime != new.mtime and old.inode == new.inode and not is_rounded
