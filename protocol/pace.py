"""Sizes the window of content that may be on its way, so that a small edit waits only briefly behind it."""

from collections import deque

from capabilities.timestamps import SECOND
from protocol import limits

# The window has room for this many times what arrives within a round trip and `_QUEUE_TIME`. It therefore
# grows until the link is full, and the queue on the link stays about that long.
_GAIN = 1.5
_QUEUE_TIME = SECOND // 10
_LONGEST_ROUND_TRIP = SECOND
# A stretch of this side's own work counts as at most this long. A slow disk would otherwise pass for a slow
# link, and the smaller batches would slow it further.
_LONGEST_WORK = SECOND // 40


class Pace:
    """Owns the record of the content that has lately arrived on one connection. It is for one thread."""

    def __init__(self, now: int) -> None:
        self.round_trip = 0
        self._noted_at = now
        self._time = 0  # This is the time that has counted so far.
        self._arrivals: deque[tuple[int, int]] = deque()
        self._bytes = 0

    def note_time(self, now: int, *, was_working: bool) -> None:
        """Counts the time since the last call, in which this side either worked or waited for the peer."""
        passed, self._noted_at = abs(now - self._noted_at), now
        self._time += min(passed, _LONGEST_WORK) if was_working else passed

    def note_received(self, size: int) -> None:
        if size:
            self._arrivals.append((self._time, size))
            self._bytes += size

    def window(self) -> int:
        """Returns how many bytes of content may have been asked for and not have arrived."""
        arrivals = self._arrivals
        since = self._time - min(self.round_trip, _LONGEST_ROUND_TRIP) - _QUEUE_TIME
        while arrivals and (arrivals[0][0] < since or self._bytes - arrivals[0][1] > limits.WINDOW_BYTES):
            self._bytes -= arrivals.popleft()[1]
        return max(limits.LEAST_WINDOW_BYTES, min(limits.WINDOW_BYTES, int(_GAIN * self._bytes)))
