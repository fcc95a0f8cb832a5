"""A cap on connections that a flood cannot use to shut others out."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import trio


class ConnectionLimiter:
    """When it is full, the oldest of whoever has the most makes way."""

    def __init__(self, room: int, room_each: int | None = None) -> None:
        self._room = room
        self._room_each = room_each or room
        self._present: dict[trio.CancelScope, Hashable] = {}

    def enter(self, source: Hashable, scope: trio.CancelScope) -> None:
        self._present[scope] = source
        [(greediest, count)] = Counter(self._present.values()).most_common(1)
        if len(self._present) > self._room or count > self._room_each:
            oldest = next(other for other, known in self._present.items() if known == greediest)
            self.leave(oldest)
            oldest.cancel()

    def leave(self, scope: trio.CancelScope) -> bool:
        """Whether it was in."""
        return self._present.pop(scope, None) is not None

    @contextmanager
    def stay(self, source: Hashable, seconds: float = math.inf) -> Iterator[trio.CancelScope]:
        """The block is cancelled if it has to make way, or its time is up."""
        with trio.move_on_after(seconds) as scope:
            self.enter(source, scope)
            try:
                yield scope
            finally:
                self.leave(scope)
