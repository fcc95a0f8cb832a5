"""Everything that differs between operating systems."""

import ctypes
import errno
import fcntl
import os
import sys
from collections.abc import Collection
from dataclasses import dataclass

# Non-blocking, so that a FIFO put in a file's place cannot hang the reader.
READ_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK

# Above this many files, one flush of the file system beats one for each.
_FEW_FILES = 16

_libc = ctypes.CDLL(None, use_errno=True)
if sys.platform == "darwin":
    _rename, _NO_REPLACE, _EXCHANGE = getattr(_libc, "renameatx_np", None), 4, 2
else:
    _rename, _NO_REPLACE, _EXCHANGE = getattr(_libc, "renameat2", None), 1, 2
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


@dataclass(frozen=True, slots=True)
class Name:
    """A name in an open directory, so that no link on the way to it can redirect it."""

    directory: int
    name: bytes


def open_directory(path: bytes) -> int:
    return os.open(path, os.O_RDONLY | os.O_DIRECTORY)


def open_subdirectory(name: Name) -> int:
    return os.open(name.name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=name.directory)


def rename(source: Name, target: Name) -> None:
    os.rename(source.name, target.name, src_dir_fd=source.directory, dst_dir_fd=target.directory)


def rename_new(source: Name, target: Name) -> None:
    """Raises `FileExistsError` rather than replace anything."""
    if _rename_with(_NO_REPLACE, source, target):
        return
    try:
        os.lstat(target.name, dir_fd=target.directory)
    except FileNotFoundError:
        rename(source, target)
    else:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))


def exchange(one: Name, other: Name) -> bool:
    """Swaps two names in one step. False if this file system cannot."""
    return _rename_with(_EXCHANGE, one, other)


def _rename_with(flag: int, source: Name, target: Name) -> bool:
    if _rename is None:
        return False
    if _rename(source.directory, source.name, target.directory, target.name, flag) == 0:
        return True
    code = ctypes.get_errno()
    if code in _UNSUPPORTED:
        return False
    raise OSError(code, os.strerror(code))


def flush(directory: bytes, paths: Collection[bytes]) -> None:
    """Makes `directory` and `paths`, all on its file system, survive a power cut."""
    whole_system = sys.platform == "linux" and len(paths) > _FEW_FILES
    for path in () if whole_system else paths:
        try:
            descriptor = os.open(path, READ_FLAGS)
        except (FileNotFoundError, NotADirectoryError):
            continue
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    descriptor = open_directory(directory)
    try:
        if not whole_system:
            os.fsync(descriptor)
        elif _libc.syncfs(descriptor) != 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        if sys.platform == "darwin":
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # fsync alone stops at the drive's cache
    finally:
        os.close(descriptor)


def try_lock(descriptor: int) -> bool:
    """An exclusive lock that ends with the descriptor, and so with the process."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def change_mode(name: Name, mode: int) -> None:
    """Does nothing on a file system without modes."""
    descriptor = os.open(name.name, READ_FLAGS, dir_fd=name.directory)
    try:
        os.fchmod(descriptor, mode)
    except OSError as error:
        if error.errno not in (errno.EPERM, *_UNSUPPORTED):
            raise
    finally:
        os.close(descriptor)
