"""Limiting the rate at which bytes are sent or received."""

import math

import trio

# Data goes in small pieces, so that a ping never waits long behind one.
_PIECES_A_SECOND = 20


class Throttle:
    """Owns the rate limit that all connections share in one direction. Use it from trio's thread only."""

    def __init__(self) -> None:
        self.rate: int | None = None  # The rate is in bytes a second, and None means no limit.
        self._free_at = -math.inf

    def piece(self, wanted: int) -> int:
        """Returns how many of the wanted bytes to transfer at once."""
        return wanted if self.rate is None else min(wanted, max(512, self.rate // _PIECES_A_SECOND))

    async def pay(self, size: int) -> None:
        """Counts transferred bytes against the limit, and sleeps until more may follow."""
        if self.rate is not None:
            # One piece's credit makes up for waking late.
            self._free_at = max(self._free_at, trio.current_time() - 1 / _PIECES_A_SECOND) + size / self.rate
            await trio.sleep_until(self._free_at)
