"""Waking tasks when something has changed."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import trio


class Notifier:
    """Owns the event that the next `notify` sets. Use it from trio's thread only.

    Take `next_event` before looking at the state, so that no notification is missed.
    """

    def __init__(self) -> None:
        self.next_event = trio.Event()

    def notify(self) -> None:
        event, self.next_event = self.next_event, trio.Event()
        event.set()


def from_any_thread(function: Callable[[], None]) -> Callable[[], None]:
    """Returns a callable with which any thread can have `function` run soon in trio's thread.

    The function must not raise, because that would end all of trio.
    """
    call_soon = partial(trio.lowlevel.current_trio_token().run_sync_soon, function, idempotent=True)

    def call() -> None:
        with suppress(trio.RunFinishedError):
            call_soon()

    return call


def check_cancelled() -> None:
    """Raises `trio.Cancelled` in a worker thread whose task has been cancelled. Elsewhere it does nothing."""
    with suppress(RuntimeError):
        trio.from_thread.check_cancelled()
