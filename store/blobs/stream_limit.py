"""Stops a stream of unknown length at the floor of free space.

Nothing is deleted to make room, since a stream without an end would take all history with it.
"""

import errno
import os
from collections.abc import Iterable, Iterator

from store.blobs.partial_file import MAX_SPARSE_SIZE
from store.fs import disks

# The disk is measured once for this many bytes. A shorter stream is always written.
_STEP = 1024 * 1024


class StreamLimit:
    """Owns the count of one stream's bytes, for one thread."""

    def __init__(self, directory: bytes, floor: int | None) -> None:
        """The stream is written in `directory`. A `floor` of None stands for the default."""
        self._directory = directory
        self._floor = floor
        self._total = self._unchecked = 0

    def count(self, size: int) -> None:
        """Counts bytes that are about to be written, and raises `OSError` if they do not fit."""
        self._total += size
        self._unchecked += size
        if self._unchecked <= _STEP:
            return
        self._unchecked = 0
        disk = disks.measure(self._directory)
        # Zeros may be written as holes, and would then never reach the floor.
        is_endless = self._total > MAX_SPARSE_SIZE and self._total > disk.total > 0
        if is_endless or size + _STEP > disks.spare(disk, self._floor):
            raise OSError(
                errno.ENOSPC,
                f"the input was dropped after {self._total // _STEP:,} MiB, since more would leave less than "
                f"'min_free_space' on the disk of {os.fsdecode(self._directory)}",
            )

    def counted(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            self.count(len(piece))
            yield piece
