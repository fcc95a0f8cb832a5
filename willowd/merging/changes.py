"""Which files have changed since a moment."""

from capabilities.paths import Path, is_prefix
from store.state.spaces import Space
from store.store import Store
from willowd.merging.catalogue import Catalogue
from willowd.merging.meta import Kind


class ChangeFeed:
    def __init__(self, store: Store, space: Space, prefix: Path) -> None:
        self._entries = store.entries
        self._namespace = space.namespace
        self._prefix = prefix
        self._catalogue = Catalogue(store.entries, space.namespace)
        self._seen = store.entries.last_seq()
        self._pending: dict[Path, None] = {}

    def take(self) -> list[tuple[Path, bool]]:
        """Each path that has come to rest, and whether it is deleted."""
        for entry in self._entries.since(self._seen):
            self._seen = entry.seq
            if entry.namespace == self._namespace and is_prefix(self._prefix, entry.path):
                self._pending[entry.path] = None
        found = []
        for path in list(self._pending):
            if self._entries.wanted.has_any_at(
                self._namespace, path
            ) or not self._entries.dirty_paths.is_clear(self._namespace, path):
                continue
            del self._pending[path]
            winner = self._catalogue.at(path).winner
            if winner is None or (winner.kind is not Kind.DIRECTORY and winner.is_here):
                found.append((path, winner is None))
        return found
