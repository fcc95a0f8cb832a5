"""The files that a space shows, found by merging its stored records."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from capabilities.errors import Malformed
from capabilities.paths import Path, key_range, name_range
from store.index.entries import Entries
from store.model.records import record_path
from store.peer.view import View
from willowd.merging.conflict_names import conflict_path, original_of, start_of_copies
from willowd.merging.versions import Outcome, Version, heads, merge

# A conflict copy can itself lose a conflict. Copies of copies are followed only to this depth.
_MAX_NESTING = 2


class Catalogue:
    """Looks up what the paths of one space show.

    It caches nothing and takes no lock. Use a transaction where several answers must agree.
    """

    def __init__(self, entries: Entries | View, namespace: bytes) -> None:
        self._entries = entries
        self._namespace = namespace

    def at(self, path: Path, nesting: int = _MAX_NESTING, also: Sequence[Version] = ()) -> Outcome:
        """Merges the records at a path with the losers of conflicts whose copies belong at that path.

        The versions in `also` are merged as if they were recorded there too.
        """
        versions = [*self._recorded(path), *also]
        if nesting:
            for original in self.originals(path):
                losers = self.at(original, nesting - 1).losers
                versions += [v.as_conflict_copy() for v in losers if conflict_path(original, v) == path]
        return merge(
            versions, lambda: self._has_children(path), lambda current: self._copied_aside(path, current)
        )

    def below(self, prefix: Path) -> Iterator[tuple[Path, Outcome]]:
        """Yields the paths at or below `prefix` that show something, conflict copies included.

        A directory below `prefix` that has no record of its own is left out.
        """
        recorded = set(self._entries.live_paths(self._namespace, *key_range(prefix)))
        paths = sorted({*recorded, prefix} - {()}, reverse=True)
        while paths:
            path = paths.pop()
            outcome = self.at(path)
            if outcome.winner:
                yield path, outcome
            if path != prefix:
                paths += {conflict_path(path, loser) for loser in outcome.losers} - recorded

    def children(self, parent: Path) -> Iterator[tuple[Path, Version]]:
        """Returns the path and the winning version of each direct child of a directory."""
        children = set()
        lower, upper = _keys_below(parent)
        while descendant := next(self._entries.live_paths(self._namespace, lower, upper), None):
            child = descendant[: len(parent) + 1]
            children.add(child)
            lower = key_range(child)[1]  # This skips everything below the child.
        outcomes = {path: self.at(path) for path in children}
        copies = {
            conflict_path(path, loser) for path, outcome in outcomes.items() for loser in outcome.losers
        }
        outcomes |= {path: self.at(path) for path in copies}
        return ((path, outcome.winner) for path, outcome in outcomes.items() if outcome.winner)

    def originals(self, path: Path) -> list[Path]:
        """Returns the paths that `path` may be a conflict copy of, judging by its name."""
        found = original_of(path[-1])
        if found is None:
            return []
        name, is_beginning = found
        if not is_beginning:
            return [(*path[:-1], name)] if name else []
        near = self._entries.live_paths(self._namespace, *name_range(path[:-1], name))
        return [other for other in near if len(other) == len(path) and other != path]

    def _recorded(self, path: Path) -> list[Version]:
        versions = []
        for entry in self._entries.at(self._namespace, path):
            with suppress(Malformed):  # A record that cannot be understood must replace nothing.
                versions.append(Version.of_entry(entry))
        return versions

    def _has_children(self, path: Path) -> bool:
        lower, upper = _keys_below(path)
        for child in self._entries.live_paths(self._namespace, lower, upper):
            current = heads(self._recorded(child))
            if {version.ids[0] for version in current} - self._copied_aside(child, current):
                return True
        return False

    def _copied_aside(self, path: Path, versions: Sequence[Version]) -> set[bytes]:
        """Returns the ids that the records at these versions' conflict copies name in their vectors."""
        if not versions or not self._entries.has_names(self._namespace, path[:-1], start_of_copies(path[-1])):
            return set()
        copies = (copy for version in versions for copy in self._recorded(conflict_path(path, version)))
        return {entry_id for copy in copies for entry_id, _ in copy.vector}


def _keys_below(path: Path) -> tuple[bytes, bytes]:
    """Returns the range of keys below a path, without the path's own records."""
    return key_range(record_path(path))[1], key_range(path)[1]
