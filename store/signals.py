"""A signal, by which one part of the program tells others that something has changed."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Signal:
    """Owns a list of subscribers. Any thread may subscribe or emit.

    A subscriber runs in the thread that emits, perhaps under its locks. It must not block or raise.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._subscribers: dict[object, Callable[[], None]] = {}

    @contextmanager
    def subscribe(self, subscriber: Callable[[], None]) -> Iterator[None]:
        """Calls `subscriber` at each `emit` until the `with` block ends."""
        key = object()
        # The dictionary is replaced and never changed, so that `emit` needs no lock.
        with self._lock:
            self._subscribers = {**self._subscribers, key: subscriber}
        try:
            yield
        finally:
            with self._lock:
                self._subscribers = {k: other for k, other in self._subscribers.items() if k is not key}

    def emit(self) -> None:
        for subscriber in self._subscribers.values():
            subscriber()
