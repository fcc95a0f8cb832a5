"""The parts of a store, opened together."""

import os
import pathlib

from capabilities.grants import Grant
from capabilities.keys import Random, SecretKey
from capabilities.meadowcap import Capability, Mode
from capabilities.timestamps import Clock
from store import fs
from store.audit import AuditLog
from store.blobs.chunks import Chunks
from store.blobs.copies import Copies
from store.blobs.download_manager import DownloadManager
from store.blobs.expendable import Expendable
from store.blobs.history import History
from store.blobs.history_chunks import HistoryChunks
from store.blobs.meter import Meter
from store.blobs.partials import Partials
from store.blobs.recalls import Recalls
from store.blobs.room import Room
from store.database import open_or_replace, rename_damaged
from store.index import schema
from store.index.clocks import Clocks
from store.index.deferred import Deferred
from store.index.deliveries import Deliveries
from store.index.entries import Entries
from store.index.expiries import Expiries
from store.index.files import Files
from store.index.fingerprints import Fingerprints
from store.index.forks import Forks
from store.index.markers import Markers
from store.index.news import NewsApplier
from store.index.notices import Notices
from store.index.phases import Phases
from store.index.problems import Problems
from store.index.proved_writes import ProvedWrites
from store.index.quarantine import Quarantine
from store.index.quota import Quota
from store.index.roles import Roles
from store.index.set_aside import KEPT_FOR, SetAside
from store.index.superseded import Superseded
from store.state.access_store import AccessStore
from store.state.address_book import AddressBook
from store.state.links import Links
from store.state.pauses import Pauses
from store.state.recovery_state import RecoveryState
from store.state.spaces import Space, Spaces, open_database


class Store:
    """Owns the three databases of a home, and the parts that work on them.

    Only one process at a time may open a directory. Its threads may share the store.
    """

    def __init__(self, directory: pathlib.Path, key: SecretKey, clock: Clock, random: Random) -> None:
        self.directory = os.fsencode(directory.resolve())
        spaces_db = open_database(directory / "spaces.db")
        self.access_store = AccessStore(spaces_db, key.public, clock)
        self.spaces = Spaces(spaces_db, self.access_store, key, self.directory)
        self.pauses = Pauses(spaces_db, self.spaces)
        self.address_book = AddressBook(spaces_db)
        self.recovery = RecoveryState(spaces_db)
        self.links = Links(spaces_db)
        self.meter = Meter()
        self.audit = AuditLog(directory / "log.db")
        self._index_file = directory / "index.db"
        self.index = open_or_replace(self._index_file, schema.MIGRATIONS)
        spool = directory / "spool"
        fs.make_private_directory(os.fsencode(spool))
        self.forks = Forks(self.index)
        self.set_aside = SetAside(self.index, clock)
        self.superseded = Superseded(self.index, clock)
        self.entries = Entries(self.index, self.forks, self.set_aside, self.superseded)
        self.fingerprints = Fingerprints(self.index)
        self.handovers = self.entries.wanted.handovers
        self.quarantine = Quarantine(self.index, self.spaces, self.access_store, self.entries, clock)
        self.news = NewsApplier(self.index, self.access_store, self.spaces, self.quarantine)
        self.expiries = Expiries(self.index)
        self.deliveries = Deliveries(self.index, key.public, clock)
        self.clocks = Clocks(self.index)
        self.copies = Copies(self.index, self.entries, self.spaces, os.fsencode(spool), random)
        self.chunks = Chunks(self.index, self.copies)
        self.files = Files(self.index)
        self.phases = Phases(self.index)
        self.markers = Markers(self.index)
        self.deferred = Deferred(self.index, self.entries.dirty_paths)
        self.quota = Quota(self.index, self.spaces)
        self.history = History(
            self.index, self.copies, self.chunks, HistoryChunks(self.index, self.spaces, self.copies)
        )
        self.proved_writes = ProvedWrites(self.index)
        self.recalls = Recalls(self.index.changed)
        self.problems = Problems(self.index)
        self.notices = Notices(self.index, clock)
        self.partials = Partials(self.index)
        self.room = Room(
            Expendable(self.index, self.spaces, self.copies, self.history, self.partials, self.notices, clock)
        )
        self.downloads = DownloadManager(
            self.index, self.spaces, self.entries, self.copies, self.problems, self.room, self.partials
        )

    def close(self) -> None:
        self.index.close()
        if self.index.damaged:
            rename_damaged(self._index_file)
        self.audit.close()
        self.spaces.database.close()

    def tidy(self, *, is_quiet: bool) -> None:
        """Brings the kept fingerprints up to date. In a quiet moment it empties the write-ahead log too."""
        for space in self.spaces.all():
            self.fingerprints.refresh(space.namespace)
        if is_quiet:
            self.index.empty_log()

    def live_grants(self, now: int) -> list[Grant]:
        """Returns this device's grants that are live.

        A group's grant is included even if this device seems not to be a member, since a peer may know a
        newer version of the group.
        """
        return [grant for grant in self.spaces.grants() if self.access_store.is_live(grant.read, now)]

    def may_hear_more(self, space: Space, now: int) -> bool:
        """Returns True if peers may have news of a space for this device, even if its grants have ended."""
        known, heard_at = self.access_store.known, self.access_store.heard_at
        if space.namespace in known.recoveries.keys:
            return True
        writes = [grant.write for grant in space.grants if grant.write]
        ends = [heard_at.get(r.id, 0) for write in writes for r in known.access.revocations.of(write)]
        return any(now < end + KEPT_FOR for end in (*ends, *(write.area.end or 0 for write in writes)))

    def reads(self, space: Space) -> list[Capability]:
        """Returns every read capability for a space that this device knows of, live or not."""
        known = self.access_store.known.capabilities()
        return [space.root, *(c for c in known if (c.mode, c.namespace) == (Mode.READ, space.namespace))]

    def roles(self, space: Space, now: int) -> Roles:
        return Roles(self.access_store, self.quarantine, space, now)

    def finish_moves(self) -> None:
        """Moves to each successor what the index still has of the spaces that it has taken the place of.

        `spaces.db` changes first, so after a crash, or with an index from a backup, this does the rest.
        """
        for space in self.spaces.all():
            for old in self.access_store.known.recoveries.predecessors(space.namespace):
                has_rows = any(part.has_any(old) for part in (self.entries, self.set_aside, self.copies))
                if has_rows and self.spaces.get(old) is None:
                    self._move(old, space.namespace)

    def forget(self, space: Space) -> None:
        """Drops a space and its spooled content. Files in its folders stay."""
        spooled = self.copies.spooled(space.namespace)
        # One transaction keeps out entries that a connection is still delivering.
        with self.index.transaction():
            for part in (
                self.history,
                self.superseded,
                self.proved_writes,
                self.entries,
                self.copies,
                self.entries.dirty_paths,
                self.deferred,
                self.problems,
                self.notices,
                self.forks,
                self.set_aside,
                self.expiries,
                self.deliveries,
                self.quarantine,
            ):
                part.forget_space(space.namespace)
            for folder in space.folders + space.unnamed:
                self.files.forget_folder(folder)
                self.phases.forget_folder(folder)
                self.markers.forget_folder(folder)
            for link in self.links.of(space.namespace):
                self.links.end(link.id)
            blobs = self.copies.blobs_of(spooled)
            self.spaces.remove(space.namespace)
            self.pauses.resume(space)
            self.quota.note_freed()
        for backend, name in blobs:
            backend.delete(name)

    def _move(self, old: bytes, new: bytes) -> None:
        """Moves the rows that mean the same in a successor, because their paths are in clear."""
        with self.index.transaction():
            for moved in (
                self.entries,
                self.set_aside,
                self.copies,
                self.history,
                self.superseded,
                self.entries.dirty_paths,
                self.deferred,
                self.problems,
                self.notices,
                self.forks,
            ):
                moved.move_space(old, new)
            for dropped in (self.quarantine, self.proved_writes, self.expiries, self.deliveries, self.forks):
                dropped.forget_space(old)
        self.audit.move_space(old, new)
