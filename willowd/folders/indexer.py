"""Turning what a scan finds into index rows and records, a batch at a time."""

import errno
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from capabilities.errors import Invalid
from capabilities.meadowcap import is_sealed
from capabilities.paths import Path
from capabilities.timestamps import Clock
from store.blobs.copies import Copies, NewCopy
from store.database import Database
from store.fs.permissions import privacy_of
from store.index.entries import Entries
from store.index.files import Files, FileStat, Hold, IndexedFile, State
from store.index.markers import Suspicion
from store.index.notices import Notices
from store.index.problems import Problems, Stage
from store.model.records import Record
from store.model.stored_entry import Origin
from store.state.spaces import Folder
from willowd.folders import corruption, databases, repositories, rollback
from willowd.folders.local_changes import LocalKind
from willowd.folders.modes import Modes
from willowd.folders.reader import Reader
from willowd.folders.scope import Scope
from willowd.folders.tree import ScannedFile, Use, is_touched
from willowd.merging.conflict_names import original_of
from willowd.merging.meta import Kind
from willowd.merging.publisher import Publisher
from willowd.merging.rule_names import is_rule_file
from willowd.merging.versions import NOTHING, Outcome, Version

# A batch is one transaction, and so one flush. Peers get each as it is done.
_BATCH_FILES = 500
_BATCH_BYTES = 64 * 1024 * 1024
# Reading and publishing a file takes as long as checking this many names, plus one for so many bytes.
_WORK_OF_A_FILE = 8
_BYTES_A_UNIT = 8 * 1024

_READ_ONLY = LocalKind.EDITED.message


class _Found(NamedTuple):
    """A file that has been read and waits in a batch, with its row from before the scan."""

    path: Path
    scanned: ScannedFile
    old: IndexedFile | None


class _Comparison(NamedTuple):
    """A scanned file, with all that decides whether it is published."""

    path: Path
    scanned: ScannedFile
    old: IndexedFile | None  # This is the file's row before the scan.
    base: Version | None  # This is the version in that row, from which an edit starts.
    found: Version  # This is the version on disk.
    outcome: Outcome  # This is the merge of the records at the path.
    obstacle: str | None  # This says why nothing may be published at the path.


class Indexer:
    """Indexes and publishes what one scan finds. It owns the scan's batch. Hold the engine's lock."""

    def __init__(
        self,
        index: Database,
        entries: Entries,
        copies: Copies,
        files: Files,
        notices: Notices,
        folder: Folder,
        scope: Scope,
        publisher: Publisher,
        reader: Reader,
        modes: Modes,
        clock: Clock,
        *,
        joining: bool,
        suspicion: Suspicion | None,
        note_change: Callable[[], None],
    ) -> None:
        """`note_change` is called inside the transaction of each batch that changes the index."""
        self._db = index
        self._entries = entries
        self._copies = copies
        self._files = files
        self._notices = notices
        self._folder = folder
        self._note_change = note_change
        self._scope = scope
        self._publisher = publisher
        self._reader = reader
        self.modes = modes
        self._clock = clock
        self._joining = joining
        self._batch: list[_Found] = []
        self._batch_bytes = 0
        self._after_walk: list[_Found] = []
        self._after_objects: list[_Found] = []  # A repository's refs are published last.
        self.suspicion = suspicion
        self.work = 0  # This is what the files that were read have cost, where checking a name costs 1.
        self.problems: dict[Path, str] = {}
        self.found_changes = False
        self.found_missing = False
        self.rules_changed = False

    @property
    def left_unread(self) -> set[Path]:
        """Returns the large files that the scan has left to be read ahead."""
        return self._reader.left_unread

    @property
    def has_waiting_refs(self) -> bool:
        return bool(self._after_objects)

    def read_all(self) -> None:
        """Leaves no further file to be read ahead."""
        self._reader.leaves_large = False

    def examine(self, path: Path, file_stat: FileStat, *, indexed: bool, has_journal: bool = False) -> None:
        """Reads a file and adds it to the batch, if it may differ from its row.

        A file that `has_journal` is always read, because a database can change in its journal alone.
        """
        old = self._files.get(self._folder, path) if indexed else None
        looks_unchanged = old is not None and old.stat == file_stat and old.sure and not has_journal
        if old and looks_unchanged and self._index_without_reading(old):
            return
        try:
            scanned = self._reader.read(path, file_stat, old, self._publisher.key_for(path))
        except OSError as error:
            is_known_damage = error.errno == errno.EIO and old is not None and old.state is State.DAMAGED
            if not is_known_damage:
                raise
            self.problems[path] = corruption.UNREADABLE
            return
        self.work += _WORK_OF_A_FILE + (file_stat.size // _BYTES_A_UNIT if scanned else 0)
        if scanned is None:
            if problem := self._reader.problem(path):
                self.problems[path] = problem
            return
        repository = repositories.repository_of(self._folder, path)
        if repository is not None and not (
            file_stat.is_directory or repositories.is_object(repository, path)
        ):
            self._after_objects.append(_Found(path, scanned, old))
            return
        if old is None and self.modes.need_whole_scan:
            self._after_walk.append(_Found(path, scanned, old))
        else:
            self._add_to_batch(_Found(path, scanned, old))

    def _add_to_batch(self, found: _Found) -> None:
        self._batch.append(found)
        self._batch_bytes += found.scanned.stat.size
        if len(self._batch) >= _BATCH_FILES or self._batch_bytes >= _BATCH_BYTES:
            self._flush()

    def finish(self) -> None:
        """Indexes the last batches, and then the repository files that had to wait for their objects."""
        for found in self._after_walk:
            self._add_to_batch(found)
        self._after_walk = []
        self._flush()
        self._batch, self._after_objects = self._after_objects, []
        self._flush()

    def _index_without_reading(self, old: IndexedFile) -> bool:
        """Handles a file whose `FileStat` is as indexed. Returns False if it must be read even so."""
        if old.state is State.DAMAGED or old.hold in (Hold.SEND, Hold.DISCARD):
            return False
        if not old.local:
            self._keep(old, old)
            return True
        outcome = self._publisher.catalogue.at(old.path)
        if _wins(outcome, old.local_identity):
            return False
        self.found_missing |= old.hold is Hold.PENDING
        if obstacle := self._obstacle(old.path):
            self._note_obstacle(old.path, obstacle, outcome)
        return bool(obstacle or old.hold)

    def _flush(self) -> None:
        """Indexes the batch in one transaction."""
        batch, self._batch, self._batch_bytes = self._batch, [], 0
        if not batch:
            return
        with self._db.transaction():
            revision = self._db.revision
            first = self._without_past(batch)
            # Files with a past go first, or a directory would count as known because of its new children.
            for found in (found for found in batch if found.path not in first):
                try:
                    self._index(found.path, found.scanned, found.old)
                except Invalid as error:
                    self._note_unsendable(found.path, error)
                finally:
                    if found.scanned.snapshot or (found.old and found.old.copy is None):
                        self._drop_unused_snapshots(found)
            self._index_first_versions([found for found in batch if found.path in first])
            if self._db.revision != revision:
                self._note_change()

    def note_vanished(self, paths: list[Path]) -> None:
        """Marks files as missing, so that their deletion is published later.

        Where the deletion is not this device's to make, the row is removed, so that a sync can restore the
        file.
        """
        files, problems = self._files, Problems(self._db)
        with self._db.transaction():
            for path in paths:
                old = files.get(self._folder, path)
                if old is None or old.state is State.HELD:
                    continue
                if old.state in (State.SYNCED, State.MISSING) and self._publisher.capability_for(path):
                    files.set_state(self._folder, path, State.MISSING)
                    self.found_missing = True
                    self.rules_changed |= is_rule_file(path[-1]) and old.state is State.SYNCED
                else:
                    files.remove(self._folder, path)
                    self._supersede(path, old)
                    if old.state is not State.EXCLUDED and not self._publisher.capability_for(path):
                        problems.note(self._folder.namespace, Stage.RETURN, path, LocalKind.DELETED.message)

    def note_excluded(self, path: Path) -> None:
        """Notes that a path, and all below it, is left out.

        If the folder was probably restored from a backup, the rows are removed instead. Excluded files are
        not read, so the user is not asked about them. Without its row, such a file conflicts with the newer
        version if it is ever sent, and does not replace it.
        """
        files = self._files
        if not (self.suspicion and self.suspicion.is_likely):
            files.exclude(self._folder, path)
            return
        with self._db.transaction():
            for below in (path, *files.below(self._folder, path)):
                if (old := files.get(self._folder, below)) and not old.hold:
                    files.remove(self._folder, below)
                    self._supersede(below, old)

    def _without_past(self, batch: list[_Found]) -> set[Path]:
        """Returns the paths at which nothing was ever recorded, and which may simply be published."""
        new = [
            path
            for path, scanned, old in batch
            if not (old or scanned.snapshot or original_of(path[-1]) or self._obstacle(path))
        ]
        return set(new) - self._entries.occupied(self._folder.namespace, new)

    def _index_first_versions(self, batch: list[_Found]) -> None:
        """Does what `_index` would for files without a past, but with one statement for each table."""
        signed, new_copies = [], []
        first_seq = self._entries.last_seq() + 1
        for path, scanned, _ in batch:
            try:
                authorised, record = self._publisher.sign_first(
                    path, self.modes.version_of(path, scanned, None)
                )
            except Invalid as error:
                self._note_unsendable(path, error)
                continue
            signed.append((path, scanned, authorised, record))
            origin = Origin(
                self._folder.namespace, path, authorised.entry.subspace, authorised.entry.timestamp
            )
            if new_copy := self._new_copy(origin, scanned, record):
                new_copies.append(replace(new_copy, entry=first_seq + len(signed) - 1))
            self._note_found(path)
        ids = dict(zip((copy.place for copy in new_copies), self._copies.add_all(new_copies), strict=True))
        self._entries.append(
            [(entry, record.content.size, ids.get(path)) for path, _, entry, record in signed]
        )
        rows = [_row(path, scanned, record, ids.get(path)) for path, scanned, _, record in signed]
        self._files.put_all(self._folder, rows)

    def _index(self, path: Path, scanned: ScannedFile, old: IndexedFile | None) -> None:
        """Updates the row of one scanned file, and publishes the file if it is a new version."""
        obstacle = self._obstacle(path)
        base = Version.of_record(old.record) if old else None
        found = self.modes.version_of(path, scanned, old)
        outcome = self._publisher.catalogue.at(path)
        file = _Comparison(path, scanned, old, base, found, outcome, obstacle)
        if old and base and _has_changed_unseen(old, base, scanned):
            self._keep_both(old, base, replace(scanned, version=found), outcome, obstacle)
        elif old and base and old.state is State.DAMAGED:
            self._store_or_publish(file, self._recognise(found, outcome, base))
        elif old and base and not old.local and base.identity == found.identity:
            self._index_same_content(file, old, base)
        else:
            self._index_change(file)

    def _index_same_content(self, file: _Comparison, old: IndexedFile, base: Version) -> None:
        """Indexes a file that still has the content of its row, though its time or mode may be new."""
        scanned, found, outcome = file.scanned, file.found, file.outcome
        has_new_executable_bit = self.modes.is_executable_changed(old, scanned)
        has_new_metadata = (
            has_new_executable_bit
            or is_touched(old.stat, scanned.stat)
            or self._has_new_privacy(old, base, found, outcome)
        )
        lacks_copy = old.copy is None and found.content.size > 0 and not scanned.snapshot
        # Only the winner's metadata is published, so a touch never contests a real change that is on its way.
        if has_new_metadata and not file.obstacle and _wins(outcome, found.identity):
            self._publish(file, touch=not (has_new_executable_bit or found.is_directory))
        elif lacks_copy:
            self._store_as(file, next((v for v in outcome.shown if v.identity == found.identity), base))
        else:
            self._keep(old, replace(old, stat=scanned.stat, sure=scanned.sure))

    def _index_change(self, file: _Comparison) -> None:
        """Indexes a file that is new, differs from its row, or holds an edit that has not been sent."""
        old, base, obstacle = file.old, file.base, file.obstacle
        is_on_hold = old is not None and old.hold is not Hold.NONE
        known = self._recognise(file.found, file.outcome, base if old and old.local else None)
        if old and old.hold is Hold.DISCARD and obstacle == _READ_ONLY:
            if old.local_identity == file.found.identity:
                known = known or file.found
            else:  # It was saved again after `revert`, which was about other content.
                file = file._replace(old=replace(old, hold=Hold.NONE))
        # A losing version that the user has replaced would live on as a conflict copy without a new record.
        replaces_loser = base is not None and any(v.identity == base.identity for v in file.outcome.losers)
        if replaces_loser and not obstacle and not is_on_hold:
            known = None
        # The question about a backup will be closed by the time that an obstacle goes, so it is asked now.
        is_backup_in_question = self.suspicion is not None or is_on_hold
        may_be_sent = not obstacle or (is_backup_in_question and obstacle != _READ_ONLY)
        if known is None and may_be_sent and not self._joining:
            self._publish_unless_restored(file)
        else:
            self._store_or_publish(file, known)

    def _publish_unless_restored(self, file: _Comparison) -> None:
        """Publishes a change, unless it may be an older version that a backup has put back."""
        is_fresh = not file.scanned.sure
        hold = rollback.hold_for(file.found, file.old, file.outcome, self.suspicion, is_fresh=is_fresh)
        if hold is Hold.NONE:
            self._publish(file)
        elif hold is Hold.DISCARD:
            self._store_as(file, file.found)
        else:
            if file.obstacle:
                self.problems[file.path] = file.obstacle
            self._keep_unsent(file.path, file.scanned, file.old, hold)

    def _store_or_publish(self, file: _Comparison, known: Version | None) -> None:
        if known is None:
            self._publish(file)
        else:
            self._store_as(file, known)

    def _store_as(self, file: _Comparison, known: Version) -> None:
        """Indexes the file as a version that exists already, and publishes nothing."""
        meta = replace(file.found.meta, label=known.meta.label, past=known.meta.past)
        version = replace(known, meta=meta, content=file.found.content)
        self._store_row(file.path, file.scanned, file.old, version)

    def _publish(self, file: _Comparison, *, touch: bool = False) -> None:
        """Publishes the file as a new version. If there is an obstacle, indexes it as an unsent change."""
        path, scanned, old, base, found, outcome, obstacle = file
        if obstacle is not None:
            self._note_obstacle(path, obstacle, outcome)
            self._keep_unsent(path, scanned, old, old.hold if old else Hold.NONE)
            return
        # In both of these cases the user made the file without seeing the versions that others have written.
        has_unseen_winner = base is not None and base.kind is Kind.DELETED and outcome.winner is not None
        predates_joining = self._joining and old is None
        blind = has_unseen_winner or predates_joining
        is_open = scanned.use is not Use.NONE
        version = self._publisher.write(path, found, base, blind=blind, touch=touch, is_open=is_open)
        self._store_row(path, scanned, old, version)

    def _keep_both(
        self, old: IndexedFile, base: Version, scanned: ScannedFile, outcome: Outcome, obstacle: str | None
    ) -> None:
        """Publishes content that may be damaged beside the earlier version, and not as its successor."""
        path = old.path
        earlier = next((v for v in outcome.shown if v.identity == base.identity), None)
        # A mirror would drop this device's earlier version, and cannot make a conflict copy of it.
        is_own = earlier is not None and any(map(self._publisher.wrote, earlier.sources))
        if earlier and is_own and not earlier.has_content and is_sealed(self._folder.namespace):
            self._files.put(self._folder, replace(old, stat=scanned.stat))
            self.problems[path] = corruption.AWAITS_EARLIER
            return
        if obstacle:
            self._note_obstacle(path, obstacle, outcome)
            self._keep_unsent(path, scanned, old, Hold.NONE)
        else:
            self._store_row(path, scanned, old, self._publisher.write(path, scanned.version, None, wins=True))
        if obstacle != _READ_ONLY:  # A reader's change is never sent, so it makes no conflict copy.
            self._notices.add(self._folder.namespace, "changed unseen", path, corruption.BOTH_KEPT)

    def _keep_unsent(self, path: Path, scanned: ScannedFile, old: IndexedFile | None, hold: Hold) -> None:
        """Indexes a change that is not published, with the version that it began from."""
        record = old.record if old else NOTHING.record()
        identity = scanned.version.identity
        row = IndexedFile(path, scanned.stat, record, None, scanned.sure, State.LOCAL, identity, hold)
        if row != old:
            self._files.put(self._folder, row)
        # Reading a file again is no change, or an update that waits for it would be tried for ever.
        if old is None or row != replace(old, sure=row.sure):
            self._supersede(path, old)
        self.found_missing |= hold is Hold.PENDING

    def _store_row(self, path: Path, scanned: ScannedFile, old: IndexedFile | None, version: Version) -> None:
        """Replaces the file's row and copy with ones for this version."""
        self._supersede(path, old)
        copy = self._note_copy(path, scanned, version)
        self._files.put(self._folder, _row(path, scanned, version.record(), copy))

    def _has_new_privacy(self, old: IndexedFile, base: Version, found: Version, outcome: Outcome) -> bool:
        """Returns True if the file's privacy is a change to publish."""
        if base.meta.privacy is not None:
            return found.meta.privacy != base.meta.privacy
        # A record from the first release has no privacy. The file on its author's disk says what was meant.
        is_own = outcome.winner is not None and any(map(self._publisher.wrote, outcome.winner.sources))
        was_changed = found.meta.privacy != privacy_of(old.stat.mode)
        return bool(found.meta.privacy) and (is_own or was_changed)

    def _drop_unused_snapshots(self, found: _Found) -> None:
        """Deletes the snapshot that was just made if nothing needs it, and the one that it has replaced."""
        name = found.scanned.snapshot
        copies = self._copies.of_path(self._folder.namespace, found.path)
        if name and all(copy.name != name for copy in copies):
            self._copies.backend(self._folder).delete(name)
        for copy in copies:
            is_snapshot = copy.name.endswith(databases.SNAPSHOT) and copy.place is None and copy.pristine
            if is_snapshot and not self._entries.using(copy.id):
                self._copies.delete(copy)

    def _obstacle(self, path: Path) -> str | None:
        """Returns the reason why nothing may be published at this path, or None."""
        if self._publisher.capability_for(path) is None:
            return _READ_ONLY
        return self._scope.obstacle(path)

    def _keep(self, old: IndexedFile, updated: IndexedFile) -> None:
        """Marks as synced a file that is still the version in its row, and stores the `updated` row."""
        if old.state is not State.SYNCED:
            self._supersede(old.path, None)
        row = replace(updated, state=State.SYNCED)
        if row != old:
            self._files.put(self._folder, row)
        if row.copy and (old.state is not State.SYNCED or old.stat != row.stat):
            self._entries.arrivals.add([row.copy])  # A peer may have asked for it while it was missing.

    def _recognise(self, found: Version, outcome: Outcome, reverted_to: Version | None) -> Version | None:
        """Returns the known version that this file is, or None if the file has to be published."""
        for version in (outcome.winner, reverted_to, *(outcome.versions if self._joining else ())):
            if version is None:
                continue
            if version.identity == found.identity:
                return version
            if self._joining and version.succeeds(found):
                return found
        return None

    def _new_copy(self, origin: Origin, scanned: ScannedFile, record: Record) -> NewCopy | None:
        """Returns the copy that a scanned file is, or None if it has no content."""
        if scanned.manifest is None or record.content.size == 0:
            return None
        if scanned.snapshot:
            return NewCopy(origin, scanned.manifest, record.meta, self._folder, scanned.snapshot)
        return NewCopy(
            origin, scanned.manifest, record.meta, self._folder, self._copies.new_name(), origin.path
        )

    def _note_copy(self, path: Path, scanned: ScannedFile, version: Version) -> int | None:
        """Stores a scanned file as a copy, links the version's entries to it, and returns its id."""
        entry = next((entry for entry in version.sources if entry.path == path), None)
        origin = entry or Origin(self._folder.namespace, path, b"", self._clock())
        if (new_copy := self._new_copy(origin, scanned, version.record())) is None:
            return None
        [copy] = self._copies.add_all([new_copy])
        for source in version.sources:
            linked = self._copies.get(source.copy)
            is_snapshot = (
                linked is not None and linked.place is None and linked.name.endswith(databases.SNAPSHOT)
            )
            if (linked is None or is_snapshot) and origin.lies_in(source.author_area):
                self._entries.link(source, copy)
        return copy

    def _note_obstacle(self, path: Path, obstacle: str, outcome: Outcome) -> None:
        is_new_file = obstacle == _READ_ONLY and outcome.winner is None
        self.problems[path] = LocalKind.NEW.message if is_new_file else obstacle

    def _note_unsendable(self, path: Path, error: Invalid) -> None:
        self.problems[path] = f"cannot be sent: {error}"

    def _note_found(self, path: Path) -> None:
        self.found_changes = True
        self.rules_changed |= is_rule_file(path[-1])

    def _supersede(self, path: Path, old: IndexedFile | None) -> None:
        """Marks a changed path as dirty, and forgets the copy that its old row named."""
        self._note_found(path)
        self._entries.dirty_paths.add(self._folder.namespace, path)
        if old and old.copy:
            self._copies.forget(old.copy)


def _row(path: Path, scanned: ScannedFile, record: Record, copy: int | None) -> IndexedFile:
    """Returns the row of a synced file. A snapshot is not the file itself, so the row names no copy then."""
    return IndexedFile(path, scanned.stat, record, None if scanned.snapshot else copy, scanned.sure)


def _has_changed_unseen(old: IndexedFile, base: Version, scanned: ScannedFile) -> bool:
    """Returns True if the content is new, and nothing shows that anyone has saved the file."""
    is_saved = (scanned.stat.size, scanned.stat.mtime) != (old.stat.size, old.stat.mtime)
    return old.state is State.DAMAGED and not is_saved and base.identity != scanned.version.identity


def _wins(outcome: Outcome, identity: bytes | None) -> bool:
    return outcome.winner is not None and outcome.winner.identity == identity
