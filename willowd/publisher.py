"""Writing this device's own records, so that no version that the user has not seen is lost."""

from dataclasses import dataclass, replace

import msgspec

from capabilities import cbor
from capabilities.encoding import MAX_NUMBER
from capabilities.errors import Unauthorised
from capabilities.keys import SecretKey
from capabilities.meadowcap import Capability
from capabilities.paths import Path, is_prefix
from capabilities.timestamps import Clock
from capabilities.tokens import sign_entry
from store.held import Held
from store.records import MAX_EARLIER, Vector, covers, join_vectors, record_path
from store.spaces import Space
from store.store import Store
from willowd.catalogue import Catalogue
from willowd.conflict_names import conflict_path
from willowd.meta import Kind, Meta
from willowd.versions import Outcome, Version


@dataclass(frozen=True, slots=True)
class Author:
    key: SecretKey
    label: str
    clock: Clock


class Publisher:
    """Call its methods inside a transaction of the index."""

    def __init__(self, store: Store, space: Space, author: Author) -> None:
        self._store = store
        self._space = space
        self._author = author
        self.catalogue = Catalogue(store.entries, space.namespace)

    def capability_for(self, path: Path) -> Capability | None:
        now = self._author.clock()
        usable = [
            grant.write
            for grant in self._space.grants
            if grant.write and is_prefix(grant.area.path, path) and not grant.area.has_ended(now)
        ]
        return max(usable, key=lambda c: (c.area.end or MAX_NUMBER, -len(c.area.path)), default=None)

    def delete(self, path: Path, base: Version) -> None:
        self.write(path, Version(Meta(Kind.DELETED, detail=base.identity)), base)

    def write(self, path: Path, new: Version, base: Version | None, *, blind: bool = False) -> Version:
        """Publishes `new` as the successor of `base`, the version that the user had.

        `blind` is for a file from before this device joined: it has seen none of the path's history.
        """
        outcome = self.catalogue.at(path)
        standing = self._make_way(path, outcome, new, base)
        passed = [
            v.vector for v in outcome.versions if v.ids[0] not in standing and (not blind or self._is_own(v))
        ]
        vector = join_vectors([*passed, base.vector if base else ()])
        meta = msgspec.structs.replace(new.meta, label=self._author.label)
        return self._sign(path, replace(new, meta=meta, vector=vector), count=True)

    def _make_way(self, path: Path, outcome: Outcome, new: Version, base: Version | None) -> set[bytes]:
        """Gives losers records of their own. Returns the ids of the versions that stay concurrent."""
        has_winner = bool(base and outcome.winner and _replaces(base, outcome.winner))
        standing: set[bytes] = set()
        for version in outcome.shown:
            if version.identity == new.identity or (base and _replaces(base, version)):
                continue
            # This device has one slot at a path, so its own version cannot stay.
            if self._is_own(version):
                if version.kind is not Kind.DIRECTORY:
                    self._copy_aside(path, version)
            elif has_winner and version.is_here and self.capability_for(conflict_path(path, version)):
                self._copy_aside(path, version)
            else:
                standing.update(version.ids)
        return standing

    def _copy_aside(self, path: Path, loser: Version) -> None:
        aside, derived = conflict_path(path, loser), loser.as_conflict_copy()
        if self._own_entry(aside):
            written = self.write(aside, derived, derived)
        else:
            written = self._sign(aside, derived, count=False)
        if copy := self._store.copies.get(loser.copy):
            self._store.copies.adopt(copy, written.sources[0])

    def _sign(self, path: Path, version: Version, *, count: bool) -> Version:
        capability = self.capability_for(path)
        if capability is None:
            raise Unauthorised("this device may not write there")
        key, own = self._author.key, self._own_entry(path)
        floor = max(own.timestamp if own else -1, _counter(version.vector, key.public))
        timestamp = max(self._author.clock(), capability.area.start, own.timestamp + 1 if own else 0)
        if count:
            counter = min(max(timestamp, floor + 1), MAX_NUMBER)
            version = replace(version, vector=join_vectors([version.vector, ((key.public, counter),)]))
        earlier = (*own.record.earlier, own.timestamp)[-MAX_EARLIER:] if own else ()
        entry = sign_entry(
            key, capability, record_path(path), timestamp, cbor.encode(version.record(earlier))
        )
        held = self._store.entries.insert(entry)
        assert held is not None, "its timestamp is above the last one there"
        return replace(version, timestamp=timestamp, ids=(held.id,), sources=(held,))

    def _own_entry(self, path: Path) -> Held | None:
        held = self._store.entries.at(self._space.namespace, path)
        return next((entry for entry in held if entry.subspace == self._author.key.public), None)

    def _is_own(self, version: Version) -> bool:
        return any(held.subspace == self._author.key.public for held in version.sources)


def _replaces(base: Version, version: Version) -> bool:
    return base.identity == version.identity or covers(base.vector, version.vector)


def _counter(vector: Vector, device: bytes) -> int:
    return dict(vector).get(device, -1)
