"""Willow's compact numbers, and a cursor for decoding."""

from bisect import bisect_right
from collections.abc import Callable
from typing import TypeVar

from capabilities.errors import Malformed

MAX_NUMBER = 2**64 - 1
# A number that reaches one of these takes the next width.
_THRESHOLDS = (2**8, 2**16, 2**32)
_WIDTHS = (1, 2, 4, 8)
_FIRST_LONG_BYTE = 256 - len(_WIDTHS)

T = TypeVar("T")


def compact(number: int, tag_bits: int) -> tuple[int, bytes]:
    """Encodes a number as a tag of `tag_bits` bits and the bytes that follow it, and returns both.

    A small number is its own tag. The four highest tags mean that 1, 2, 4 or 8 bytes follow.
    """
    if not 0 <= number <= MAX_NUMBER:
        raise Malformed("a number does not fit in 64 bits")
    first_long_tag = (1 << tag_bits) - len(_WIDTHS)
    if number < first_long_tag:
        return number, b""
    step = bisect_right(_THRESHOLDS, number)
    return first_long_tag + step, number.to_bytes(_WIDTHS[step])


def standalone(number: int) -> bytes:
    """Encodes a compact number whose tag takes a whole byte."""
    if 0 <= number < _FIRST_LONG_BYTE:
        return number.to_bytes()
    if _THRESHOLDS[-1] <= number <= MAX_NUMBER:  # Timestamps are the other common case.
        return b"\xff" + number.to_bytes(8)
    tag, rest = compact(number, 8)
    return bytes([tag]) + rest


class Reader:
    """Owns a read position in a byte string, for use by one thread. Reading too far raises `Malformed`."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._offset = 0

    def take(self, count: int) -> bytes:
        start = self._offset
        self._offset = end = start + count
        taken = self._data[start:end]
        if len(taken) != count:
            raise Malformed("the encoding is cut short")
        return taken

    def byte(self) -> int:
        return self.take(1)[0]

    def compact(self, tag: int, tag_bits: int) -> int:
        step = tag - ((1 << tag_bits) - len(_WIDTHS))
        return tag if step < 0 else int.from_bytes(self.take(_WIDTHS[step]))

    def standalone(self) -> int:
        tag = self.take(1)[0]
        return tag if tag < _FIRST_LONG_BYTE else self.compact(tag, 8)


def decode_exactly(data: bytes, read: Callable[[Reader], T], encode: Callable[[T], bytes]) -> T:
    """Decodes `data`, and raises `Malformed` unless the value encodes to the same bytes.

    That one comparison refuses overlong forms, stray bits and trailing bytes.
    """
    value = read(Reader(data))
    if encode(value) != data:
        raise Malformed("the encoding is not canonical")
    return value
