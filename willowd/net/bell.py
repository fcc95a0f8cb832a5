"""Waking tasks when something has changed."""

import trio


class Bell:
    """Take `next_ring` before looking at the state, and no ring is missed."""

    def __init__(self) -> None:
        self.next_ring = trio.Event()

    def ring(self) -> None:
        rung, self.next_ring = self.next_ring, trio.Event()
        rung.set()
