"""The entries and content that one peer may add to the store, within its view."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

from capabilities.areas import Area
from capabilities.keys import digest
from capabilities.paths import Path, is_prefix
from capabilities.timestamps import Clock
from capabilities.tokens import AuthorisedEntry, SignedEntry, authorise
from store.blobs.download import Download, Step
from store.index.clocks import TOLERANCE
from store.index.phases import Phase
from store.index.problems import Stage, describe
from store.index.quota import ENTRY_BYTES, MARGIN
from store.model.sealed import NoKey, open_entry
from store.model.stored_entry import EntryRef, StoredEntry
from store.peer.admission import Admission, Verdict
from store.peer.path_limit import within_path_limit
from store.peer.set_aside_intake import from_predecessors, store_set_aside
from store.peer.view import View
from store.state.spaces import Folder
from store.store import Store

# A connection gets its downloads from here, and so needs no other part of the store.
__all__ = ["Download", "EntryIntake", "Step"]


class EntryIntake:
    """Checks and stores what one peer sends, and owns the note of what had to be passed over.

    It has no lock of its own, so one thread at a time may call it. It takes the index's lock itself.
    """

    def __init__(self, store: Store, view: View, own_key: bytes, clock: Clock) -> None:
        self._own_key = own_key
        self._clock = clock
        self._denied: list[StoredEntry] = []
        self._store = store
        self._view = view
        # This holds the `_conditions` under which an entry was first passed over, for lack of a key or of
        # room.
        self._passed_over: object = None
        # When the two sides were last level, the peer had the entries in each place up to its `seq`.
        self._delivered: dict[tuple[bytes, Path], int] = {}

    def accept(self, entries: Iterable[SignedEntry]) -> list[StoredEntry]:
        """Stores and returns the new entries. Raises `Invalid`, and stores none, if one is not authorised.

        Entries outside the view are dropped silently. So are those that `Admission` refuses, since the peer
        may not have heard that their grant has ended.
        """
        store = self._store
        by_id = {digest(signed.entry): signed for signed in entries}
        already_stored = store.entries.standing_among(list(by_id))
        # Signatures are checked before the index is locked, so that other threads can go on.
        checked = [authorise(signed) for entry_id, signed in by_id.items() if entry_id not in already_stored]
        succeeded = store.access_store.access.succeeded
        earlier = [authorised for authorised in checked if authorised.entry.namespace in succeeded]
        checked = [authorised for authorised in checked if self._view.includes(authorised.entry)]
        conditions = self._conditions()
        opened = (self._open(authorised, conditions) for authorised in checked)
        checked = [authorised for authorised in opened if authorised is not None]
        with store.index.transaction():
            before, now = store.entries.last_seq(), self._clock()
            verdicts = self._judge(checked, now)
            standing = verdicts[Verdict.STORE] + verdicts[Verdict.STORE_AS_LATE]
            admitted = self._within_floor(within_path_limit(store, standing), conditions)
            stored = list(chain.from_iterable(map(store.entries.insert_all, self._fitting(admitted))))
            if late := {authorised.id for authorised in verdicts[Verdict.STORE_AS_LATE]}:
                store.set_aside.note_late(
                    list(store.entries.by_ids([e.id for e in stored if e.id in late]).values())
                )
            handed_in = verdicts[Verdict.SET_ASIDE]
            handed_in += from_predecessors(store, self._view, earlier) if earlier else ()
            if handed_in:
                store_set_aside(store, self._within_floor(handed_in, conditions))
            for entry in stored:
                if entry.subspace == self._own_key and entry.countersignature is None:
                    store.forks.note_twin(entry.namespace, entry.timestamp, now)
                if entry.timestamp > now + TOLERANCE:
                    store.clocks.note(entry.subspace, entry.timestamp, now)
            added = range(before + 1, store.entries.last_seq() + 1)
        self._view.skip_news(added)
        return stored

    @property
    def has_passed_over(self) -> bool:
        return self._passed_over is not None

    def may_take_more(self) -> bool:
        """Returns True, once, if a key or room may have come for entries that were passed over."""
        if self._passed_over in (None, self._conditions()):
            return False
        self._passed_over = None
        return True

    def begin(self, entry: StoredEntry, *, insist: bool = False) -> Download | None:
        """Claims an entry's download. Returns None if others are fetching it or it is no longer wanted."""
        download = self._store.downloads.claim(entry, insist=insist)
        if download is None:
            return None
        if not self.is_wanted(entry):
            self._store.downloads.release(download)
            return None
        self._view.prepare_filling(entry)
        return download

    def spaces_to_fill(self) -> list[bytes]:
        """Returns the spaces in which all that is in view is empty here, and belongs in a folder."""
        areas = self._view.areas()
        others = {namespace for namespace, area in areas if not self._is_to_fill(namespace, area)}
        return list(dict.fromkeys(namespace for namespace, _ in areas if namespace not in others))

    def _is_to_fill(self, namespace: bytes, area: Area) -> bool:
        """Looks only inside the area, since the peer learns the answer."""
        space = self._store.spaces.get(namespace)
        path = space.clear_path(area.path) if space else None
        if space is None or path is None or (folder := space.folder_for(path)) is None:
            return False
        is_selected = not space.only or any(is_prefix(chosen, path) for chosen in space.only)
        is_joined = self._store.phases.of(folder) in (Phase.UNSCANNED, Phase.READY)
        return is_selected and is_joined and not any(self._view.ids(namespace, area, b"", b"\xff"))

    def take_whole(self, entry: StoredEntry, data: bytes) -> Download | None:
        """Finishes the download of a new entry with its only chunk, which has been checked against its hash.

        Returns None if another connection is fetching it, or it cannot be stored.
        """
        download = self._store.downloads.take_whole(entry, data)
        if download is not None:
            self._store.meter.add(entry.namespace, len(data), self._clock())
        return download

    def is_claimed(self, entry: StoredEntry | EntryRef) -> bool:
        return self._store.downloads.is_claimed(entry.id)

    def is_wanted(self, entry: StoredEntry | EntryRef) -> bool:
        return self._store.entries.wanted.has(entry)

    def deliver(self, download: Download, chunk_hash: bytes, data: bytes) -> None:
        download.deliver(chunk_hash, data)
        self._store.meter.add(download.entry.namespace, len(data), self._clock())

    def finish(self, download: Download) -> None:
        self._store.downloads.finish(download)

    def give_up(self, download: Download, error: Exception | None = None) -> None:
        """Releases a download, and records any error as a problem if the file is still wanted."""
        entry = download.entry
        self._store.downloads.release(download)
        if error is not None and self.is_wanted(entry):
            self._store.problems.note(entry.namespace, Stage.FETCH, entry.path, describe(error))

    def note_denied(self, entry: StoredEntry) -> None:
        """Notes that the peer lacks an entry's content. `wake_others` stores the note."""
        self._denied.append(entry)

    def note_held_by_peer(self, handovers: Mapping[int, StoredEntry]) -> None:
        """Notes that the peer has shown that it keeps these entries' content, by handover number."""
        entries = self._store.entries
        with self._store.index.transaction():
            entries.wanted.handovers.confirm(list(handovers), self._clock())
            entries.dirty_paths.add_each([(entry.namespace, entry.path) for entry in handovers.values()])

    def wake_others(self) -> None:
        """Stores the pending denials, and signals a change. Call it once after a batch of downloads ends."""
        denied, self._denied = self._denied, []
        if denied:
            with self._store.index.transaction():
                self._store.entries.wanted.note_first_denied(denied, self._clock())
                for entry in denied:
                    if entry.subspace == self._own_key:
                        self._store.entries.wanted.note_denied(entry, self._clock())
        self._store.index.changed.emit()

    def note_reconciled(self) -> None:
        """Marks the joining folders in view as reconciled, and requests their first scan."""
        phases = self._store.phases
        for folder in self._folders():
            with self._store.index.exclusive():
                if phases.of(folder) is Phase.JOINING:
                    phases.set(folder, Phase.RECONCILED)
                    phases.ask_for_scan(folder)

    def note_level(self) -> None:
        """Notes that the peer has all the entries in view. `store_deliveries` stores the note.

        It counts only where this device may still write, since elsewhere the peer drops its entries.
        """
        for namespace, area in self._view.clear_areas():
            for path in self._writable_paths(namespace):
                if shared := area.intersection(Area(path=path)):
                    self._delivered[namespace, shared.path] = self._view.news_seen

    def store_deliveries(self) -> None:
        """Stores what the peer had when it was last level."""
        delivered, self._delivered = self._delivered, {}
        if delivered:
            self._store.deliveries.note_delivered(delivered)

    def _writable_paths(self, namespace: bytes) -> Iterator[Path]:
        """Yields the path, in clear, of each of this device's write grants that can end and has not."""
        if space := self._store.spaces.get(namespace):
            for write in self._store.access_store.writes(space.grants):
                is_live = write.delegations and not write.area.has_ended(self._clock())
                if is_live and (path := space.clear_path(write.area.path)) is not None:
                    yield path

    def is_settled(self) -> bool:
        """Returns True if no scan, deletion, access news or dirty path in view is waiting for the engine."""
        files, phases, entries = self._store.files, self._store.phases, self._store.entries
        for folder in self._folders():
            if phases.awaits_scan(folder) or (files.has_missing(folder) and phases.of(folder) is Phase.READY):
                return False
        access_store = self._store.access_store
        has_acted_on_news = access_store.acted_on is access_store.known
        return has_acted_on_news and all(
            entries.dirty_paths.is_clear(namespace, area.path) for namespace, area in self._view.clear_areas()
        )

    def can_take_all(self) -> bool:
        """Returns True if nothing was passed over, and in view all folders are ready and no write failed."""
        phases, problems = self._store.phases, self._store.problems
        return (
            not self.has_passed_over
            and all(phases.of(folder) is Phase.READY for folder in self._folders())
            and not any(
                problems.below(namespace, Stage.WRITE, area.path)
                for namespace, area in self._view.clear_areas()
            )
        )

    def _open(self, authorised: AuthorisedEntry, conditions: object) -> AuthorisedEntry | None:
        """Decrypts an entry on a member of a sealed space, and returns None if it cannot.

        A member keeps only what it can read, so that no file is replaced by an unreadable one. Entries of
        other spaces are returned as they are.
        """
        space = self._store.spaces.get(authorised.entry.namespace)
        try:
            return open_entry(space.keyring, authorised) if space and space.keyring else authorised
        except NoKey:
            self._passed_over = self._passed_over or conditions
            return None

    def _within_floor(self, entries: list[AuthorisedEntry], conditions: object) -> list[AuthorisedEntry]:
        """Returns the entries that may be stored: on a nearly full disk, only those at known paths.

        Those are still taken because a deletion may make room.
        """
        store = self._store
        if not store.room.is_far_below_floor(store.directory):
            return entries
        paths = [a.opened.path if a.opened else a.entry.path[:-1] for a in entries]
        known = [
            a for a, path in zip(entries, paths, strict=True) if store.entries.at(a.entry.namespace, path)
        ]
        if len(known) < len(entries):
            self._passed_over = self._passed_over or conditions
        return known

    def _fitting(self, entries: list[AuthorisedEntry]) -> Iterator[list[AuthorisedEntry]]:
        """Yields batches of the entries that fit in the mirror quota. Store each before taking the next.

        A full mirror takes no new path. It still takes changes at known paths, which may make room.
        """
        store = self._store
        mirrored = {space.namespace for space in store.spaces.all() if space.is_mirror}
        sizes = [ENTRY_BYTES + len(a.signed.payload) for a in entries if a.entry.namespace in mirrored]
        store.quota.note_change()
        if not sizes or store.quota.take(sum(sizes)):
            yield entries
            return
        for authorised in entries:
            entry, size = authorised.entry, ENTRY_BYTES + len(authorised.signed.payload)
            margin = MARGIN if store.entries.at(entry.namespace, entry.path[:-1]) else 0
            if entry.namespace not in mirrored or store.quota.take(size, margin):
                yield [authorised]
            else:
                self._passed_over = self._passed_over or self._conditions()

    def _conditions(self) -> object:
        """Returns a value that changes when keys arrive, or when the quota or the room on disk changes."""
        keys = sum(space.keyring.size for space in self._store.spaces.all() if space.keyring)
        is_full = self._store.room.is_far_below_floor(self._store.directory)
        return keys, self._store.quota.limit, self._store.quota.gains, is_full

    def _judge(self, entries: list[AuthorisedEntry], now: int) -> dict[Verdict, list[AuthorisedEntry]]:
        """Sorts entries by what is to become of them. Those of a space that has gone are left out."""
        store, peer = self._store, self._view.peer
        admissions = {s.namespace: Admission(store, s, self._own_key, peer, now) for s in store.spaces.all()}
        verdicts: dict[Verdict, list[AuthorisedEntry]] = {verdict: [] for verdict in Verdict}
        for authorised in entries:
            if admission := admissions.get(authorised.entry.namespace):
                verdicts[admission.verdict(authorised)].append(authorised)
        return verdicts

    def _folders(self) -> Iterator[Folder]:
        """Yields the folders that overlap an area in view."""
        areas = self._view.clear_areas()
        for folder in self._store.spaces.folders():
            if any(
                namespace == folder.namespace
                and (is_prefix(area.path, folder.path) or is_prefix(folder.path, area.path))
                for namespace, area in areas
            ):
                yield folder
