"""A cache that is bounded by bytes, for values whose size a peer chooses."""

from collections.abc import Callable, Hashable
from typing import TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

# An entry costs about this much besides the bytes of its key.
_ENTRY_BYTES = 256


class SizedCache(dict[K, V]):
    """Owns the results of `compute`. Looking up a key computes its value if that is not held.

    The cache is emptied when it is full, which keeps a hit as cheap as a dictionary's. Any thread may use
    it with no lock: a race only miscounts a few entries until it is next emptied.
    """

    def __init__(self, compute: Callable[[K], V], size_of: Callable[[K], int], capacity: int) -> None:
        super().__init__()
        self._compute = compute
        self._size_of = size_of
        self._capacity = capacity
        self._used = 0

    def __missing__(self, key: K) -> V:
        value = self._compute(key)
        self.put(key, value)
        return value

    def put(self, key: K, value: V) -> None:
        """Keeps a value that the caller has computed itself."""
        size = _ENTRY_BYTES + self._size_of(key)
        if self._used + size > self._capacity:
            self._used = 0
            self.clear()
        self._used += size
        self[key] = value
