"""How much a disk has free, and how much of it a file takes."""

import os

from msgspec import Struct

from store import fs
from store.fs.base import UNLIMITED_FILES

# Most file systems give out room, and leave holes, in blocks of this size.
BLOCK = 4096
# The marker and the databases need a few files of their own now and then.
_SPARE_INODES = 8
# Unless the user sets the floor of free space, it is this size, which leaves the system room to work in.
DEFAULT_FLOOR = 2**30
# The default floor is at most this share of the disk, so that a small disk can still be used.
DEFAULT_FLOOR_SHARE = 0.05


class Disk(Struct, frozen=True):
    """One file system at one moment. Its sizes are in bytes."""

    device: int
    total: int
    free: int
    files: int = UNLIMITED_FILES  # The disk has inodes for this many more files.


def measure(directory: bytes) -> Disk:
    """Returns the disk that holds a directory. Tests replace this function to simulate a small disk."""
    found = fs.capacity(directory)
    return Disk(os.stat(directory).st_dev, found.total, found.free, found.files - _SPARE_INODES)


def floor_of(disk: Disk, chosen: int | None) -> int:
    """Returns the bytes that are to stay free. `chosen` is the user's setting, or None for the default."""
    return min(DEFAULT_FLOOR, int(disk.total * DEFAULT_FLOOR_SHARE)) if chosen is None else chosen


def spare(disk: Disk, floor: int | None) -> int:
    """Returns the free bytes above the floor, which may be negative."""
    # Some network file systems report no sizes at all. There only a failed write can tell.
    return disk.free - floor_of(disk, floor) if disk.total else 2**62


def bytes_taken(file: bytes) -> int:
    """Returns the room that a file takes, which leaves out its holes."""
    status = os.lstat(file)
    blocks: int | None = getattr(status, "st_blocks", None)
    return in_blocks(status.st_size) if blocks is None else blocks * 512


def in_blocks(size: int) -> int:
    """Rounds a size up to whole blocks."""
    return -(-size // BLOCK) * BLOCK
