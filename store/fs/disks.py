"""How much a disk has free, and how much of it a file takes."""

import os
import shutil
import sys

from msgspec import Struct

# Most file systems give out room, and leave holes, in blocks of this size.
BLOCK = 4096
# The marker and the databases need a few files of their own now and then.
_SPARE_INODES = 8
_UNLIMITED = 2**62


class Disk(Struct, frozen=True):
    """One file system at one moment. Its sizes are in bytes."""

    device: int
    total: int
    free: int
    files: int = _UNLIMITED  # The disk has inodes for this many more files.


def measure(directory: bytes) -> Disk:
    """Returns the disk that holds a directory. Tests replace this function to simulate a small disk."""
    device = os.stat(directory).st_dev
    if sys.platform == "win32":
        usage = shutil.disk_usage(os.fsdecode(directory))
        return Disk(device, usage.total, usage.free)
    found = os.statvfs(directory)
    files = found.f_favail - _SPARE_INODES if found.f_files else _UNLIMITED
    return Disk(device, found.f_blocks * found.f_frsize, found.f_bavail * found.f_frsize, files)


def bytes_taken(file: bytes) -> int:
    """Returns the room that a file takes, which leaves out its holes."""
    status = os.lstat(file)
    blocks: int | None = getattr(status, "st_blocks", None)
    return in_blocks(status.st_size) if blocks is None else blocks * 512


def in_blocks(size: int) -> int:
    """Rounds a size up to whole blocks."""
    return -(-size // BLOCK) * BLOCK
