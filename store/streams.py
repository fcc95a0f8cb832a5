"""Files to read from, made of pieces or of the beginning of another."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO, cast

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer


class _Pieces(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target, self._rest = memoryview(buffer), self._rest or memoryview(next(self._pieces, b""))
        count = min(len(target), len(self._rest))
        target[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


class _Beginning(io.RawIOBase):
    def __init__(self, descriptor: int, length: int) -> None:
        self._file = io.FileIO(descriptor, closefd=False)
        self._left = length

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        count = self._file.readinto(memoryview(buffer)[: self._left]) or 0
        self._left -= count
        return count


def beginning_of(descriptor: int, length: int) -> BinaryIO:
    """Returns a stream that ends after `length` bytes, even if the file grows."""
    return cast(BinaryIO, _Beginning(descriptor, length))


def stream_of(pieces: Iterator[bytes]) -> BinaryIO:
    return io.BufferedReader(_Pieces(pieces))
