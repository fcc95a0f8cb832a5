"""The copies that have lately become readable, for peers that asked for them too early."""

import threading
from array import array
from collections.abc import Iterator, Sequence

# This many arrivals are remembered. A peer that misses one asks again after a while anyway.
_KEPT = 64 * 1024
_PAGE = 512


class Arrivals:
    """Owns a numbered list of copies, in memory. Any thread may call it, and its own lock guards the list."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._copies = array("q")
        self.last = 0  # This is the number of the latest arrival.

    def add(self, copies: Sequence[int]) -> None:
        with self._lock:
            self._copies.extend(copies)
            self.last += len(copies)
            if len(self._copies) > 2 * _KEPT:
                del self._copies[:-_KEPT]

    def since(self, number: int) -> Iterator[tuple[int, int]]:
        """Yields the number and the copy's id of each remembered arrival after this one."""
        while number < self.last:
            with self._lock:
                start = max(0, len(self._copies) - (self.last - number))
                first, page = self.last - len(self._copies) + start + 1, self._copies[start : start + _PAGE]
            yield from enumerate(page, first)
            number = first + len(page) - 1
