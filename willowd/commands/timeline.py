"""The earlier versions of files, whether this device keeps their content or only their records."""

import heapq
from collections.abc import Iterator
from contextlib import suppress

from msgspec import Struct

from capabilities.errors import Malformed
from capabilities.paths import Path
from store.blobs.history import PastVersion
from store.index.superseded import SupersededVersion
from store.store import Store
from willowd.merging.catalogue import Catalogue
from willowd.merging.meta import Kind
from willowd.merging.versions import Version, heads

# The numbers of versions that are known only by their records start here, far above those of the history.
FIRST_RECORD_NUMBER = 10**9


class OldVersion(Struct, frozen=True):
    """One version that a path has had."""

    number: int
    path: Path
    version: Version
    author: bytes | None  # This is None for a version that had no entry, or whose record is forgotten.
    written: int
    ended: int  # This is when it stopped being current here.
    deleted: bool = False  # No other version took its place.
    kept: PastVersion | None = None  # This is its row in the history, if it has one.


class _Known(Struct, frozen=True):
    """A superseded entry, with its record decoded."""

    row: SupersededVersion
    version: Version


class Timeline:
    """Looks up the past of one space's paths. It caches nothing and takes no lock."""

    def __init__(self, store: Store, namespace: bytes) -> None:
        self._store = store
        self._namespace = namespace
        self.catalogue = Catalogue(store.entries, namespace)

    def paths(self, prefix: Path) -> list[Path]:
        """Returns the paths at and below `prefix` that may have an earlier version, in order."""
        parts = self._store.history, self._store.superseded
        return sorted({path for part in parts for _, _, path in part.newest_first(self._namespace, prefix)})

    def newest_first(self, prefix: Path, *, only_kept: bool = False) -> Iterator[OldVersion]:
        """Yields the versions at and below `prefix`. It decodes a path's records only when it gets there."""
        kept = self._store.history.newest_first(self._namespace, prefix)
        known = () if only_kept else self._store.superseded.newest_first(self._namespace, prefix)
        numbered = ((time, FIRST_RECORD_NUMBER + number, path) for time, number, path in known)
        waiting: dict[Path, dict[int, OldVersion]] = {}
        for _, number, path in heapq.merge(kept, numbered, key=lambda row: row[0], reverse=True):
            if path not in waiting:
                waiting[path] = {old.number: old for old in self.of(path)}
            if old := waiting[path].pop(number, None):
                yield old

    def of(self, path: Path) -> list[OldVersion]:
        """Returns the earlier versions of one path, oldest first."""
        known = self._known(path)
        kept = [self._of_kept(past, known) for past in self._store.history.at(self._namespace, path)]
        others: list[OldVersion] = []
        successor: Version | None = None
        ended = 2**63
        for item in reversed(known):
            row, version = item.row, item.version
            # An entry that arrived after its successor was never current here.
            ended = min(ended, row.time)
            if version.kind is not Kind.DELETED and not any(_holds(old, item) for old in kept):
                successor = successor or self.catalogue.at(path).winner
                if successor is None or successor.identity != version.identity:
                    deleted = successor is None or successor.kind is Kind.DELETED
                    number = FIRST_RECORD_NUMBER + row.number
                    others.append(
                        OldVersion(number, path, version, row.subspace, row.timestamp, ended, deleted)
                    )
            successor = version
        return list(heapq.merge(reversed(others), kept, key=lambda old: (old.ended, old.written)))

    def at(self, path: Path, moment: int) -> OldVersion | None:
        """Returns the version that a path had at a moment, which may be the current one, or None.

        The history says what was on this device. Where it is silent, the authors' timestamps decide.
        """
        known = self._known(path)
        past = next((p for p in self._store.history.at(self._namespace, path) if p.time >= moment), None)
        if past and (old := self._of_kept(past, known)).written <= moment:
            return old
        outcome = self.catalogue.at(path)
        versions = [*(item.version for item in known), *outcome.versions]
        if not (alive := heads([version for version in versions if version.timestamp <= moment])):
            return None
        return OldVersion(0, path, alive[0], None, alive[0].timestamp, moment)

    def arrivals_of(self, old: OldVersion) -> Iterator[int]:
        """Yields when each file in a folder that has this version's content was written."""
        copies = self._store.copies.with_content(self._namespace, old.version.content)
        return (copy.timestamp for copy in copies if copy.place is not None and copy.timestamp >= old.written)

    def _known(self, path: Path) -> list[_Known]:
        """Returns the superseded entries that stood at a path, each after those that it succeeds."""
        found = []
        for row in self._store.superseded.at(self._namespace, path):
            with suppress(Malformed):  # A record that cannot be understood was never shown.
                if row.stood:
                    meta = Version.of_record(record := row.record).meta
                    version = Version(meta, record.content, record.vector, row.timestamp, (row.id,))
                    found.append(_Known(row, version))
        return sorted(found, key=lambda item: sorted((n for _, n in item.version.vector), reverse=True))

    def _of_kept(self, past: PastVersion, known: list[_Known]) -> OldVersion:
        version = Version.of_record(past.record)
        equal = [item.row for item in known if item.version.meta == version.meta]
        equal = [row for row in equal if row.record.content == version.content]
        author: bytes | None
        if equal:
            row = min(equal, key=lambda row: abs(row.time - past.time))
            author, written = row.subspace, row.timestamp
        elif copy := self._store.copies.get(past.copy):
            author, written = copy.subspace or None, copy.timestamp
        else:
            earlier = self._store.history.before(past, 1)
            author, written = None, earlier[0].time if earlier else 0
        return OldVersion(past.id, past.path, version, author, written, past.time, past.deleted, past)


def _holds(kept: OldVersion, item: _Known) -> bool:
    """Returns True if a version in the history is this entry's, and not an earlier one that equals it."""
    is_late_enough = kept.ended >= min(item.row.timestamp, item.row.time)
    return is_late_enough and kept.version.identity == item.version.identity
