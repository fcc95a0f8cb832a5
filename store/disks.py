"""How much a disk has free, and how much of it a file takes."""

import os
import shutil

from msgspec import Struct

# Most file systems give out room, and leave holes, in blocks of this size.
BLOCK = 4096


class Disk(Struct, frozen=True):
    """One file system at one moment. Its sizes are in bytes."""

    device: int
    total: int
    free: int


def measure(directory: bytes) -> Disk:
    """Returns the disk that holds a directory. Tests replace this function to simulate a small disk."""
    usage = shutil.disk_usage(os.fsdecode(directory))
    return Disk(os.stat(directory).st_dev, usage.total, usage.free)


def bytes_taken(file: bytes) -> int:
    """Returns the room that a file takes, which leaves out its holes."""
    status = os.lstat(file)
    blocks: int | None = getattr(status, "st_blocks", None)
    return in_blocks(status.st_size) if blocks is None else blocks * 512


def in_blocks(size: int) -> int:
    """Rounds a size up to whole blocks."""
    return -(-size // BLOCK) * BLOCK
