"""Turning what a scan finds into index rows and records, a batch at a time."""

from msgspec.structs import replace

from capabilities.errors import Invalid
from capabilities.paths import Path
from capabilities.timestamps import Clock, to_unix_ns
from store.copies import NewCopy
from store.files import Indexed, Stamp, State
from store.held import Origin
from store.store import Store
from willowd.folders import rot
from willowd.folders.read_ahead import ReadAhead
from willowd.folders.scope import Scope, is_rule_file
from willowd.folders.tree import Sighting, Tree, is_executable, is_sure, is_touched
from willowd.merging.conflict_names import original_of
from willowd.merging.meta import Kind
from willowd.merging.publisher import Publisher
from willowd.merging.versions import NOTHING, Outcome, Version

# A batch is one transaction, and so one flush. Peers get each as it is done.
_BATCH_FILES = 500
_BATCH_BYTES = 64 * 1024 * 1024

_READ_ONLY = (
    "was changed here, but this device may not write there, so it is kept and not sent; "
    "move it away to get the shared version, or ask for a grant with --write"
)
_AWAITS_RULES = "is not sent until a .willowignore that may cover it has arrived"


class Indexer:
    def __init__(
        self,
        store: Store,
        tree: Tree,
        scope: Scope,
        publisher: Publisher,
        read_ahead: ReadAhead,
        clock: Clock,
        *,
        joining: bool,
        quick: bool,
    ) -> None:
        self._store = store
        self._tree = tree
        self._folder = tree.folder
        self._scope = scope
        self._publisher = publisher
        self._read_ahead = read_ahead
        self._clock = clock
        self._joining = joining
        self._quick = quick
        self.left_unread: set[Path] = set()
        self._batch: list[tuple[Path, Sighting, Indexed | None, bool]] = []
        self._batch_bytes = 0
        self.problems: dict[Path, str] = {}
        self.found_changes = False
        self.found_missing = False
        self.rules_changed = False

    def examine(self, path: Path, stamp: Stamp, *, indexed: bool) -> None:
        old = self._store.files.get(self._folder, path) if indexed else None
        if old and old.stamp == stamp and old.sure:
            if old.state is State.DAMAGED:
                self.problems[path] = rot.DAMAGED
                return
            if not old.local:
                self._keep(old, old)
                return
            obstacle = self._obstacle(path)
            if obstacle and not _wins(self._publisher.catalogue.at(path), old.local_identity):
                self.problems[path] = obstacle
                return
        if self._quick and self._read_ahead.is_needed(self._folder, path, stamp):
            self.left_unread.add(path)
            return
        sure = is_sure(stamp, to_unix_ns(self._clock()))
        key = self._publisher.key_for(path)
        sighting, sure = self._read_ahead.take(self._folder, path, stamp, key) or (
            self._tree.look(path, stamp, key),
            sure,
        )
        self._batch.append((path, sighting, old, sure))
        self._batch_bytes += stamp.size
        if len(self._batch) >= _BATCH_FILES or self._batch_bytes >= _BATCH_BYTES:
            self.flush()

    def flush(self) -> None:
        batch, self._batch, self._batch_bytes = self._batch, [], 0
        with self._store.index.transaction():
            new = [
                path
                for path, _, old, _ in batch
                if not (old or original_of(path[-1]) or self._obstacle(path))
            ]
            first = set(new) - self._store.entries.occupied(self._folder.namespace, new)
            # These go first, or a directory would be taken as known because of its new children.
            for path, sighting, old, sure in (found for found in batch if found[0] not in first):
                try:
                    self._index(path, sighting, old, sure)
                except Invalid as error:
                    self.problems[path] = f"cannot be sent: {error}"
            self._index_first_versions([(path, seen, sure) for path, seen, _, sure in batch if path in first])

    def note_vanished(self, paths: list[Path]) -> None:
        """A deletion waits to be published. Where it is not this device's to make, the file comes back."""
        files = self._store.files
        with self._store.index.transaction():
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

    def _index_first_versions(self, found: list[tuple[Path, Sighting, bool]]) -> None:
        """Where nothing was ever recorded there is nothing to merge or settle, so these go in together."""
        store, folder = self._store, self._folder
        entries, copies, rows = [], [], []
        for path, sighting, sure in found:
            try:
                authorised, record = self._publisher.sign_first(path, sighting.version)
            except Invalid as error:
                self.problems[path] = f"cannot be sent: {error}"
                continue
            entries.append(authorised)
            rows.append(Indexed(path, sighting.stamp, record, None, sure))
            if sighting.manifest and record.content.size:
                origin = Origin(folder.namespace, path, authorised.entry.subspace, authorised.entry.timestamp)
                copies.append(
                    NewCopy(origin, sighting.manifest, record.meta, folder, store.copies.new_name(), path)
                )
            self.found_changes = True
            self.rules_changed |= is_rule_file(path[-1])
        numbers = dict(zip((copy.place for copy in copies), store.copies.add_all(copies), strict=True))
        rows = [replace(row, copy=numbers.get(row.path)) for row in rows]
        store.entries.append(
            [(e, row.record.content.size, row.copy) for e, row in zip(entries, rows, strict=True)]
        )
        store.files.put_all(folder, rows)

    def _index(self, path: Path, sighting: Sighting, old: Indexed | None, sure: bool) -> None:
        stamp, found = sighting.stamp, sighting.version
        base = Version.of_record(old.record) if old else None
        obstacle = self._obstacle(path)
        if old and base and is_executable(old.stamp) == is_executable(stamp) and base.kind is found.kind:
            # A file system without modes must not take the bit away from everyone.
            found = replace(found, meta=replace(found.meta, executable=base.meta.executable))
        outcome, touch = self._publisher.catalogue.at(path), False
        if old and base and old.state is State.DAMAGED:
            is_saved = (stamp.size, stamp.mtime) != (old.stamp.size, old.stamp.mtime)
            if not is_saved and base.identity != found.identity:
                self._store.files.put(self._folder, replace(old, stamp=stamp, sure=sure))
                self.problems[path] = rot.DAMAGED
                return
            known = self._recognise(found, outcome, base)
        elif old and base and not old.local and base.identity == found.identity:
            has_new_mode = is_executable(old.stamp) != is_executable(stamp)
            touch = not has_new_mode and is_touched(old.stamp, stamp)
            # A mere touch must not contest a real change that is on its way.
            if not (touch or has_new_mode) or obstacle or not _wins(outcome, found.identity):
                self._keep(old, replace(old, stamp=stamp, sure=sure))
                return
            known = None
        else:
            known = self._recognise(found, outcome, base if old and old.local else None)
            # The user has replaced a version that would otherwise live on as a conflict copy.
            if base and not obstacle and any(loser.identity == base.identity for loser in outcome.losers):
                known = None
        if known is not None:
            meta = replace(found.meta, label=known.meta.label, past=known.meta.past)
            version = replace(known, meta=meta, content=found.content)
        elif obstacle is None:
            waited = base is not None and base.kind is Kind.DELETED and outcome.winner is not None
            version = self._publisher.write(
                path, found, base, blind=waited or (self._joining and old is None), touch=touch
            )
        else:
            self.problems[path] = obstacle
            record = (base or NOTHING).record()
            self._store.files.put(
                self._folder, Indexed(path, stamp, record, None, sure, State.LOCAL, found.identity)
            )
            self._supersede(path, old)
            return
        self._supersede(path, old)
        copy = self._note_copy(path, sighting, version)
        self._store.files.put(self._folder, Indexed(path, stamp, version.record(), copy, sure))

    def _obstacle(self, path: Path) -> str | None:
        """Why nothing is published at this path."""
        if self._publisher.capability_for(path) is None:
            return _READ_ONLY
        return _AWAITS_RULES if self._scope.awaits_rules(path) else None

    def _keep(self, old: Indexed, now: Indexed) -> None:
        """For a file that is still the version that the index says."""
        if old.state is not State.SYNCED:
            self._supersede(old.path, None)
        if old != (row := replace(now, state=State.SYNCED)):
            self._store.files.put(self._folder, row)

    def _recognise(self, found: Version, outcome: Outcome, reverted_to: Version | None) -> Version | None:
        """The known version that this file is, in which case there is nothing to publish."""
        for version in (outcome.winner, reverted_to, *(outcome.versions if self._joining else ())):
            if version is None:
                continue
            if version.identity == found.identity:
                return version
            if self._joining and version.succeeds(found):
                return found
        return None

    def _note_copy(self, path: Path, sighting: Sighting, version: Version) -> int | None:
        if sighting.manifest is None or version.content.size == 0:
            return None
        held = next((held for held in version.sources if held.path == path), None)
        origin = held or Origin(self._folder.namespace, path, b"", self._clock())
        copies = self._store.copies
        copy = copies.add(
            origin, sighting.manifest, version.record().meta, self._folder, copies.new_name(), path
        )
        for source in version.sources:
            if source.copy is None and origin.lies_in(source.author_area):
                self._store.entries.link(source, copy)
        return copy

    def _supersede(self, path: Path, old: Indexed | None) -> None:
        self.found_changes = True
        self.rules_changed |= is_rule_file(path[-1])
        self._store.entries.unsettled.add(self._folder.namespace, path)
        if old and old.copy:
            self._store.copies.forget(old.copy)


def _wins(outcome: Outcome, identity: bytes | None) -> bool:
    return outcome.winner is not None and outcome.winner.identity == identity
