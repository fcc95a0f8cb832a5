"""The store as one peer may read it, limited by the grants that the peer has proved.

All entries, content and access news that a peer is sent come from a method of `View`, and each of them asks
`areas` at the time. A new view shows nothing. `HistoryView` narrows a view further, for old versions.
"""

import math
import os
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain

from capabilities.access import Access, Delegated, Lapse, Notice, concerns_a_group
from capabilities.areas import Area
from capabilities.entries import Entry
from capabilities.fingerprints import Summary, flat_summary
from capabilities.grants import Grant
from capabilities.group_versions import SignedVersion
from capabilities.key_news import Epoch, KeyNotice
from capabilities.meadowcap import Capability, verified_capability
from capabilities.paths import Path
from capabilities.proofs import LapsedGrant, ProvedGrant
from capabilities.recovery import RecoveryKey
from capabilities.revocation import Ending, SignedRevocation
from capabilities.timestamps import Clock
from store import fs
from store.blobs.chunks import RunReader
from store.blobs.copies import Copy
from store.errors import Damaged
from store.model.content import CHECK_MARK, MIN_CHUNK
from store.model.stored_entry import StoredEntry
from store.peer.audit_writer import AuditWriter
from store.store import Store

# Beyond this many, an entry that a listing has sent is sent again as news.
_MAX_LISTED_EARLY = 4096


class View:
    """Owns the areas that are open to one peer, and its place in the feeds of new entries and content.

    It has no lock of its own, so one thread at a time may call it.
    """

    def __init__(self, store: Store, audit_writer: AuditWriter, clock: Clock) -> None:
        self._entries = store.entries
        self._fingerprints = store.fingerprints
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
        # `_areas` was computed from this `Access`, and is valid between these two times.
        self._basis: tuple[Access | None, int, float] = (None, 0, 0)
        self._news_seen = store.entries.last_seq()
        self._arrivals_seen = store.entries.arrivals.last
        self._listed_early: set[int] = set()  # A listing came to these entries before `news` did.
        self._from_peer: deque[range] = deque()
        self._checked: bytes | None = None  # The next request for this entry asks whether it is kept here.
        # The first release knows nothing of set-aside entries, endings or recovery, and nor do packs.
        self.is_for_first_release = True

    def widen(self, own: Grant, proved: ProvedGrant, within: Path = ()) -> Area | None:
        """Opens the area that both grants allow.

        Returns it, or None if there is none or it was open already.
        """
        namespace = proved.capability.namespace
        area = own.area.intersection(proved.capability.area)
        if area is not None:
            area = area.intersection(Area(path=within))
        if area is None or own.namespace != namespace:
            return None
        was_open = self._opens(namespace, area)
        self._opened.append((own, proved, area))
        self._basis = (None, 0, 0)
        self._audit_writer.connected(proved)
        return None if was_open else area

    @property
    def peer(self) -> bytes | None:
        """Returns the device that has proved the grants, once it has proved any."""
        return self._opened[0][1].device if self._opened else None

    def areas(self) -> list[tuple[bytes, Area]]:
        """Returns the areas that are open now. A lapsed grant opens nothing, not even older entries."""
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
        """Returns the open areas with their paths in clear, except those whose key this device lacks."""
        found = [(self._spaces.get(namespace), area) for namespace, area in self.areas()]
        return [
            (space.namespace, clear) for space, area in found if space and (clear := space.clear_area(area))
        ]

    def proved_reads(self) -> list[Capability]:
        """Returns the read capabilities that the peer has proved, live or not."""
        return [proved.capability for _, proved, _ in self._opened]

    def lapsed(self) -> list[LapsedGrant]:
        """Returns the peer's grants that have lapsed since it proved them."""
        access, now = self._access_store.access, self._clock()
        proved = {proved.capability: proved for _, proved, _ in self._opened}.values()
        return [
            LapsedGrant(grant.capability, grant.device, lapse)
            for grant in proved
            if (lapse := grant.lapse(access, now)) is not None and lapse is not Lapse.SUCCEEDED
        ]

    def revision(self) -> object:
        """Returns a value that changes whenever the result of `notices` or `accounts` might."""
        return self._access_store.known, self._quarantine.revision, len(self._opened)

    def notices(self) -> dict[bytes, Notice]:
        """Returns the access news that bears on the shared areas, by id."""
        known = self._access_store.known
        # The peer takes an expired writer's entries only from writers, or if that writer has been renewed.
        writes = {own.write.id for own, _, _ in self._opened if own.write} | known.renewals
        delegated = [
            capability
            for capability in known.delegated.values()
            if self.touches(capability)
            and (
                concerns_a_group(capability)
                or self._is_granted_by_peer(capability)
                or capability.id in writes
            )
        ]
        newer: list[Ending | RecoveryKey] = [*known.endings.values(), *known.recoveries.keys.values()]
        versions = known.access.groups.closure(capability.receiver for capability in delegated)
        return {
            **{r.id: r.signed for r in known.access.revocations.by_id.values() if self.touches(r.capability)},
            **{capability.id: Delegated(capability.encoded) for capability in delegated},
            **{version.id: version.signed for version in versions},
            **{key: notice for key, notice in known.key_notices.items() if self.concerns(notice)},
            **{
                notice.id: notice
                for notice in newer
                if not self.is_for_first_release and self.concerns(notice)
            },
        }

    def own_to_peer(self) -> list[bytes]:
        """Returns the ids of the peer's own grants, which it need not send and gets only by ticket."""
        peers = {proved.device for _, proved, _ in self._opened}
        delegated = self._access_store.known.delegated.values()
        return [c.id for c in delegated if c.receiver in peers and self.touches(c)]

    def accounts(self) -> Iterator[tuple[bytes, Path]]:
        """Yields the subject of each account with each shared path that the account covers."""
        for account in self._quarantine.accounts():
            for namespace, area in self.areas():
                shared = area.intersection(Area(path=account.path))
                if shared and namespace == account.namespace:
                    yield account.subject, shared.path

    def concerns(self, notice: Notice) -> bool:
        """Returns True if a notice bears on an open area, and is of a kind that travels as news."""
        if isinstance(notice, Epoch | RecoveryKey):
            return any(namespace == notice.namespace for namespace, _ in self.areas())
        if isinstance(notice, Delegated | SignedRevocation | KeyNotice | Ending):
            return self.touches(verified_capability(notice.capability))
        return isinstance(notice, SignedVersion)

    def touches(self, capability: Capability) -> bool:
        return any(capability.touches(namespace, area.path) for namespace, area in self.areas())

    def shows(self, entry: StoredEntry) -> bool:
        """Returns True if the peer may read a stored entry: it is in an open area and not in quarantine."""
        return not entry.quarantined and self._holds(entry)

    def may_review(self, entry: StoredEntry) -> bool:
        """Returns True if an entry does not stand, but the peer may read it in order to accept it.

        The peer must be earlier in its chain or, for a set-aside entry from a predecessor, own the successor.
        """
        if self.is_for_first_release or not entry.quarantined:
            return False
        if not entry.is_from_predecessor:
            return self._holds(entry) and self._is_granted_by_peer(entry.capability)
        space = self._spaces.get(entry.namespace)
        is_open = any(namespace == entry.namespace for namespace, _ in self.areas())
        return entry.is_set_aside and is_open and space is not None and space.root.user == self.peer

    def includes(self, entry: Entry) -> bool:
        """Returns True if an entry, stored or not, lies in an open area."""
        return self._includes(entry.namespace, entry.subspace, entry.path, entry.timestamp)

    def ids(self, namespace: bytes, area: Area, lower: bytes, upper: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Yields the position and id of each entry in a range, or nothing unless the whole area is open."""
        return self._entries.ids(namespace, area, lower, upper) if self._opens(namespace, area) else iter(())

    def summarise(
        self, namespace: bytes, area: Area, lower: bytes, upper: bytes, limit: int | None = None
    ) -> Summary:
        """Summarises what `ids` would yield, or the first `limit` of that."""
        if self.is_for_first_release or not self._opens(namespace, area):
            return flat_summary(self.ids(namespace, area, lower, upper), limit)
        return self._fingerprints.summarise(namespace, area, lower, upper, limit)

    def entries(
        self, namespace: bytes, area: Area, lower: bytes, upper: bytes, without: frozenset[bytes]
    ) -> Iterator[StoredEntry]:
        """Yields and logs the entries in a range of an open area, except those with an id in `without`.

        It also leaves out those that `news` gives between this call and their turn.
        """
        news_seen = self._news_seen

        def listing() -> Iterator[StoredEntry]:
            for entry in self._entries.within(namespace, area, lower, upper):
                if (
                    entry.id not in without
                    and not news_seen < entry.seq <= self._news_seen
                    and self.shows(entry)
                ):
                    if entry.seq > self._news_seen and len(self._listed_early) < _MAX_LISTED_EARLY:
                        self._listed_early.add(entry.seq)
                    self._audit_writer.listed(entry)
                    yield entry

        return listing() if self._opens(namespace, area) else iter(())

    def everything(self) -> Iterator[StoredEntry]:
        """Yields and logs each entry in view once, even where areas overlap."""
        areas = self.areas()
        for number, (namespace, area) in enumerate(areas):
            earlier = [other for space, other in areas[:number] if space == namespace]
            for entry in self._entries.within(namespace, area):
                if self.shows(entry) and not any(map(entry.is_covered_by, earlier)):
                    self._audit_writer.listed(entry)
                    yield entry

    def chunks(self, requests: Sequence[tuple[bytes, bytes]]) -> Iterator[bytes | None]:
        """Yields the chunk for each pair of an entry id and a hash, or None if it cannot be served.

        Knowing a hash gives no access: a chunk comes only from the verified content of an entry in view.
        """
        entries = self._entries.by_ids(list({entry_id for entry_id, _ in requests}))
        copies = self._copies.get_all([entry.copy for entry in entries.values() if entry.copy])
        sources = {entry.id: copies[entry.copy] for entry in entries.values() if entry.copy in copies}
        asked = [(sources[entry_id], wanted) for entry_id, wanted in requests if entry_id in sources]
        extents = self._chunks.extents(asked)
        reader = RunReader(self._copies, extents)
        keys = {entry.id: entry.key for entry in entries.values()}
        for entry_id, chunk_hash in requests:
            copy, key = sources.get(entry_id), keys.get(entry_id)
            data = None
            # A request for `CHECK_MARK` gets no chunk, and makes the next request a check.
            is_check = self._checked == entry_id
            self._checked = entry_id if chunk_hash == CHECK_MARK else None
            if self._checked or (is_check and copy and not self._keeps(entries[entry_id], copy)):
                copy = None
            if copy and (self.shows(entries[entry_id]) or self.may_review(entries[entry_id])):
                if key and (copy.id, chunk_hash) not in extents and self._chunks.seal_once(copy, key):
                    extents = self._chunks.extents(asked)
                if extent := extents.get((copy.id, chunk_hash)):
                    data = self._chunks.read_extent(copy, extent, chunk_hash, key, reader)
            if data:
                self._audit_writer.sent(entries[entry_id])
            yield data

    def at(self, namespace: bytes, path: Path) -> list[StoredEntry]:
        """Returns the entries in view at a path, which is given in clear."""
        return list(filter(self.shows, self._entries.at(namespace, path)))

    def live_paths(self, namespace: bytes, lower: bytes, upper: bytes) -> Iterator[Path]:
        """Yields the live paths, in clear, in a range of keys that have an entry in view."""
        return (
            path for path in self._entries.live_paths(namespace, lower, upper) if self.at(namespace, path)
        )

    def has_names(self, namespace: bytes, parent: Path, beginning: bytes) -> bool:
        """Returns True if there is an entry under a name in `parent` that starts with `beginning`.

        The answer is not limited to the view. Use it only to decide whether to call `at`, which is.
        """
        return self._entries.has_names(namespace, parent, beginning)

    def read(self, entry: StoredEntry, start: int, stop: int) -> Iterator[bytes]:
        """Yields part of a file, in clear. Raises `Damaged` if it changes or goes out of view meanwhile."""
        if (copy := self._copies.get(entry.copy)) is None:
            raise Damaged
        for piece in self._chunks.read(copy, entry.record.content, start, stop):
            if not self.shows(entry):
                raise Damaged
            self._audit_writer.sent(entry)
            yield piece

    def news(self) -> Iterator[StoredEntry]:
        """Yields the entries in view that were stored since the last call, unless this peer has them."""
        while self._from_peer and self._from_peer[0].start <= self._news_seen + 1:
            self._news_seen = max(self._news_seen, self._from_peer.popleft()[-1])
        for entry in self._entries.since(self._news_seen):
            self._news_seen = entry.seq
            if entry.seq in self._listed_early:
                self._listed_early.remove(entry.seq)
            elif self.shows(entry) and not any(entry.seq in sent for sent in self._from_peer):
                self._audit_writer.listed(entry)
                yield entry

    def skip_news(self, sent_by_peer: range) -> None:
        """Keeps `news` from sending the entries with these `seq` numbers back to the peer."""
        if sent_by_peer:
            self._from_peer.append(sent_by_peer)

    def arrivals(self) -> Iterator[bytes]:
        """Yields the ids of the entries in view whose content has become readable since the last call."""
        for seq, entry in self._entries.arrived_since(self._arrivals_seen):
            self._arrivals_seen = seq
            if self.shows(entry) or self.may_review(entry):
                yield entry.id

    def skip_arrivals(self) -> None:
        self._arrivals_seen = self._entries.arrivals.last

    def wanted(self, after: int) -> Iterator[tuple[int, StoredEntry | None]]:
        """Yields the number and entry of each wanted row after `after`, with None for one out of view.

        The peer must not be asked for such an entry, since asking for a file reveals it.
        """
        for seq, entry in self._entries.wanted.since(after):
            yield seq, entry if self._may_ask_for(entry) else None

    def newest_wanted(self, after: int) -> Iterator[tuple[int, StoredEntry]]:
        """Yields the wanted rows in view after `after`, from the newest backwards."""
        return (row for row in self._entries.wanted.newest(after) if self._may_ask_for(row[1]))

    @property
    def last_wanted(self) -> int:
        """Returns the number of the newest row that `wanted` has ever had."""
        return self._entries.wanted.last()

    def handovers(self, after: int) -> Iterator[tuple[int, StoredEntry | None]]:
        """Yields the number and entry of each waiting handover, with None for an entry out of view."""
        for seq, entry in self._entries.wanted.handovers.unconfirmed_since(after):
            yield seq, entry if self.shows(entry) else None

    def local_chunk(self, entry: StoredEntry, chunk_hash: bytes) -> bytes | None:
        """Returns a chunk for an entry from a copy on this device, or None if it must be fetched.

        Only copies in view are used, because not asking for a chunk tells the peer that this device has it.
        """
        for copy in self._copies.holding(chunk_hash):
            if self._may_fill(copy, entry) and (data := self._chunks.read_chunk(copy, chunk_hash, entry.key)):
                return data
        return None

    def prepare_filling(self, entry: StoredEntry) -> None:
        """Seals a similar local file with the entry's key, so that `local_chunk` can find its chunks.

        Sealed chunks depend on the path and the epoch, so equal content does not otherwise have equal hashes.
        """
        content = entry.record.content
        if content.size > MIN_CHUNK and (key := entry.key):
            equal = self._copies.with_content(entry.namespace, content)
            alike = chain(equal, reversed(self._copies.of_path(entry.namespace, entry.path)))
            if copy := next((copy for copy in alike if self._may_fill(copy, entry)), None):
                self._chunks.seal_once(copy, key)

    @property
    def news_seen(self) -> int:
        """Returns the `seq` of the last entry that `news` has looked at."""
        return self._news_seen

    def _holds(self, entry: StoredEntry) -> bool:
        """Returns True if a stored entry lies in an open area, whether or not it stands."""
        if entry.quarantined and entry.is_from_predecessor:  # It was signed with other sealed names.
            return any(space == entry.namespace and entry.lies_in(area) for space, area in self.clear_areas())
        return self._includes(entry.namespace, entry.subspace, entry.entry_path, entry.timestamp)

    def _may_ask_for(self, entry: StoredEntry) -> bool:
        return self.shows(entry) or (entry.is_set_aside and self._holds(entry))

    def _is_granted_by_peer(self, capability: Capability) -> bool:
        return self.peer in capability.keys[:-1]

    def _keeps(self, entry: StoredEntry, copy: Copy) -> bool:
        """Returns True if a peer may count on this copy, and give up its own."""
        # The order of these two checks matters: a handover's row goes only once its entry has lost the copy.
        if self._entries.wanted.handovers.has(entry):
            return False
        if all(linked.id != entry.id for linked in self._entries.using(copy.id)):
            return False
        if copy.place is None:
            return True
        # The file's size and time are checked, since one chunk does not reveal a change elsewhere in it, and
        # no scan looks at an excluded file.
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
        if indexed is None:
            return False
        return found.st_size == indexed.stat.size and found.st_mtime_ns == indexed.stat.mtime

    def _may_fill(self, copy: Copy, entry: StoredEntry) -> bool:
        """Returns True if both the entry's author and this peer could have read the copy anyway."""
        return copy.may_fill(entry, self._clock()) and any(
            namespace == entry.namespace and copy.lies_in(area) for namespace, area in self.clear_areas()
        )

    def _includes(self, namespace: bytes, subspace: bytes, path: Path, timestamp: int) -> bool:
        return any(
            namespace == known and area.includes(subspace, path, timestamp) for known, area in self.areas()
        )

    def _opens(self, namespace: bytes, area: Area) -> bool:
        """Returns True if one open area contains the whole of this area."""
        return any(namespace == known and opened.contains(area) for known, opened in self.areas())
