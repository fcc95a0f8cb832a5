"""Waking tasks when something has changed."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import trio


class Notifier:
    """Take `next_ring` before looking at the state, and no ring is missed."""

    def __init__(self) -> None:
        self.next_event = trio.Event()

    def notify(self) -> None:
        event, self.next_event = self.next_event, trio.Event()
        event.set()


def from_any_thread(function: Callable[[], None]) -> Callable[[], None]:
    """The function must not raise: that would end all of trio."""
    call_soon = partial(trio.lowlevel.current_trio_token().run_sync_soon, function, idempotent=True)

    def call() -> None:
        with suppress(trio.RunFinishedError):
            call_soon()

    return call


def check_cancelled() -> None:
    """Raises `trio.Cancelled` in a worker thread whose task has been cancelled. Elsewhere it does nothing."""
    with suppress(RuntimeError):
        trio.from_thread.check_cancelled()
