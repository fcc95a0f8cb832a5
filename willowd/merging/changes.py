"""A feed of the files that change in a space, for the Python API."""

from capabilities.paths import Path, is_prefix
from store.state.spaces import Space
from store.store import Store
from willowd.merging.catalogue import Catalogue
from willowd.merging.meta import Kind


class ChangeFeed:
    """Owns a position in the entries, and the changed paths under a prefix that it has not reported yet.

    It starts at the newest entry. It takes no lock, so only one thread may use it at a time.
    """

    def __init__(self, store: Store, space: Space, prefix: Path) -> None:
        self._entries = store.entries
        self._namespace = space.namespace
        self._prefix = prefix
        self._catalogue = Catalogue(store.entries, space.namespace)
        self._seen = store.entries.last_seq()
        self._pending: dict[Path, None] = {}

    def take(self) -> list[tuple[Path, bool]]:
        """Returns each file or link that has changed since the last call, and whether it is deleted.

        A path that still has to be merged or downloaded is kept for a later call.
        """
        for entry in self._entries.since(self._seen):
            self._seen = entry.seq
            if entry.namespace == self._namespace and is_prefix(self._prefix, entry.path):
                self._pending[entry.path] = None
        found = []
        for path in list(self._pending):
            if self._is_in_progress(path):
                continue
            del self._pending[path]
            winner = self._catalogue.at(path).winner
            if winner is None or (winner.kind is not Kind.DIRECTORY and winner.has_content):
                found.append((path, winner is None))
        return found

    def _is_in_progress(self, path: Path) -> bool:
        if self._entries.wanted.has_any_at(self._namespace, path):
            return True
        return not self._entries.dirty_paths.is_clear(self._namespace, path)
