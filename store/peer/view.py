"""The one gate to peers: the store, seen through the grants that one peer has proved.

All entries, content and access news that a peer is sent come from a method of `View`, and each of them asks
`areas` at the time. A new view shows nothing.
"""

import math
import os
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain

from capabilities.access import Access, Delegated, Notice, concerns_a_group
from capabilities.areas import Area
from capabilities.entries import Entry
from capabilities.grants import Grant
from capabilities.key_news import Epoch, KeyNotice
from capabilities.meadowcap import Capability, verified_capability
from capabilities.paths import Path
from capabilities.proofs import LapsedGrant, ProvedGrant
from capabilities.revocation import SignedRevocation
from capabilities.timestamps import Clock
from capabilities.tokens import SignedEntry
from store import fs
from store.blobs.copies import Copy
from store.errors import Damaged
from store.model.content import CHECK_MARK, MIN_CHUNK
from store.model.stored_entry import StoredEntry
from store.peer.audit_writer import AuditWriter
from store.store import Store


class View:
    def __init__(self, store: Store, audit_writer: AuditWriter, clock: Clock) -> None:
        self._entries = store.entries
        self._copies = store.copies
        self._chunks = store.chunks
        self._files = store.files
        self._access_store = store.access_store
        self._quarantine = store.quarantine
        self._spaces = store.spaces
        self._audit_writer = audit_writer
        self._clock = clock
        self._opened: list[tuple[Grant, ProvedGrant, Area]] = []
        self._areas: list[tuple[bytes, Area]] = []
        # What the areas were last worked out from, and the times between which that holds.
        self._basis: tuple[Access | None, int, float] = (None, 0, 0)
        self._news_seen = store.entries.last_seq()
        self._arrivals_seen = store.entries.last_arrival()
        self._from_peer: deque[range] = deque()
        self._checked: bytes | None = None  # The next request for this entry asks whether it is kept here.

    def widen(self, own: Grant, proved: ProvedGrant, within: Path = ()) -> Area | None:
        """Opens what both grants allow, and returns that area unless it was open already."""
        namespace = proved.capability.namespace
        area = own.area.intersection(proved.capability.area)
        area = area and area.intersection(Area(path=within))
        if area is None or own.namespace != namespace:
            return None
        was_open = self._opens(namespace, area)
        self._opened.append((own, proved, area))
        self._basis = (None, 0, 0)
        self._audit_writer.connected(proved)
        return None if was_open else area

    def areas(self) -> list[tuple[bytes, Area]]:
        """A grant that has lapsed opens nothing, older entries included."""
        access, now = self._access_store.access, self._clock()
        basis, since, until = self._basis
        if access is not basis or not since <= now < until:
            live = [
                (own.namespace, area)
                for own, proved, area in self._opened
                if access.is_live(own.read, now) and proved.lapse(access, now) is None
            ]
            ends = [area.end for _, area in live]
            ends += [approval.petition.end for _, proved, _ in self._opened for approval in proved.approvals]
            self._areas = list(dict.fromkeys(live))
            self._basis = (access, now, min((end for end in ends if end and end > now), default=math.inf))
        return self._areas

    def clear_areas(self) -> list[tuple[bytes, Area]]:
        """With the paths that this device has for them. One that it has no name for is left out."""
        found = [(self._spaces.get(namespace), area) for namespace, area in self.areas()]
        return [
            (space.namespace, clear) for space, area in found if space and (clear := space.clear_area(area))
        ]

    def lapsed(self) -> list[LapsedGrant]:
        """The peer's grants that have lapsed since it proved them."""
        access, now = self._access_store.access, self._clock()
        proved = {proved.capability: proved for _, proved, _ in self._opened}.values()
        return [
            LapsedGrant(grant.capability, grant.device, lapse)
            for grant in proved
            if (lapse := grant.lapse(access, now)) is not None
        ]

    def revision(self) -> object:
        """Differs whenever `notices` or `accounts` might."""
        return self._access_store.known, self._quarantine.revision, len(self._opened)

    def notices(self) -> dict[bytes, Notice]:
        """The access news that bears on the shared areas, by id."""
        known, peers = self._access_store.known, {proved.device for _, proved, _ in self._opened}
        delegated = [
            capability
            for capability in known.delegated.values()
            if self.touches(capability)
            and (concerns_a_group(capability) or peers.intersection(capability.keys[:-1]))
        ]
        versions = known.access.groups.closure(capability.receiver for capability in delegated)
        return {
            **{r.id: r.signed for r in known.access.revocations.by_id.values() if self.touches(r.capability)},
            **{capability.id: Delegated(capability.encoded) for capability in delegated},
            **{version.id: version.signed for version in versions},
            **{key: notice for key, notice in known.key_notices.items() if self.concerns(notice)},
        }

    def own_to_peer(self) -> list[bytes]:
        """The ids of the peer's own grants. It need not send them, and gets them by ticket only."""
        peers = {proved.device for _, proved, _ in self._opened}
        delegated = self._access_store.known.delegated.values()
        return [c.id for c in delegated if c.receiver in peers and self.touches(c)]

    def accounts(self) -> Iterator[tuple[bytes, Path]]:
        """Each revocation, with the shared paths in which this device has all that stays."""
        for revocation, path in self._quarantine.accounts():
            for namespace, area in self.areas():
                shared = area.intersection(Area(path=path))
                if shared and namespace == revocation.capability.namespace:
                    yield revocation.id, shared.path

    def concerns(self, notice: Delegated | SignedRevocation | KeyNotice) -> bool:
        if isinstance(notice, Epoch):
            return any(namespace == notice.namespace for namespace, _ in self.areas())
        return self.touches(verified_capability(notice.capability))

    def touches(self, capability: Capability) -> bool:
        return any(capability.touches(namespace, area.path) for namespace, area in self.areas())

    def shows(self, entry: StoredEntry) -> bool:
        return not entry.quarantined and self._includes(
            entry.namespace, entry.subspace, entry.entry_path, entry.timestamp
        )

    def includes(self, entry: Entry) -> bool:
        return self._includes(entry.namespace, entry.subspace, entry.path, entry.timestamp)

    def ids(self, namespace: bytes, area: Area, lower: bytes, upper: bytes) -> Iterator[tuple[bytes, bytes]]:
        return self._entries.ids(namespace, area, lower, upper) if self._opens(namespace, area) else iter(())

    def entries(
        self, namespace: bytes, area: Area, lower: bytes, upper: bytes, without: frozenset[bytes]
    ) -> Iterator[SignedEntry]:
        if self._opens(namespace, area):
            for entry in self._entries.within(namespace, area, lower, upper):
                if entry.id not in without and self.shows(entry):
                    self._audit_writer.listed(entry)
                    yield entry.signed

    def everything(self) -> Iterator[StoredEntry]:
        """Each entry once."""
        areas = self.areas()
        for number, (namespace, area) in enumerate(areas):
            for entry in self._entries.within(namespace, area):
                if self.shows(entry) and not any(
                    entry.is_covered_by(a) for n, a in areas[:number] if n == namespace
                ):
                    self._audit_writer.listed(entry)
                    yield entry

    def chunks(self, requests: Sequence[tuple[bytes, bytes]]) -> Iterator[bytes | None]:
        """For each entry id and hash.

        A hash opens nothing: a chunk comes only from the verified content of an entry in view.
        """
        entries = self._entries.by_ids(list({entry_id for entry_id, _ in requests}))
        copies = self._copies.get_all([entry.copy for entry in entries.values() if entry.copy])
        sources = {entry.id: copies[entry.copy] for entry in entries.values() if entry.copy in copies}
        asked = [(sources[entry_id].id, wanted) for entry_id, wanted in requests if entry_id in sources]
        extents, keys = self._chunks.extents(asked), {entry.id: entry.key for entry in entries.values()}
        for entry_id, chunk_hash in requests:
            copy, key, data = sources.get(entry_id), keys.get(entry_id), None
            is_check, self._checked = (
                self._checked == entry_id,
                entry_id if chunk_hash == CHECK_MARK else None,
            )
            if self._checked or (is_check and copy and not self._keeps(entries[entry_id], copy)):
                copy = None
            if copy and self.shows(entries[entry_id]):
                if key and (copy.id, chunk_hash) not in extents and self._chunks.seal_once(copy, key):
                    extents = self._chunks.extents(asked)
                if extent := extents.get((copy.id, chunk_hash)):
                    data = self._chunks.read_extent(copy, extent, chunk_hash, key)
            if data:
                self._audit_writer.sent(entries[entry_id])
            yield data

    def at(self, namespace: bytes, path: Path) -> list[StoredEntry]:
        """This and the next two are for a catalogue, and take paths in clear."""
        return list(filter(self.shows, self._entries.at(namespace, path)))

    def live_paths(self, namespace: bytes, lower: bytes, upper: bytes) -> Iterator[Path]:
        return (
            path for path in self._entries.live_paths(namespace, lower, upper) if self.at(namespace, path)
        )

    def has_names(self, namespace: bytes, parent: Path, beginning: bytes) -> bool:
        """Only ever leads to `at`."""
        return self._entries.has_names(namespace, parent, beginning)

    def read(self, entry: StoredEntry, start: int, stop: int) -> Iterator[bytes]:
        """Part of a file, in clear. Raises `Damaged` if it changes or goes out of view meanwhile."""
        if (copy := self._copies.get(entry.copy)) is None:
            raise Damaged
        for piece in self._chunks.read(copy, entry.record.content, start, stop):
            if not self.shows(entry):
                raise Damaged
            self._audit_writer.sent(entry)
            yield piece

    def news(self) -> Iterator[SignedEntry]:
        """Entries stored since the last call, save those that this peer sent."""
        while self._from_peer and self._from_peer[0].start <= self._news_seen + 1:
            self._news_seen = max(self._news_seen, self._from_peer.popleft()[-1])
        for entry in self._entries.since(self._news_seen):
            self._news_seen = entry.seq
            if self.shows(entry) and not any(entry.seq in sent for sent in self._from_peer):
                self._audit_writer.listed(entry)
                yield entry.signed

    def skip_news(self, sent_by_peer: range) -> None:
        if sent_by_peer:
            self._from_peer.append(sent_by_peer)

    def arrivals(self) -> Iterator[bytes]:
        """The ids of entries whose content has become readable since the last call."""
        for seq, entry in self._entries.arrived_since(self._arrivals_seen):
            self._arrivals_seen = seq
            if self.shows(entry):
                yield entry.id

    def skip_arrivals(self) -> None:
        self._arrivals_seen = self._entries.last_arrival()

    def wanted(self, after: int) -> Iterator[tuple[int, StoredEntry | None]]:
        """What may be asked of this peer, since to ask for a file is to tell of it."""
        for seq, entry in self._entries.wanted.since(after):
            yield seq, entry if self.shows(entry) else None

    def handovers(self, after: int) -> Iterator[tuple[int, StoredEntry | None]]:
        """Gives the handovers that wait, with None for each that this peer may not be asked about."""
        for seq, entry in self._entries.wanted.handovers.unconfirmed_since(after):
            yield seq, entry if self.shows(entry) else None

    def local_chunk(self, entry: StoredEntry, chunk_hash: bytes) -> bytes | None:
        """A chunk for `held` that need not be fetched. Not asking for it tells the peer that we have it."""
        for copy in self._copies.holding(chunk_hash):
            if self._may_fill(copy, entry) and (data := self._chunks.read_chunk(copy, chunk_hash, entry.key)):
                return data
        return None

    def prepare_filling(self, entry: StoredEntry) -> None:
        """Sealed chunks depend on path and epoch, so a like file here is sealed as this one is."""
        content = entry.record.content
        if content.size > MIN_CHUNK and (key := entry.key):
            equal = self._copies.with_content(entry.namespace, content)
            alike = chain(equal, reversed(self._copies.of_path(entry.namespace, entry.path)))
            if copy := next((copy for copy in alike if self._may_fill(copy, entry)), None):
                self._chunks.seal_once(copy, key)

    def _keeps(self, entry: StoredEntry, copy: Copy) -> bool:
        """Returns whether a peer may count on this copy, and give up its own."""
        # In this order: a handover's row goes only once its entry has lost the copy.
        if self._entries.wanted.handovers.has(entry) or entry.id not in {
            user.id for user in self._entries.using(copy.id)
        }:
            return False
        if copy.place is None:
            return True
        # One chunk does not show a change elsewhere in the file, and no scan sees one in a file left out.
        folder = self._spaces.folder(copy.folder or "")
        indexed = self._files.get(folder, copy.place) if folder else None
        try:
            descriptor = fs.open_to_read(fs.Name(None, self._copies.location(copy)))
        except OSError:
            return False
        try:
            found = os.fstat(descriptor)
        finally:
            os.close(descriptor)
        return indexed is not None and (found.st_size, found.st_mtime_ns) == (
            indexed.stat.size,
            indexed.stat.mtime,
        )

    def _may_fill(self, copy: Copy, entry: StoredEntry) -> bool:
        return copy.may_fill(entry, self._clock()) and any(
            namespace == entry.namespace and copy.lies_in(area) for namespace, area in self.clear_areas()
        )

    def _includes(self, namespace: bytes, subspace: bytes, path: Path, timestamp: int) -> bool:
        return any(
            namespace == known and area.includes(subspace, path, timestamp) for known, area in self.areas()
        )

    def _opens(self, namespace: bytes, area: Area) -> bool:
        return any(namespace == known and opened.contains(area) for known, opened in self.areas())
