"""Readable streams over a series of byte strings, or over the first bytes of a file."""

import errno
import io
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO, cast

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer


class _Pieces(io.RawIOBase):
    """Reads from an iterator of byte strings, which it owns. It is for one thread."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        if not self._rest:
            self._rest = memoryview(next(self._pieces, b""))
        target = memoryview(buffer)
        count = min(len(target), len(self._rest))
        target[:count] = self._rest[:count]
        self._rest = self._rest[count:]
        return count


class PrefixReader(io.RawIOBase):
    """Reads a file up to a length, even if it grows.

    It is for one thread, and never closes the descriptor.
    """

    def __init__(self, descriptor: int, length: int) -> None:
        self._file = io.FileIO(descriptor, closefd=False)
        self._length = length
        self.offset = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        self._file.seek(self.offset)
        count = self._file.readinto(memoryview(buffer)[: self._length - self.offset]) or 0
        self.offset += count
        return count

    def hole_at(self, offset: int) -> int:
        """Returns how many bytes from an offset on are a hole, as far as the system can tell."""
        if not hasattr(os, "SEEK_DATA"):
            return 0
        try:
            end = os.lseek(self._file.fileno(), offset, os.SEEK_DATA)
        except OSError as error:
            end = os.fstat(self._file.fileno()).st_size if error.errno == errno.ENXIO else offset
        return max(0, min(end, self._length) - offset)


def beginning_of(descriptor: int, length: int) -> BinaryIO:
    return cast(BinaryIO, PrefixReader(descriptor, length))


def stream_of(pieces: Iterator[bytes]) -> BinaryIO:
    """Returns a stream of the pieces, end to end. An empty piece is read as the end of the stream."""
    return io.BufferedReader(_Pieces(pieces))
