"""The one gate to peers: the store, seen through the grants that one peer has proved.

Whatever is said to a peer about entries or content comes from a method of `View`, and each of them
asks `areas` at the time. A new view shows nothing.
"""

from collections import deque
from collections.abc import Iterator

from capabilities.areas import Area
from capabilities.entries import Entry
from capabilities.grants import Grant, ProvedGrant
from capabilities.paths import Path
from capabilities.timestamps import Clock
from capabilities.tokens import SignedEntry
from store.held import Held
from store.records import record_path
from store.store import Store


class View:
    def __init__(self, store: Store, clock: Clock) -> None:
        self._entries = store.entries
        self._copies = store.copies
        self._clock = clock
        self._areas: list[tuple[bytes, Area]] = []
        self._news_seen = store.entries.last_seq()
        self._arrivals_seen = store.entries.last_arrival()
        self._from_peer: deque[range] = deque()

    def widen(self, own: Grant, proved: ProvedGrant) -> Area | None:
        """Opens what both grants allow, and returns that area unless it was open already."""
        namespace = proved.capability.namespace
        area = own.area.intersection(proved.capability.area)
        if area is None or own.namespace != namespace or self._opens(namespace, area):
            return None
        self._areas.append((namespace, area))
        return area

    def areas(self) -> list[tuple[bytes, Area]]:
        """Past its end an area opens nothing, older entries included."""
        now = self._clock()
        return [(namespace, area) for namespace, area in self._areas if not area.has_ended(now)]

    def has_expired(self) -> bool:
        return len(self.areas()) < len(self._areas)

    def shows(self, held: Held) -> bool:
        return self._includes(held.namespace, held.subspace, record_path(held.path), held.timestamp)

    def includes(self, entry: Entry) -> bool:
        return self._includes(entry.namespace, entry.subspace, entry.path, entry.timestamp)

    def ids(self, namespace: bytes, area: Area, lower: bytes, upper: bytes) -> Iterator[tuple[bytes, bytes]]:
        return self._entries.ids(namespace, area, lower, upper) if self._opens(namespace, area) else iter(())

    def entries(
        self, namespace: bytes, area: Area, lower: bytes, upper: bytes, without: frozenset[bytes]
    ) -> Iterator[SignedEntry]:
        if self._opens(namespace, area):
            for held in self._entries.within(namespace, area, lower, upper):
                if held.id not in without and self.shows(held):
                    yield held.signed

    def chunk(self, entry_id: bytes, chunk_hash: bytes) -> bytes | None:
        """A hash opens nothing: a chunk comes only from the verified content of an entry in view."""
        held = self._entries.by_id(entry_id)
        copy = self._copies.get(held.copy) if held is not None and self.shows(held) else None
        return self._copies.read_chunk(copy, chunk_hash) if copy else None

    def news(self) -> Iterator[SignedEntry]:
        """Entries stored since the last call, save those that this peer sent."""
        while self._from_peer and self._from_peer[0].start <= self._news_seen + 1:
            self._news_seen = max(self._news_seen, self._from_peer.popleft()[-1])
        for held in self._entries.since(self._news_seen):
            self._news_seen = held.seq
            if self.shows(held) and not any(held.seq in sent for sent in self._from_peer):
                yield held.signed

    def skip_news(self, sent_by_peer: range) -> None:
        if sent_by_peer:
            self._from_peer.append(sent_by_peer)

    def arrivals(self) -> Iterator[bytes]:
        """The ids of entries whose content has become readable since the last call."""
        for seq, held in self._entries.arrived_since(self._arrivals_seen):
            self._arrivals_seen = seq
            if self.shows(held):
                yield held.id

    def skip_arrivals(self) -> None:
        self._arrivals_seen = self._entries.last_arrival()

    def wanted(self, after: int) -> Iterator[tuple[int, Held | None]]:
        """What may be asked of this peer, since to ask for a file is to tell of it."""
        for seq, held in self._entries.wanted_since(after):
            yield seq, held if self.shows(held) else None

    def local_chunk(self, held: Held, chunk_hash: bytes) -> bytes | None:
        """A chunk for `held` that need not be fetched. Not asking for it tells the peer that we have it."""
        now, areas = self._clock(), [area for namespace, area in self.areas() if namespace == held.namespace]
        for copy in self._copies.holding(chunk_hash):
            usable = copy.may_fill(held, now) and any(map(copy.lies_in, areas))
            if usable and (data := self._copies.read_chunk(copy, chunk_hash)):
                return data
        return None

    def _includes(self, namespace: bytes, subspace: bytes, path: Path, timestamp: int) -> bool:
        return any(
            namespace == known and area.includes(subspace, path, timestamp) for known, area in self.areas()
        )

    def _opens(self, namespace: bytes, area: Area) -> bool:
        return any(namespace == known and opened.contains(area) for known, opened in self.areas())
