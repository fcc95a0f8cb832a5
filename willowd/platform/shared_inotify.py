"""The one inotify instance of this process, which all trees share because Linux gives a user only 128."""

import select
import sys
import threading
import time
from contextlib import suppress
from typing import ClassVar, Self

from inotify_simple import Event, INotify, flags

assert sys.platform == "linux"

# This many events wait for a busy subscriber. Beyond that it is told that events were lost.
MAX_QUEUED = 65_536
# After it has read events for others only, a thread rests this long, so that the system merges repeated ones.
_REST_SECONDS = 0.01

_WATCH_ENDED = int(flags.IGNORED)
_OVERFLOW = Event(-1, int(flags.Q_OVERFLOW), 0, "")


class _Instance:
    """Owns the descriptor, and the subscribers of each watch. Hold `Subscription.lock` to use them."""

    def __init__(self) -> None:
        self.inotify = INotify()
        self.subscribers: set[Subscription] = set()
        # A directory has one watch, however many trees it lies in.
        self.watchers: dict[int, set[Subscription]] = {}
        # The thread that holds this waits on the descriptor, on behalf of all.
        self.polling = threading.Lock()

    def distribute(self) -> None:
        """Moves the system's events to the queues of their subscribers."""
        for event in self.inotify.read(timeout=0):
            receivers = self.subscribers if event.wd == _OVERFLOW.wd else self.watchers.get(event.wd, ())
            for subscriber in receivers:
                subscriber.deliver(event)
            if event.mask & _WATCH_ENDED:
                self.watchers.pop(event.wd, None)


class Subscription:
    """Owns one tree's share of the watches, and its queue of events. One thread uses it.

    The instance is opened for the first subscription, and closed after the last.
    """

    lock: ClassVar[threading.Lock] = threading.Lock()
    _current: ClassVar[_Instance | None] = None

    def __init__(self) -> None:
        """Raises `OSError` if there is no instance yet, and the system gives none."""
        self._watches: set[int] = set()
        self._queue: list[Event] = []
        self._has_events = threading.Event()
        with self.lock:
            self._instance = Subscription._current = Subscription._current or _Instance()
            self._instance.subscribers.add(self)
        self._poll = select.poll()
        self._poll.register(self._instance.inotify, select.POLLIN)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self._instance.subscribers.remove(self)
            if not self._instance.subscribers:
                Subscription._current = None
                self._instance.inotify.close()
                return
            for watch in list(self._watches):
                self._release(watch)

    def add_watch(self, path: bytes | str, mask: int) -> int:
        with self.lock:
            # Replacing a mask clears it for a moment, in which another tree would miss events.
            watch: int = self._instance.inotify.add_watch(path, mask | flags.MASK_ADD)
            self._instance.watchers.setdefault(watch, set()).add(self)
            self._watches.add(watch)
        return watch

    def remove_watch(self, watch: int) -> None:
        with self.lock:
            self._release(watch)

    def read(self, seconds: float) -> list[Event]:
        """Waits up to this long for events at this subscription's watches, and returns them."""
        if self._instance.polling.acquire(blocking=False):
            try:
                self._poll_for_all(time.monotonic() + seconds)
            finally:
                self._instance.polling.release()
        else:
            self._has_events.wait(seconds)
        with self.lock:
            self._instance.distribute()
            events, self._queue = self._queue, []
            self._has_events.clear()
        return events

    def deliver(self, event: Event) -> None:
        """Queues an event. Any thread that holds the lock may call this."""
        if event.mask & _WATCH_ENDED:
            self._watches.discard(event.wd)
        if len(self._queue) < MAX_QUEUED:
            self._queue.append(event)
        else:
            self._queue[-1] = _OVERFLOW
        if len(self._queue) == 1:
            self._has_events.set()

    def _poll_for_all(self, deadline: float) -> None:
        while not self._has_events.is_set() and (left := deadline - time.monotonic()) > 0:
            if self._poll.poll(left * 1000):
                with self.lock:
                    self._instance.distribute()
                self._has_events.wait(_REST_SECONDS)

    def _release(self, watch: int) -> None:
        """Gives up a watch, which ends unless another tree needs it. Hold the lock."""
        if watch not in self._watches:
            return
        self._watches.remove(watch)
        others = self._instance.watchers[watch]
        others.remove(self)
        if not others:
            del self._instance.watchers[watch]
            with suppress(OSError):  # The directory has been deleted since.
                self._instance.inotify.rm_watch(watch)
