"""What a space shows: its stored records, merged."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from capabilities.errors import Malformed
from capabilities.paths import Path, key_range, name_range
from store.index.entries import Entries
from store.model.records import record_path
from store.peer.view import View
from willowd.merging.conflict_names import conflict_path, original_of, start_of_copies
from willowd.merging.versions import Outcome, Version, heads, merge

# A conflict copy can itself lose to a record under its name. Following that further has no use.
_MAX_NESTING = 2


class Catalogue:
    def __init__(self, entries: Entries | View, namespace: bytes) -> None:
        self._entries = entries
        self._namespace = namespace

    def at(self, path: Path, nesting: int = _MAX_NESTING) -> Outcome:
        versions = self._recorded(path)
        for original in self.originals(path) if nesting else ():
            losers = self.at(original, nesting - 1).losers
            versions += [v.as_conflict_copy() for v in losers if conflict_path(original, v) == path]
        return merge(versions, lambda: self._has_children(path), lambda vs: self._copied_aside(path, vs))

    def below(self, prefix: Path) -> Iterator[tuple[Path, Outcome]]:
        """Every path at or below `prefix` that shows something."""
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
        """What a directory shows, without looking into its directories."""
        names, lower, upper = set(), key_range(record_path(parent))[1], key_range(parent)[1]
        while below := next(self._entries.live_paths(self._namespace, lower, upper), None):
            names.add(child := below[: len(parent) + 1])
            lower = key_range(child)[1]
        outcomes = {path: self.at(path) for path in names}
        aside = {conflict_path(path, loser) for path, outcome in outcomes.items() for loser in outcome.losers}
        outcomes |= {path: self.at(path) for path in aside}
        return ((path, outcome.winner) for path, outcome in outcomes.items() if outcome.winner)

    def originals(self, path: Path) -> list[Path]:
        """The paths that this one may be a conflict copy of."""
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
            with suppress(Malformed):  # a record that cannot be understood must replace nothing
                versions.append(Version.of_entry(entry))
        return versions

    def _has_children(self, path: Path) -> bool:
        lower, upper = key_range(record_path(path))[1], key_range(path)[1]
        for child in self._entries.live_paths(self._namespace, lower, upper):
            standing = heads(self._recorded(child))
            if {version.ids[0] for version in standing} - self._copied_aside(child, standing):
                return True
        return False

    def _copied_aside(self, path: Path, versions: Sequence[Version]) -> set[bytes]:
        if not versions or not self._entries.has_names(self._namespace, path[:-1], start_of_copies(path[-1])):
            return set()
        copies = (copy for version in versions for copy in self._recorded(conflict_path(path, version)))
        return {entry_id for copy in copies for entry_id, _ in copy.vector}
