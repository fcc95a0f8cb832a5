"""Everything about files that differs between operating systems."""

import ctypes
import errno
import os
import stat
import sys
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress

from msgspec import Struct

# Above this many files, one flush of the file system beats one for each.
_FEW_FILES = 16
_BLOCK = 1024 * 1024
# Every system opens a path of this many bytes.
_PATH_PIECE = 1000
_START_WRITING = 2
_OPEN_FILES = 8192
# These are flags for statx(2), and STATX_ATTR_MOUNT_ROOT in its second word.
_NO_FOLLOW_OR_AUTOMOUNT, _MOUNT_ROOT = 0x900, 0x2000
# M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 32 * 2**20, -3: 16 * 2**20, -8: 1}
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)

WINDOWS = sys.platform == "win32"
# Without them each step is checked by name, which leaves a moment in which a link could be swapped in.
HAS_DESCRIPTORS = os.open in os.supports_dir_fd

if sys.platform == "win32":
    import msvcrt

    _rename, _NO_REPLACE, _EXCHANGE = None, 0, 0
    _READ_FLAGS, _DIRECTORY_FLAGS = os.O_RDONLY | os.O_BINARY, 0
    WRITE_FLAGS = os.O_WRONLY | os.O_CREAT | os.O_BINARY
else:
    import fcntl
    import resource

    _libc = ctypes.CDLL(None, use_errno=True)
    if sys.platform == "darwin":
        _rename, _NO_REPLACE, _EXCHANGE = getattr(_libc, "renameatx_np", None), 4, 2
    else:
        _rename, _NO_REPLACE, _EXCHANGE = getattr(_libc, "renameat2", None), 1, 2
    # Non-blocking, so that a FIFO put in a file's place cannot hang the reader.
    _READ_FLAGS, _DIRECTORY_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, os.O_RDONLY | os.O_DIRECTORY
    WRITE_FLAGS = os.O_WRONLY | os.O_CREAT


class Name(Struct, frozen=True):
    """A name in an open directory, so that no link on the way can redirect it; or else a whole path."""

    directory: int | None
    name: bytes


class Directory(Struct, frozen=True):
    path: bytes
    descriptor: int | None

    @classmethod
    def open(cls, path: bytes) -> "Directory":
        return cls(path, os.open(path, _DIRECTORY_FLAGS) if HAS_DESCRIPTORS else None)

    def enter(self, name: bytes) -> "Directory":
        """Raises `NotADirectoryError` for a link."""
        path = os.path.join(self.path, name)
        if self.descriptor is not None:
            try:
                return Directory(path, os.open(name, _DIRECTORY_FLAGS | _READ_FLAGS, dir_fd=self.descriptor))
            except OSError as error:
                if error.errno != errno.ELOOP:
                    raise
        elif stat.S_ISDIR(mode_of(status(self.child(name)))):
            return Directory(path, None)
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))

    def child(self, name: bytes) -> Name:
        return Name(self.descriptor, os.path.join(self.path, name) if self.descriptor is None else name)

    def names(self) -> list[bytes]:
        if self.descriptor is None:
            return os.listdir(self.path)
        return list(map(os.fsencode, os.listdir(self.descriptor)))

    def close(self) -> None:
        if self.descriptor is not None:
            os.close(self.descriptor)


def status(name: Name) -> os.stat_result:
    return os.lstat(name.name, dir_fd=name.directory)


def mode_of(found: os.stat_result) -> int:
    if sys.platform == "win32":
        if found.st_reparse_tag == stat.IO_REPARSE_TAG_MOUNT_POINT:
            return 0  # a junction looks like a directory, and leads elsewhere
        return found.st_mode & ~0o111  # Python makes these bits up from the extension
    return found.st_mode


def open_to_read(name: Name) -> int:
    """Opens a file, and follows no link at the last step. Takes a path longer than the system does."""
    directory, rest = name.directory, name.name
    if len(rest) <= _PATH_PIECE:
        return os.open(rest, _READ_FLAGS, dir_fd=directory)
    with ExitStack() as stack:
        while HAS_DESCRIPTORS and len(rest) > _PATH_PIECE and (cut := rest.rfind(b"/", 1, _PATH_PIECE)) > 0:
            directory, rest = os.open(rest[:cut], _DIRECTORY_FLAGS, dir_fd=directory), rest[cut + 1 :]
            stack.callback(os.close, directory)
        return os.open(rest, _READ_FLAGS, dir_fd=directory)


@contextmanager
def opened(name: Name) -> Iterator[int]:
    descriptor = open_to_read(name)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def read_at(name: Name, offset: int, length: int) -> bytes:
    descriptor = open_to_read(name)
    try:
        if offset:
            os.lseek(descriptor, offset, os.SEEK_SET)
        return read_up_to(descriptor, length)
    finally:
        os.close(descriptor)


def blocks_of(name: Name) -> Iterator[bytes]:
    with opened(name) as descriptor:
        yield from iter(lambda: os.read(descriptor, _BLOCK), b"")


def read_up_to(descriptor: int, length: int) -> bytes:
    data = os.read(descriptor, length)
    while len(data) < length and (more := os.read(descriptor, length - len(data))):
        data += more
    return data


def write_all(descriptor: int, data: bytes) -> None:
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, data[written:])


def start_writeback(descriptor: int) -> None:
    """A hint, which makes nothing durable."""
    if sys.platform == "linux":
        _libc.sync_file_range(descriptor, ctypes.c_int64(0), ctypes.c_int64(0), _START_WRITING)


def is_mount_point(parent: Directory, name: bytes) -> bool:
    """Returns True for a directory that a rename cannot reach from its parent."""
    if sys.platform == "linux" and parent.descriptor is not None and hasattr(_libc, "statx"):
        # A bind mount has the device number of its source, so only this flag tells it.
        found = (ctypes.c_uint64 * 32)()
        if (
            _libc.statx(parent.descriptor, name, _NO_FOLLOW_OR_AUTOMOUNT, 0, found) == 0
            and found[1] & _MOUNT_ROOT
        ):
            return True
    above = os.stat(parent.path if parent.descriptor is None else parent.descriptor)
    return status(parent.child(name)).st_dev != above.st_dev


def file_system_id(path: bytes) -> int:
    """Unlike the device's number, this is the same after each mount on most file systems."""
    if sys.platform == "win32":
        return os.stat(path).st_dev
    return os.statvfs(path).f_fsid


def change_mode(name: Name, mode: int) -> None:
    """Does nothing where there are no modes."""
    if sys.platform != "win32":
        descriptor = open_to_read(name)
        try:
            os.fchmod(descriptor, mode)
        except OSError as error:
            if error.errno not in (errno.EPERM, *_UNSUPPORTED):
                raise
        finally:
            os.close(descriptor)


def change_time(name: Name, nanoseconds: int) -> None:
    times = (nanoseconds, nanoseconds)
    if os.utime in os.supports_follow_symlinks:
        os.utime(name.name, ns=times, dir_fd=name.directory, follow_symlinks=False)
    elif not stat.S_ISLNK(status(name).st_mode):
        os.utime(name.name, ns=times)


def rename_new(source: Name, target: Name) -> None:
    """Raises `FileExistsError` rather than replace anything."""
    if _rename_with(_NO_REPLACE, source, target):
        return
    with suppress(FileNotFoundError):
        status(target)
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
    os.rename(source.name, target.name, src_dir_fd=source.directory, dst_dir_fd=target.directory)


def exchange(one: Name, other: Name) -> bool:
    """Swaps two names in one step. False if this file system cannot."""
    return _rename_with(_EXCHANGE, one, other)


def _rename_with(flag: int, source: Name, target: Name) -> bool:
    if _rename is None or source.directory is None or target.directory is None:
        return False
    if _rename(source.directory, source.name, target.directory, target.name, flag) == 0:
        return True
    code = ctypes.get_errno()
    if code in _UNSUPPORTED:
        return False
    raise OSError(code, os.strerror(code))


def flush(directory: bytes, paths: Collection[bytes]) -> None:
    """Makes `directory` and `paths`, all on its file system, survive a power cut."""
    if sys.platform == "win32":  # it cannot flush a directory, and flushes a file only for a writer
        for path in filter(os.path.isfile, paths):
            with open(path, "r+b") as file:
                os.fsync(file.fileno())
    else:
        descriptor = os.open(directory, _DIRECTORY_FLAGS)
        try:
            if sys.platform == "linux" and len(paths) > _FEW_FILES:
                if _libc.syncfs(descriptor) != 0:
                    raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
                return
            for path in paths:
                _flush_one(path)
            os.fsync(descriptor)
            if sys.platform == "darwin":
                with suppress(OSError):  # fsync stops at the drive's cache; not every volume can do better
                    fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        finally:
            os.close(descriptor)


def _flush_one(path: bytes) -> None:
    try:
        descriptor = open_to_read(Name(None, path))
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):  # a directory that has been replaced
            return
        raise
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def keep_freed_memory() -> None:
    """glibc hands each large buffer back to the kernel, and pays a page fault for every 4 KiB of the next."""
    if sys.platform == "linux" and hasattr(_libc, "mallopt"):
        for option, value in _MALLOC_OPTIONS.items():
            _libc.mallopt(option, value)


def allow_many_files() -> None:
    """The usual 256 or 1024 are fewer than the caps on connections add up to."""
    if sys.platform != "win32":
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def try_lock(descriptor: int) -> bool:
    """An exclusive lock that ends with the descriptor, and so with the process."""
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
