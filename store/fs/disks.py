"""How much a disk has free, and how much of it a file takes."""

import os

from msgspec import Struct

from store import fs
from store.fs.base import UNLIMITED_FILES

# Most file systems give out room, and leave holes, in blocks of this size.
BLOCK = 4096
# The marker and the databases need a few files of their own now and then.
_SPARE_INODES = 8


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


def bytes_taken(file: bytes) -> int:
    """Returns the room that a file takes, which leaves out its holes."""
    status = os.lstat(file)
    blocks: int | None = getattr(status, "st_blocks", None)
    return in_blocks(status.st_size) if blocks is None else blocks * 512


def in_blocks(size: int) -> int:
    """Rounds a size up to whole blocks."""
    return -(-size // BLOCK) * BLOCK
