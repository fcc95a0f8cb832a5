"""Keeping to a rate."""

import math

import trio

# So that a ping never waits long behind one piece.
_PIECES_A_SECOND = 20


class Throttle:
    """Shared by all connections, for one direction."""

    def __init__(self) -> None:
        self.rate: int | None = None  # bytes a second
        self._free_at = -math.inf

    def piece(self, wanted: int) -> int:
        return wanted if self.rate is None else min(wanted, max(512, self.rate // _PIECES_A_SECOND))

    async def pay(self, size: int) -> None:
        if self.rate is not None:
            # One piece's credit makes up for waking late.
            self._free_at = max(self._free_at, trio.current_time() - 1 / _PIECES_A_SECOND) + size / self.rate
            await trio.sleep_until(self._free_at)
