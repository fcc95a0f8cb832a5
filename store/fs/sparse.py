"""Writing files so that blocks of zeros become holes, which take no room."""

import os
from collections.abc import Iterable

from store import fs
from store.fs.disks import BLOCK

Run = tuple[int, bytes]
"""An offset in a file, and the bytes to write there."""


def runs(offset: int, data: bytes, present: bytes = b"") -> list[Run]:
    """Returns the parts of `data` that must be written for a file to hold it at `offset`.

    `present` is what the file holds there now. Beyond that, the file is taken to read as zeros.
    """
    # Looking only at the first byte of each block is much faster than a search for zeros.
    if 0 not in data[:1] + data[-offset % BLOCK :: BLOCK]:
        return [(offset, data)]
    present = present.ljust(len(data), b"\0")
    spans: list[tuple[int, int]] = []
    for edge in range(-(offset % BLOCK), len(data), BLOCK):
        start, end = max(0, edge), min(len(data), edge + BLOCK)
        if data[start:end] != present[start:end]:
            if spans and spans[-1][1] == start:  # This block continues the last span.
                start = spans.pop()[0]
            spans.append((start, end))
    return [(offset + start, data[start:end]) for start, end in spans]


def write_runs(descriptor: int, parts: Iterable[Run], position: int = 0) -> int:
    """Writes runs to a descriptor whose file offset is `position`, and returns the new offset."""
    for offset, data in parts:
        if offset != position:
            os.lseek(descriptor, offset, os.SEEK_SET)
        fs.write_all(descriptor, data)
        position = offset + len(data)
    return position


def write_new(file: bytes, pieces: Iterable[bytes], mode: int = 0o666) -> None:
    """Creates a file from its pieces, and does not flush it. After an error no file is left."""
    descriptor = os.open(file, fs.WRITE_FLAGS | os.O_EXCL, mode)
    try:
        try:
            position = size = 0
            for piece in pieces:
                position = write_runs(descriptor, runs(size, piece), position)
                size += len(piece)
            if position < size:  # The file ends in a hole.
                os.ftruncate(descriptor, size)
        finally:
            os.close(descriptor)
    except BaseException:
        os.unlink(file)
        raise
