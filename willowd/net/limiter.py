"""A cap on connections that a flood cannot use to shut others out."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import trio


class ConnectionLimiter:
    """Owns the cancel scopes of a capped set of connections. Use it from trio's thread only.

    When it is full, it cancels the oldest connection of the source that has the most.
    """

    def __init__(self, room: int, room_each: int | None = None) -> None:
        """`room` is the cap for all connections, and `room_each` the cap for those of one source."""
        self._room = room
        self._room_each = room_each or room
        self._present: dict[trio.CancelScope, Hashable] = {}

    def enter(self, source: Hashable, scope: trio.CancelScope) -> None:
        """Adds a connection, and cancels one if that exceeds a cap."""
        self._present[scope] = source
        [(busiest, count)] = Counter(self._present.values()).most_common(1)
        if len(self._present) > self._room or count > self._room_each:
            oldest = next(other for other, known in self._present.items() if known == busiest)
            self.leave(oldest)
            oldest.cancel()

    def leave(self, scope: trio.CancelScope) -> bool:
        """Removes a connection, and returns True if it was present."""
        return self._present.pop(scope, None) is not None

    @contextmanager
    def stay(self, source: Hashable, seconds: float = math.inf) -> Iterator[trio.CancelScope]:
        """Counts the block as a connection, and cancels it if it has to make way or its time is up."""
        with trio.move_on_after(seconds) as scope:
            self.enter(source, scope)
            try:
                yield scope
            finally:
                self.leave(scope)
