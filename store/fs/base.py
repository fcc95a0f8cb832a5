"""The file calls that differ between operating systems, and what each system must provide."""

import errno
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

from msgspec import Struct

# On Linux a file's access control list is the extended attribute of this name.
ACCESS_LIST = "system.posix_acl_access"
UNLIMITED_FILES = 2**62

_READ_SIZE = 1024 * 1024
# Every system opens a path of this many bytes.
_PATH_PIECE = 1000


class Name(Struct, frozen=True):
    """A name in an open directory, so that no link on the way can redirect it; or else a whole path."""

    directory: int | None
    name: bytes


class Directory(Struct, frozen=True):
    """An open directory. It owns its descriptor, on a system that has them."""

    path: bytes
    descriptor: int | None

    def child(self, name: bytes) -> Name:
        if self.descriptor is None:
            return Name(None, os.path.join(self.path, name))
        return Name(self.descriptor, name)

    def names(self) -> list[bytes]:
        if self.descriptor is None:
            return os.listdir(self.path)
        return list(map(os.fsencode, os.listdir(self.descriptor)))

    def close(self) -> None:
        if self.descriptor is not None:
            os.close(self.descriptor)


class Capacity(Struct, frozen=True):
    """The size of a file system and its free space in bytes, and how many more files it has inodes for."""

    total: int
    free: int
    files: int = UNLIMITED_FILES


class System(ABC):
    """One operating system's file calls. It has no state, so any thread may call it.

    A method that is not abstract either works everywhere, or gives the answer of a system that cannot tell.
    """

    has_modes: bool  # Files have POSIX permission bits.
    has_windows_names: bool  # Names such as `CON` and `a:b` are forbidden on every file system.
    write_flags: int
    read_flags: int
    directory_flags: int
    # Without descriptors each step is checked by name, which leaves a moment to swap a link in.
    has_descriptors = os.open in os.supports_dir_fd

    # Opening and reading.

    def open_directory(self, path: bytes) -> Directory:
        return Directory(path, os.open(path, self.directory_flags) if self.has_descriptors else None)

    def enter(self, parent: Directory, name: bytes) -> Directory:
        """Opens a subdirectory. Raises `NotADirectoryError` for a link."""
        path = os.path.join(parent.path, name)
        if parent.descriptor is not None:
            try:
                flags = self.directory_flags | self.read_flags
                return Directory(path, os.open(name, flags, dir_fd=parent.descriptor))
            except OSError as error:
                if error.errno != errno.ELOOP:
                    raise
        elif stat.S_ISDIR(self.mode_of(self.status(parent.child(name)))):
            return Directory(path, None)
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))

    def open_to_read(self, name: Name) -> int:
        """Opens a file, and follows no link at the last step. The path may exceed the system's limit."""
        directory, rest = name.directory, name.name
        if len(rest) <= _PATH_PIECE or not self.has_descriptors:
            return os.open(rest, self.read_flags, dir_fd=directory)
        with ExitStack() as stack:
            while len(rest) > _PATH_PIECE and (cut := rest.rfind(b"/", 1, _PATH_PIECE)) > 0:
                directory = os.open(rest[:cut], self.directory_flags, dir_fd=directory)
                stack.callback(os.close, directory)
                rest = rest[cut + 1 :]
            return os.open(rest, self.read_flags, dir_fd=directory)

    @contextmanager
    def opened(self, name: Name) -> Iterator[int]:
        """Gives a descriptor for reading, and closes it afterwards."""
        descriptor = self.open_to_read(name)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def read_at(self, name: Name, offset: int, length: int) -> bytes:
        """Returns `length` bytes of a file from an offset, or fewer if the file ends first."""
        descriptor = self.open_to_read(name)
        try:
            if offset:
                os.lseek(descriptor, offset, os.SEEK_SET)
            return read_up_to(descriptor, length)
        finally:
            os.close(descriptor)

    def blocks_of(self, name: Name) -> Iterator[bytes]:
        """Yields a file's whole content, piece by piece."""
        with self.opened(name) as descriptor:
            yield from iter(lambda: os.read(descriptor, _READ_SIZE), b"")

    # Looking at files and file systems.

    def status(self, name: Name) -> os.stat_result:
        """Returns the result of `lstat`."""
        return os.lstat(name.name, dir_fd=name.directory)

    def mode_of(self, status: os.stat_result) -> int:
        """Returns a file's type and permission bits, without any that the system only pretends."""
        return status.st_mode

    def is_mount_point(self, parent: Directory, name: bytes) -> bool:
        """Returns True for a directory that a rename cannot reach from its parent."""
        above = os.stat(parent.path if parent.descriptor is None else parent.descriptor)
        return self.status(parent.child(name)).st_dev != above.st_dev

    @abstractmethod
    def file_system_id(self, path: bytes) -> int:
        """Returns a number that most file systems keep from one mount to the next."""

    @abstractmethod
    def capacity(self, directory: bytes) -> Capacity:
        """Returns the capacity of the file system that holds a directory."""

    def is_open_for_writing(self, descriptor: int) -> bool:
        """Returns True if some process is known to have the file open or mapped for writing."""
        return False

    def is_locked(self, descriptor: int, *, for_writing: bool = False) -> bool:
        """Returns True if another process is known to hold a record lock on the file, as databases do."""
        return False

    # Permissions and times.

    def attributes(self, file: int | bytes) -> dict[str, bytes]:
        """Returns those extended attributes of a file that may pass to its next version."""
        return {}

    @abstractmethod
    def owner_of_new_file(self, directory: os.stat_result) -> tuple[int, int]:
        """Returns the user and the group that a file gets if this process creates it in the directory."""

    @abstractmethod
    def own_group(self) -> int:
        """Returns the group of this process."""

    @abstractmethod
    def change_mode(self, name: Name, mode: int) -> None:
        """Sets a file's permission bits. It does nothing on a file system without them."""

    @abstractmethod
    def change_permissions(
        self, name: Name, mode: int, user: int, group: int, attributes: Mapping[str, bytes]
    ) -> None:
        """Sets all of a file's permissions. Where some are refused, it ends up less readable, never more."""

    def change_time(self, name: Name, nanoseconds: int) -> None:
        """Sets the modification time of a file, and of a link where the system can."""
        times = (nanoseconds, nanoseconds)
        if os.utime in os.supports_follow_symlinks:
            os.utime(name.name, ns=times, dir_fd=name.directory, follow_symlinks=False)
        elif not stat.S_ISLNK(self.status(name).st_mode):
            os.utime(name.name, ns=times)

    # Renaming, flushing and locking.

    def rename_new(self, source: Name, target: Name) -> None:
        """Renames a file. Raises `FileExistsError` rather than replace anything."""
        with suppress(FileNotFoundError):
            self.status(target)
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
        os.rename(source.name, target.name, src_dir_fd=source.directory, dst_dir_fd=target.directory)

    def exchange(self, one: Name, other: Name) -> bool:
        """Swaps two names in one step. Returns False, and changes nothing, if the file system cannot."""
        return False

    def start_writeback(self, descriptor: int) -> None:  # noqa: B027 - Doing nothing is a valid answer to a hint.
        """Hints that a file's data should go to the disk now. It makes nothing durable."""

    @abstractmethod
    def flush(self, directory: bytes, paths: Collection[bytes]) -> None:
        """Makes a directory, and these paths on its file system, survive a power cut."""

    @abstractmethod
    def try_lock(self, descriptor: int) -> bool:
        """Takes an exclusive lock that ends with the descriptor. Returns False if another process has it."""


def read_up_to(descriptor: int, length: int) -> bytes:
    """Reads `length` bytes, or fewer if the file ends first."""
    data = os.read(descriptor, length)
    while len(data) < length and (more := os.read(descriptor, length - len(data))):
        data += more
    return data


def write_all(descriptor: int, data: bytes) -> None:
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, data[written:])
