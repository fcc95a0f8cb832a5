"""Sizes the window of content that may be on its way, so that a small edit waits only briefly behind it."""

from collections import deque

from capabilities.timestamps import SECOND
from protocol import limits

# The window has room for this many times what arrives within a round trip and `_QUEUE_TIME`. It therefore
# grows until the link is full, and the queue on the link stays about that long.
_GAIN = 1.5
_QUEUE_TIME = SECOND // 10
_LONGEST_ROUND_TRIP = SECOND


class Pace:
    """Owns the record of the content that has lately arrived on one connection. It is for one thread."""

    def __init__(self) -> None:
        self.round_trip = 0
        self._arrivals: deque[tuple[int, int]] = deque()
        self._bytes = 0

    def note_received(self, size: int, now: int) -> None:
        if size:
            self._arrivals.append((now, size))
            self._bytes += size

    def window(self, now: int) -> int:
        """Returns how many bytes of content may have been asked for and not have arrived."""
        arrivals, span = self._arrivals, min(self.round_trip, _LONGEST_ROUND_TRIP) + _QUEUE_TIME
        while arrivals and (
            abs(now - arrivals[0][0]) > span or self._bytes - arrivals[0][1] > limits.WINDOW_BYTES
        ):
            self._bytes -= arrivals.popleft()[1]
        return max(limits.LEAST_WINDOW_BYTES, min(limits.WINDOW_BYTES, int(_GAIN * self._bytes)))
