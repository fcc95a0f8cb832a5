"""The disk work that keeps folders in step with the store: scanning, settling and sweeping."""

import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from msgspec import Struct

from capabilities.paths import Path
from capabilities.timestamps import Clock
from store.index.phases import Phase
from store.index.problems import Stage, describe
from store.signals import Signal
from store.state.spaces import Folder, Space
from store.store import Store
from willowd.access.grant_manager import GrantManager
from willowd.config.settings import Settings
from willowd.engine import mirror, repair
from willowd.engine.housekeeping import Housekeeping
from willowd.engine.merge_planner import MergePlanner
from willowd.folders import branches, corruption, drives, late_saves, marker, rollback, spool
from willowd.folders.deletions import Deletions
from willowd.folders.indexer import Indexer
from willowd.folders.opener import FolderOpener
from willowd.folders.placer import Change, Placer
from willowd.folders.planner import Planner
from willowd.folders.read_ahead import ReadAhead
from willowd.folders.reader import Reader
from willowd.folders.repositories import Arrivals
from willowd.folders.scanner import Scanner
from willowd.folders.scope import RuleMemory, Scope
from willowd.folders.tree import Tree
from willowd.folders.unfinished import UnfinishedFiles
from willowd.folders.writer import Writer
from willowd.merging.conflict_names import original_of
from willowd.merging.publisher import Publisher

# Paths settled for one flush.
_BATCH = 1000


class ScanResult(Struct, frozen=True):
    """What a scan has left for later."""

    found_missing: bool = False  # Deletions, or rules that have gone, wait for `release_deletions`.
    left_unread: frozenset[Path] = frozenset()  # These large files wait for `read_large`.


class SyncEngine:
    """Every method blocks, and may be called from any thread."""

    def __init__(
        self,
        store: Store,
        grant_manager: GrantManager,
        clock: Clock,
        publisher: Callable[[Space], Publisher],
        settings: Callable[[], Settings],
        check_cancelled: Callable[[], None],
    ) -> None:
        """`check_cancelled` is called during long work, and may raise to stop it."""
        self._store = store
        self._grant_manager = grant_manager
        self._clock = clock
        self._publisher = publisher
        self._settings = settings
        self.unfinished = UnfinishedFiles(clock)
        self._read_ahead = ReadAhead(self.unfinished, clock)
        self._opener = FolderOpener(store, clock)
        self._rule_memory = RuleMemory()
        self._rules_copied: dict[Folder, int] = {}  # This is the revision that each marker has.
        self.housekeeping = Housekeeping(store, clock, settings)
        self._lock = threading.RLock()
        self._check_cancelled = check_cancelled
        # Commands and updates scan too, so the scheduler cannot learn this from its own scans alone.
        self.files_missing = Signal()

    @contextmanager
    def lock(self) -> Iterator[None]:
        """One thread at a time scans, writes files, or changes the set of spaces."""
        with self._lock:
            try:
                yield
            except BaseException:
                self._opener.distrust()
                raise

    def check_progress(self) -> None:
        """Call it before anything is stored. An index that is older than a folder came from a backup.

        What is in that folder may then be others' work, so it joins again before it publishes.
        """
        for folder in self._store.spaces.folders():
            if marker.progress(folder) > self._store.entries.last_seq():
                self._store.phases.set(folder, Phase.JOINING)
                self._note_progress(folder)

    def read_large(self, folder: Folder, path: Path) -> bool:
        """As `ReadAhead.read`."""
        space = self._store.spaces.get(folder.namespace)
        return self._read_ahead.read(folder, path, self._publisher(space).key_for(path) if space else None)

    def scope(self, space: Space, tree: Tree) -> Scope:
        return Scope(
            self._store, space, tree, self._rule_memory, drives.rules_above(self._store, space, tree)
        )

    def work_a_little(self) -> bool:
        """Does the scans that were asked for, and one batch of the rest. Whether there may be more."""
        self._store.news.apply()
        self._grant_manager.keep_up()
        self.examine_suspects()
        for folder in self._store.spaces.folders():
            if self._store.phases.awaits_scan(folder):
                self.scan(folder)
        return self._settle_batch() or any(map(self._store.phases.awaits_scan, self._store.spaces.folders()))

    def examine_suspects(self) -> None:
        store = self._store
        while store.chunks.suspects:
            with self.lock(), ExitStack() as stack:
                _, suspect = store.chunks.suspects.popitem() if store.chunks.suspects else (0, None)
                if suspect is None or (copy := store.copies.get(suspect.copy)) is None:
                    continue
                folder = store.spaces.folder(copy.folder or "")
                tree = stack.enter_context(self.opened(folder))[1] if folder else None
                if tree is not None and copy.place is None:  # it may be a save, not damage
                    late_saves.bring_back(store, tree, self._clock())
                if (changed := corruption.confirm(store, suspect, tree)) and folder:
                    self.scan(folder, [changed])

    def settle(self) -> None:
        while self._settle_batch():
            self._check_cancelled()

    def scan(self, folder: Folder, paths: Iterable[Path] | None = None, *, quick: bool = False) -> ScanResult:
        """Publishes what has changed at and below `paths`, or in the whole folder. Deletions wait.

        A `quick` scan of some paths leaves out the large files that have not been read ahead.
        """
        with self.lock():
            if paths is not None and self._store.phases.of(folder) is Phase.READY:
                return self._scan(folder, list(paths), quick=quick)
            with self._store.phases.full_scan(folder):
                return self._scan(folder, [folder.path])

    def poll_unfinished(self) -> dict[Folder, set[Path]]:
        """Has waiting updates tried again where a program has let go. Returns the files to scan again."""
        changed = {}
        with self.lock():
            for folder in self.unfinished.folders():
                with self.opened(folder) as (_, tree):
                    changed[folder], updates = self.unfinished.poll(folder, tree)
                self._store.entries.dirty_paths.add_each([(folder.namespace, path) for path in updates])
        return changed

    def release_deletions(self, folder: Folder) -> None:
        """Sends or holds what waits for quiet: deleted files and rules, and files that have gone back."""
        store, guard = self._store, self._settings().deletion_guard
        with self.lock():
            for directory in self._rule_memory.let_lapse(folder):
                # A scan reads no rules for an empty directory, so it would not see that they have changed.
                store.entries.dirty_paths.add_below(folder.namespace, directory)
                store.phases.ask_for_scan(folder)
            if store.files.has_missing(folder):
                with self.opened(folder) as (space, tree):
                    if space and tree:
                        if reverted := rollback.release(store, folder, self._clock(), guard=guard):
                            self._scan(folder, reverted)
                        Deletions(store, tree, self._publisher(space), self._clock()).release(guard=guard)
                        self._note_progress(folder)
                        self._retry_writes(folder)

    @contextmanager
    def opened(self, folder: Folder) -> Iterator[tuple[Space | None, Tree | None]]:
        """No tree if the folder is paused, or has been left."""
        space = self._store.spaces.get(folder.namespace)
        tree = self._opener.open(folder) if space and folder in space.folders else None
        with tree or ExitStack():
            yield space, tree

    def place(self, tree: Tree, changes: Sequence[Change]) -> None:
        folder = tree.folder
        space = self._store.spaces.get(folder.namespace)
        assert space is not None, "a space is left only under the lock"
        self._copy_earlier_rules(folder)
        try:
            with Writer(tree) as writer:
                placer = Placer(self._store, tree, writer, self.scope(space, tree), self._clock)
                placer.apply(changes)
        except OSError as error:
            self._opener.pause(
                folder, f"{os.fsdecode(folder.directory)} cannot be written: {describe(error)}"
            )
            return
        self._note_progress(folder)
        if placer.rules_changed:
            self._store.phases.ask_for_scan(folder)
        if placer.made_room:
            self._retry_writes(folder)
        for path in placer.in_use:
            self.unfinished.note_update(tree, path)
        copies = [c.path for c in changes if c.new and not c.old and original_of(c.path[-1])]
        added = branches.keep_reachable(self._store, tree, self._publisher(space), copies) if copies else []
        if placer.stale or added:
            self.scan(folder, [*placer.stale, *added])

    def sweep(self) -> None:
        """Drops old history and content that nothing needs, and gives up on content that nobody has."""
        store, now = self._store, self._clock()
        with self.lock():
            spool.tidy(store, None, now)
            reachable = {""}
            for folder in store.spaces.folders():
                with self.opened(folder) as (_, tree), suppress(OSError):  # the next scan reports it
                    if tree is not None:
                        spool.tidy(store, folder, now)
                        if returned := late_saves.bring_back(store, tree, now):
                            self.scan(folder, returned)
                        reachable.add(folder.id)
            self.housekeeping.sweep(reachable)
            for space in store.spaces.all():
                repair.withdraw_lost(store, space, self._publisher(space))

    def _scan(self, folder: Folder, paths: list[Path], *, quick: bool = False) -> ScanResult:
        store, phase, is_full = self._store, self._store.phases.of(folder), paths == [folder.path]
        with self.opened(folder) as (space, tree):
            if space is None or tree is None:
                return ScanResult()
            if phase is Phase.JOINING:
                store.problems.note(folder.namespace, Stage.SCAN, folder.path, None)
                return ScanResult()
            if phase is not Phase.READY:  # what arrived meanwhile has been passed over
                store.entries.dirty_paths.add_below(folder.namespace, folder.path)
            if phase is Phase.RECONCILED and (rules := marker.earlier_rules(folder)):
                store.spaces.earlier_rules.take_in(folder.namespace, rules)
            self._copy_earlier_rules(folder)
            if is_full:
                with suppress(OSError):  # no spool; whatever needs it next reports that
                    late_saves.bring_back(store, tree, self._clock())
            scope = self.scope(space, tree)
            indexer = self._indexer(space, tree, scope, joining=phase is Phase.RECONCILED, quick=quick)
            scanner = Scanner(store, space, tree, scope, indexer, self._check_cancelled)
            scanner.scan(paths)
            for path in scanner.mount_points:
                drives.adopt_or_report(store, tree, path)
        with store.index.transaction():
            if phase is not Phase.READY:
                store.phases.set(folder, Phase.READY)
            if is_full and store.phases.note_rules(folder, scope.fingerprint) and phase is Phase.READY:
                store.entries.dirty_paths.add_below(folder.namespace, folder.path)
                for drive in (other for other in space.folders if other.outer == folder.id):
                    store.phases.ask_for_scan(drive)
            if is_full or indexer.found_changes:
                self._retry_writes(folder)
        if indexer.found_changes:
            self._note_progress(folder)
        if indexer.rules_changed and (scope.awaited or not is_full):
            store.phases.ask_for_scan(folder)
        # A file cannot stand where a directory still has children, so their deletions do not wait.
        # Under a new doubt all are held, so there is nothing to wait for either.
        is_newly_suspect = is_full and indexer.suspicion is not None and not indexer.suspicion.is_scanned
        if scanner.replaced_a_directory or is_newly_suspect:
            self.release_deletions(folder)
            found_missing = False
        else:
            found_missing = indexer.found_missing or self._rule_memory.is_lapsing(folder)
        if found_missing:
            self.files_missing.emit()
        if is_full:
            rollback.note_scanned(store, folder, indexer.suspicion, self._clock())
        return ScanResult(found_missing, frozenset(indexer.left_unread))

    def _indexer(self, space: Space, tree: Tree, scope: Scope, *, joining: bool, quick: bool) -> Indexer:
        store, folder, clock, publisher = self._store, tree.folder, self._clock, self._publisher(space)
        may_send = publisher.capability_for
        reader = Reader(store, tree, self._read_ahead, self.unfinished, may_send, clock, quick=quick)
        return Indexer(
            store.index,
            store.entries,
            store.copies,
            store.files,
            store.notices,
            folder,
            scope,
            publisher,
            reader,
            clock,
            joining=joining,
            suspicion=store.markers.suspicion(folder),
            note_change=lambda: rollback.note_change(store, folder, clock()),
        )

    def _copy_earlier_rules(self, folder: Folder) -> None:
        table = self._store.spaces.earlier_rules
        if self._rules_copied.get(folder, 0) != table.revision:
            self._rules_copied[folder] = table.revision
            marker.note_earlier_rules(folder, table.export(folder.namespace))

    def _note_progress(self, folder: Folder) -> None:
        marker.note_progress(folder, self._store.entries.last_seq())

    def _retry_writes(self, folder: Folder) -> None:
        with self._store.index.transaction():
            for stage in (Stage.WRITE, Stage.WAIT):
                for path in self._store.problems.below(folder.namespace, stage, folder.path):
                    self._store.entries.dirty_paths.add(folder.namespace, path)

    def _settle_batch(self) -> bool:
        store = self._store
        with self.lock():
            store.downloads.commit()
            marks = store.entries.dirty_paths.oldest(_BATCH)
            changed = defaultdict(list)
            for _, namespace, path in marks:
                changed[namespace].append(path)
            for space in filter(None, map(store.spaces.get, changed)):
                self._settle_paths(space, changed[space.namespace], marks[-1][0])
            if marks:
                store.entries.dirty_paths.drop_up_to(marks[-1][0])
            return self.housekeeping.step() or bool(marks)

    def _settle_paths(self, space: Space, paths: list[Path], last_mark: int) -> None:
        store, publisher = self._store, self._publisher(space)
        if space.is_mirror:
            mirror.settle(store, space.namespace, paths)
            return
        with ExitStack() as stack:
            ready = [folder for folder in space.folders if store.phases.of(folder) is Phase.READY]
            trees = [stack.enter_context(tree) for tree in map(self._opener.open, ready) if tree]
            planners = {tree.folder: Planner(store, tree, self.scope(space, tree)) for tree in trees}
            with store.index.transaction():
                paths += repair.keep_forks(store, space, publisher, planners)
                lone = store.entries.lone(space.namespace, last_mark)
                merge_planner = MergePlanner(
                    store.entries,
                    store.copies,
                    store.files,
                    store.history,
                    store.problems,
                    store.rejected,
                    space,
                    publisher,
                    planners,
                    self._clock(),
                )
                merge_planner.plan(paths, lone)
                for planner in planners.values():
                    arrivals = Arrivals(store, planner.folder, last_mark)
                    planner.changes = [
                        c for c in planner.changes if not arrivals.defers(c.path, is_removal=c.new is None)
                    ]
                    arrivals.resume()
            for planner in planners.values():
                if planner.changes:
                    self.place(planner.tree, planner.changes)
                if self._rule_memory.is_lapsing(planner.folder):
                    self.files_missing.emit()
