"""The data that is deleted when a disk is short of room: first caches, and then the history.

A version that never had an entry is the only copy of someone's work, so it is not among them.
"""

import os
from collections import deque
from collections.abc import Iterator

from msgspec import Struct

from capabilities.timestamps import Clock
from store.blobs.copies import Copies
from store.blobs.history import History, PastVersion, VersionUsage
from store.blobs.partials import Partials
from store.database import Database
from store.fs import disks
from store.index.history import Priority
from store.index.notices import SHOWN_FOR, Notices
from store.state.spaces import Spaces

# This many dropped files of a space get a notice each. The rest are only counted.
_MAX_NAMED = 10
_TOPIC = "history dropped"


class _Candidates(Struct):
    """The retired copies and the versions on one disk, in the order in which they are dropped."""

    items: deque[VersionUsage]
    size: int


class _Tally(Struct):
    """What has been dropped from one space's history since a time."""

    since: int
    named: set[tuple[bytes, ...]]
    others: int = 0


class Expendable:
    """Owns the cached lists of what may be deleted from each disk.

    Any thread may call it. The index's lock guards its state.
    """

    def __init__(
        self,
        database: Database,
        spaces: Spaces,
        copies: Copies,
        history: History,
        partials: Partials,
        notices: Notices,
        clock: Clock,
    ) -> None:
        self._db = database
        self._spaces = spaces
        self._copies = copies
        self._history = history
        self._partials = partials
        self._notices = notices
        self._clock = clock
        self._candidates: dict[int, _Candidates] = {}  # These are cached by device, since listing is slow.
        self._basis: object = None  # The cache is dropped when this changes.
        self._undeletable: set[int] = set()  # These copies could not be deleted.
        self._tallies: dict[bytes, _Tally] = {}

    def size(self, device: int) -> int:
        """Returns how many bytes could be freed on a disk."""
        with self._db.exclusive():
            return sum(size for _, size in self._idle_partials(device)) + self._candidates_on(device).size

    def free(self, device: int, wanted: int) -> None:
        """Deletes things from a disk until they add up to `wanted` bytes, or none is left."""
        for file, _ in self._idle_partials(device):
            if wanted > 0:
                wanted -= self._partials.delete(file)
        with self._db.transaction():
            candidates = self._candidates_on(device)
            while wanted > 0 and candidates.items:
                item = candidates.items.popleft()
                freed = self._drop(item)
                candidates.size -= freed if item.copy is None else item.disk
                wanted -= freed
            if not candidates.items:
                candidates.size = 0

    def clear_cache(self) -> None:
        """Forgets the cached lists, and which copies could not be deleted."""
        with self._db.exclusive():
            self._candidates.clear()
            self._undeletable.clear()

    def _drop(self, item: VersionUsage) -> int:
        """Deletes a version or a retired copy, and returns the bytes freed."""
        past = self._history.get(item.id)
        if past is not None and past.copy is None:
            freed = self._history.remove(past.id)
        elif item.copy is not None and self._copies.discard(item.copy):
            freed = item.disk
        else:
            self._undeletable.add(item.copy or 0)
            return 0
        if past is not None:
            self._add_notice(past)
        return freed

    def _add_notice(self, past: PastVersion) -> None:
        now = self._clock()
        tally = self._tallies.get(past.namespace)
        if tally is None or now >= tally.since + SHOWN_FOR:
            tally = self._tallies[past.namespace] = _Tally(now, set())
        ending = "dropped from the history, to make room on the disk"
        if past.path in tally.named or len(tally.named) < _MAX_NAMED:
            tally.named.add(past.path)
            self._notices.add(past.namespace, _TOPIC, past.path, f"had an earlier version {ending}")
        else:
            tally.others += 1
            self._notices.add(past.namespace, _TOPIC, (), f"had more versions ({tally.others:,}) {ending}")

    def _idle_partials(self, device: int) -> list[tuple[bytes, int]]:
        idle = self._partials.idle()
        here = {spool for spool in set(map(os.path.dirname, idle)) if _device_of(spool) == device}
        return [(file, size) for file, size in idle.items() if os.path.dirname(file) in here]

    def _candidates_on(self, device: int) -> _Candidates:
        basis = self._copies.retirements, self._history.pinned
        if basis != self._basis:
            self._basis = basis
            self._candidates.clear()
        if device not in self._candidates:
            spools = {folder.id: folder.spool for folder in self._spaces.folders()}
            spools[""] = self._copies.spool(None)
            here = {folder for folder, spool in spools.items() if _device_of(spool) == device}
            items = deque(
                item
                for item in (*self._retired(), *self._history.in_dropping_order())
                if item.folder in here
                and item.priority is not Priority.UNSENT
                and item.copy not in self._undeletable
                and item.id not in self._history.pinned
            )
            shared = sum(size for folder, size in self._history.shared_bytes().items() if folder in here)
            self._candidates[device] = _Candidates(
                items, shared + sum(item.disk for item in items if item.copy)
            )
        return self._candidates[device]

    def _retired(self) -> Iterator[VersionUsage]:
        """Yields the copies that are kept only in case they can fill a download. Their `id` is 0."""
        for copy in self._copies.unwanted():
            yield VersionUsage(0, copy.folder or "", copy.id, self._copies.bytes_taken(copy), 0, False)


def _device_of(spool: bytes) -> int | None:
    try:
        return disks.measure(spool).device
    except OSError:
        return None
