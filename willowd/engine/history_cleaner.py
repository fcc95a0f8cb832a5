"""Keeping the history and the caches within their limits, and resuming what has waited for room."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress

from capabilities.timestamps import SECOND, Clock
from store.blobs.copies import GRACE, Copy
from store.blobs.history import PastVersion
from store.index.problems import Stage
from store.index.superseded import LEAST_DAYS
from store.store import Store
from willowd.config.settings import Settings
from willowd.engine import compaction

# While something waits for room or for its deletion, the daemon calls `step` at least this often.
POLL_SECONDS = 2
# A deleted file that the history does not keep stays this long, in case it turns out to have been renamed.
RENAME_WAIT = 10 * SECOND
# While versions wait to be compacted, the history is trimmed only above this multiple of its limit.
_BACKLOG_FACTOR = 1.5
# No count of retired copies equals this, so it makes the next step look for copies to delete.
_UNKNOWN = -1
# Between sweeps, the records of superseded versions are trimmed whenever this many have been added.
_RECORDS_BETWEEN_TRIMS = 10_000


class HistoryCleaner:
    """Owns the queue of versions to compact. Hold the engine's lock, except to read `is_waiting`."""

    def __init__(self, store: Store, clock: Clock, settings: Callable[[], Settings]) -> None:
        self._store = store
        self._clock = clock
        self._settings = settings
        self._queue: deque[PastVersion] = deque()
        self._last_queued = 0
        self._steps: Iterator[None] | None = None
        self._trimmed_for: Settings | None = None
        self._retirements = _UNKNOWN
        self._has_leftovers = False
        self._cleared_at = 0
        self._records_trimmed_at = store.superseded.last_number()

    @property
    def is_waiting(self) -> bool:
        """Returns True if `step` may find work to do although the index has not changed."""
        return self._store.room.has_waiters or self._has_leftovers

    def step(self) -> bool:
        """Does a bounded piece of work, and returns True if there is more."""
        store, history = self._store, self._store.history
        if history.has_grown:
            history.has_grown = False
            self._trimmed_for = None
            self._queue += history.added_after(self._last_queued, compaction.LEAST_SIZE)
            self._last_queued = store.index.last_id("history")
        is_compacting = self._compact_a_little()
        if self._trimmed_for != self._settings() and (
            not is_compacting or history.bytes_used() > _BACKLOG_FACTOR * self._settings().history_size
        ):
            self._trim()
        if store.superseded.last_number() >= self._records_trimmed_at + _RECORDS_BETWEEN_TRIMS:
            self._trim_records()
        is_due = self._has_leftovers and abs(self._clock() - self._cleared_at) >= POLL_SECONDS * SECOND
        if is_due or self._retirements != store.copies.retirements:
            self._delete_unwanted()
        return self._resume_waiters() or is_compacting

    def sweep(self, reachable: set[str]) -> None:
        """Runs the slower checks, and then a step.

        `reachable` holds the ids of the folders that can be opened, and "" for the home.
        """
        store = self._store
        gone = {
            folder for folder in store.history.shared_bytes() if folder and not store.spaces.folder(folder)
        }
        for folder in reachable | gone:
            with suppress(OSError):  # The next sweep tries again.
                store.history.tidy(folder, delete_unused=self._steps is None)
        self._trim_records()
        self._trimmed_for = None
        self._retirements = _UNKNOWN
        store.room.expendable.clear_cache()
        store.room.keep_waiting(
            {
                (space.namespace, problem.path)
                for space in store.spaces.all()
                for problem in store.problems.of(space.namespace)
                if problem.stage in (Stage.FETCH, Stage.WRITE)
            }
        )
        self.step()

    def _compact_a_little(self) -> bool:
        """Takes one step of compaction, and returns False if none was left to take."""
        while self._steps is not None or self._queue:
            steps = self._steps or compaction.compact_before(self._store, self._queue.popleft())
            self._steps = None
            for _ in steps:
                self._steps = steps
                return True
        return False

    def _trim(self) -> None:
        store, settings = self._store, self._settings()
        oldest = store.clocks.time_for_expiry(self._clock()) - settings.history_days * 86400 * SECOND
        store.history.end_favour(self._clock())
        store.history.trim(oldest, settings.history_size)
        store.room.expendable.clear_cache()
        self._trimmed_for = settings
        self._retirements = _UNKNOWN

    def _trim_records(self) -> None:
        store, days = self._store, max(LEAST_DAYS, self._settings().history_days)
        store.superseded.trim(store.clocks.time_for_expiry(self._clock()) - days * 86400 * SECOND)
        self._records_trimmed_at = store.superseded.last_number()

    def _delete_unwanted(self) -> None:
        """Deletes the retired copies that the history does not keep, unless one may spare a transfer."""
        store, now = self._store, self._clock()
        self._retirements = store.copies.retirements
        self._cleared_at = now
        self._has_leftovers = False
        if not (copies := store.copies.unwanted()):
            return
        awaited = store.copies.awaited(copies)
        is_settled = not store.entries.dirty_paths.oldest(1)
        with store.index.transaction():
            for copy in copies:
                age = now - (copy.retired or 0)
                if age < GRACE and (copy.id in awaited or self._may_be_renamed(copy, age, is_settled)):
                    self._has_leftovers = True
                elif store.copies.discard(copy.id):
                    store.room.expendable.clear_cache()

    def _may_be_renamed(self, copy: Copy, age: int, is_settled: bool) -> bool:
        """Returns True while a retired copy may still turn out to be the content of a renamed file."""
        return age < RENAME_WAIT and not (is_settled and self._was_replaced(copy))

    def _was_replaced(self, copy: Copy) -> bool:
        return any(entry.live and entry.copy for entry in self._store.entries.at(copy.namespace, copy.path))

    def _resume_waiters(self) -> bool:
        """Retries the paths that waited for disk space and now have it. Returns True if there were any."""
        store = self._store
        if not (ready := store.room.take_ready()):
            return False
        with store.index.transaction():
            store.entries.dirty_paths.add_each(ready)
            for namespace, path in ready:
                for entry in filter(store.entries.wanted.has, store.entries.at(namespace, path)):
                    # An entry that is wanted anew reaches every connection, also one that had given it up.
                    store.entries.wanted.set_to(entry, False)
                    store.entries.wanted.set_to(entry, True)
        return True
