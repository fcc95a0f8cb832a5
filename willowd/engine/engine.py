"""The sync engine, which scans folders, merges and writes dirty paths, and sweeps old content."""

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
from willowd.config.settings import Settings
from willowd.engine import mirror, paused_paths, repair
from willowd.engine.access_work import AccessWork
from willowd.engine.history_cleaner import HistoryCleaner
from willowd.engine.merge_planner import MergePlanner
from willowd.folders import branches, corruption, drives, late_saves, marker, rollback, spool
from willowd.folders.deletions import Deletions
from willowd.folders.indexer import Indexer
from willowd.folders.modes import Modes
from willowd.folders.opener import FolderOpener
from willowd.folders.placer import Change, Placer
from willowd.folders.planner import Planner
from willowd.folders.read_ahead import ReadAhead
from willowd.folders.reader import Reader
from willowd.folders.repositories import IncompleteRepositories
from willowd.folders.scanner import Scanner
from willowd.folders.scope import RuleMemory, Scope
from willowd.folders.tree import Tree
from willowd.folders.unfinished import UnfinishedFiles
from willowd.folders.writer import Writer
from willowd.merging.conflict_names import original_of
from willowd.merging.publisher import Publisher

# One batch, and so one flush, handles this many dirty paths.
_BATCH = 1000


class ScanResult(Struct, frozen=True):
    """The work that a scan has left for later."""

    found_missing: bool = False  # Deletions, or rules that have gone, wait for `release_deletions`.
    left_unread: frozenset[Path] = frozenset()  # These large files wait for `read_large`.


class SyncEngine:
    """Keeps folders in step with the store, and owns the lock for all work on them.

    Every method blocks, and may be called from any thread. Hold `lock` around `opened` and `place`.
    """

    def __init__(
        self,
        store: Store,
        access_work: AccessWork,
        clock: Clock,
        publisher: Callable[[Space], Publisher],
        settings: Callable[[], Settings],
        check_cancelled: Callable[[], None],
    ) -> None:
        """`check_cancelled` is called during long work, and may raise to stop it."""
        self._store = store
        self.access_work = access_work
        self._clock = clock
        self._publisher = publisher
        self._settings = settings
        self.unfinished = UnfinishedFiles(clock)
        self._read_ahead = ReadAhead(self.unfinished, clock)
        self._opener = FolderOpener(store, clock)
        self._rule_memory = RuleMemory()
        # This maps each folder to the revision of the earlier rules that its marker has.
        self._rules_copied: dict[Folder, int] = {}
        self.history_cleaner = HistoryCleaner(store, clock, settings)
        self._lock = threading.RLock()
        self.check_cancelled = check_cancelled
        # Commands and updates scan too, so the scheduler cannot learn this from its own scans alone.
        self.files_missing = Signal()

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Holds the engine's lock, so that one thread at a time scans, writes files or changes the spaces."""
        with self._lock:
            try:
                yield
            except BaseException:
                self._opener.recheck_all()
                raise

    def check_progress(self) -> None:
        """Makes a folder join again if the index is older than it. Call this before anything is stored.

        Such an index came from a backup. The folder may then hold others' work, which must not be published.
        """
        for folder in self._store.spaces.folders():
            if marker.progress(folder) > self._store.entries.last_seq():
                self._store.phases.set(folder, Phase.JOINING)
                self._note_progress(folder)

    def read_large(self, folder: Folder, path: Path) -> bool:
        """Reads a large file for the next scan, without the lock.

        Returns False if it is still being written.
        """
        space = self._store.spaces.get(folder.namespace)
        return self._read_ahead.read(folder, path, self._publisher(space).key_for(path) if space else None)

    def scope(self, space: Space, tree: Tree) -> Scope:
        """Returns the rules that decide which of a folder's paths are synced."""
        return Scope(
            self._store, space, tree, self._rule_memory, drives.rules_above(self._store, space, tree)
        )

    def work_one_batch(self) -> bool:
        """Runs the scans that were asked for, and one batch of other work.

        Returns True if there may be more.
        """
        self._store.news.apply()
        if self.access_work.has_recovery_news:
            with self.lock():
                self.access_work.follow_successors()
        self.access_work.maintain_grants()
        with self.lock():
            has_access_work = self.access_work.step()
        self.examine_suspects()
        for folder in self._store.spaces.folders():
            if self._store.phases.awaits_scan(folder):
                self.scan(folder)
        has_more = self._merge_batch() or has_access_work
        return has_more or any(map(self._store.phases.awaits_scan, self._store.spaces.folders()))

    def examine_suspects(self) -> None:
        """Checks each chunk that was suspected of damage, and scans the files that have changed."""
        store = self._store
        while store.chunks.suspects:
            with self.lock(), ExitStack() as stack:
                if not store.chunks.suspects:  # Another thread has taken the last one.
                    continue
                _, suspect = store.chunks.suspects.popitem()
                if (copy := store.copies.get(suspect.copy)) is None:
                    continue
                folder = store.spaces.folder(copy.folder or "")
                tree = stack.enter_context(self.opened(folder))[1] if folder else None
                # A change to a spooled file may be a save, and not damage.
                if tree is not None and copy.place is None:
                    late_saves.recover(store, tree, self._clock())
                changed = corruption.confirm(store, suspect, tree)
                if changed and folder:
                    self.scan(folder, [changed])

    def merge_dirty_paths(self) -> None:
        """Merges and writes out dirty paths until none is left."""
        while self._merge_batch():
            self.check_cancelled()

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
        """Retries the updates of files that a program has stopped using. Returns the files to scan again."""
        changed = {}
        with self.lock():
            for folder in self.unfinished.folders():
                with self.opened(folder) as (_, tree):
                    changed[folder], updates = self.unfinished.poll(folder, tree)
                self._store.entries.dirty_paths.add_each([(folder.namespace, path) for path in updates])
        return changed

    def release_deletions(self, folder: Folder) -> None:
        """Publishes or holds what has waited for quiet: deleted files and rules, and reverted files."""
        store, guard = self._store, self._settings().deletion_guard
        with self.lock():
            for directory in self._rule_memory.expire(folder):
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
        """Yields a folder's space and its tree. The tree is None if the folder is paused or has been left."""
        space = self._store.spaces.get(folder.namespace)
        tree = self._opener.open(folder) if space and folder in space.folders else None
        with tree or ExitStack():
            yield space, tree

    def place(self, tree: Tree, changes: Sequence[Change]) -> None:
        """Applies planned changes to a folder, and pauses the folder if it cannot be written."""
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
        conflict_copies = [c.path for c in changes if c.new and not c.old and original_of(c.path[-1])]
        added = []
        if conflict_copies:
            added = branches.keep_reachable(self._store, tree, self._publisher(space), conflict_copies)
        if placer.stale or added:
            self.scan(folder, [*placer.stale, *added])

    def sweep(self) -> None:
        """Drops old history and content that nothing needs, and gives up on content that nobody has."""
        store, now = self._store, self._clock()
        with self.lock():
            spool.tidy(store, None, now)
            reachable = {""}
            for folder in store.spaces.folders():
                with self.opened(folder) as (_, tree), suppress(OSError):  # The next scan reports the error.
                    if tree is not None:
                        spool.tidy(store, folder, now)
                        if returned := late_saves.recover(store, tree, now):
                            self.scan(folder, returned)
                        reachable.add(folder.id)
            self.access_work.sweep()
            self.history_cleaner.sweep(reachable)
            for space in store.spaces.all():
                if not store.pauses.is_paused(space):  # No peer can send the content meanwhile.
                    repair.withdraw_lost(store, space, self._publisher(space))

    def _scan(self, folder: Folder, paths: list[Path], *, quick: bool = False) -> ScanResult:
        """Scans these paths, and moves the folder to the ready phase. Hold the lock."""
        store = self._store
        phase = store.phases.of(folder)
        is_full = paths == [folder.path]
        with self.opened(folder) as (space, tree):
            if space is None or tree is None:
                return ScanResult()
            if phase is Phase.JOINING:
                store.problems.note(folder.namespace, Stage.SCAN, folder.path, None)
                return ScanResult()
            self._prepare_scan(tree, phase, is_full=is_full)
            scope = self.scope(space, tree)
            indexer = self._indexer(space, tree, scope, joining=phase is Phase.RECONCILED, quick=quick)
            scanner = Scanner(store, space, tree, scope, indexer, self.check_cancelled)
            scanner.scan(paths)
            for path in scanner.mount_points:
                drives.adopt_or_report(store, tree, path)
        with store.index.transaction():
            if phase is not Phase.READY:
                store.phases.set(folder, Phase.READY)
            has_new_rules = is_full and store.phases.note_rules(folder, scope.fingerprint)
            if has_new_rules and phase is Phase.READY:
                self._apply_new_rules(space, folder)
            if is_full or indexer.found_changes:
                self._retry_writes(folder)
        if indexer.found_changes:
            self._note_progress(folder)
        if indexer.rules_changed and (scope.awaited or not is_full):
            store.phases.ask_for_scan(folder)
        found_missing = self._release_or_defer_deletions(folder, scanner, indexer, is_full=is_full)
        if is_full:
            rollback.note_scanned(store, folder, indexer.suspicion, self._clock())
        return ScanResult(found_missing, frozenset(indexer.left_unread))

    def _prepare_scan(self, tree: Tree, phase: Phase, *, is_full: bool) -> None:
        """Brings the dirty paths, the earlier rules and any late saves up to date before a scan."""
        store, folder = self._store, tree.folder
        if phase is not Phase.READY:  # Entries that arrived while the folder was not ready were skipped.
            store.entries.dirty_paths.add_below(folder.namespace, folder.path)
        if phase is Phase.RECONCILED and (rules := marker.earlier_rules(folder)):
            store.spaces.earlier_rules.take_in(folder.namespace, rules)
        self._copy_earlier_rules(folder)
        if is_full:
            with suppress(OSError):  # The spool may be missing. Whatever needs it next reports that.
                late_saves.recover(store, tree, self._clock())

    def _apply_new_rules(self, space: Space, folder: Folder) -> None:
        """Marks the whole folder as dirty, and asks for a scan of each drive in it."""
        self._store.entries.dirty_paths.add_below(folder.namespace, folder.path)
        for other in space.folders:
            if other.outer == folder.id:
                self._store.phases.ask_for_scan(other)

    def _release_or_defer_deletions(
        self, folder: Folder, scanner: Scanner, indexer: Indexer, *, is_full: bool
    ) -> bool:
        """Releases a scan's deletions at once if they cannot wait. Returns True if some are left waiting."""
        # A file cannot stand where a directory still has children, so their deletions do not wait.
        # When a restore is newly suspected, all deletions are held, so there is nothing to wait for either.
        is_newly_suspect = is_full and indexer.suspicion is not None and not indexer.suspicion.is_scanned
        if scanner.replaced_a_directory or is_newly_suspect:
            self.release_deletions(folder)
            return False
        found_missing = indexer.found_missing or self._rule_memory.is_lapsing(folder)
        if found_missing:
            self.files_missing.emit()
        return found_missing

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
            Modes(store.files, store.copies, folder, are_on_disk=tree.file_system.has_modes),
            clock,
            joining=joining,
            suspicion=store.markers.suspicion(folder),
            note_change=lambda: rollback.note_change(store, folder, clock()),
        )

    def _copy_earlier_rules(self, folder: Folder) -> None:
        """Writes the space's earlier rules to the folder's marker, if they have changed."""
        table = self._store.spaces.earlier_rules
        if self._rules_copied.get(folder, 0) != table.revision:
            self._rules_copied[folder] = table.revision
            marker.note_earlier_rules(folder, table.export(folder.namespace))

    def _note_progress(self, folder: Folder) -> None:
        """Writes the index's last sequence number to the folder's marker, for `check_progress`."""
        marker.note_progress(folder, self._store.entries.last_seq())

    def _retry_writes(self, folder: Folder) -> None:
        """Marks as dirty each path in the folder whose write has failed or is waiting."""
        with self._store.index.transaction():
            for stage in (Stage.WRITE, Stage.WAIT):
                for path in self._store.problems.below(folder.namespace, stage, folder.path):
                    self._store.entries.dirty_paths.add(folder.namespace, path)

    def _merge_batch(self) -> bool:
        """Commits downloads, and merges and writes one batch of dirty paths.

        Returns True if more may remain.
        """
        store = self._store
        with self.lock():
            store.downloads.commit()
            dirty = store.entries.dirty_paths.oldest(_BATCH)
            changed = defaultdict(list)
            for _, namespace, path in dirty:
                changed[namespace].append(path)
            if dirty:
                last_dirty_seq = dirty[-1][0]
                for space in filter(None, map(store.spaces.get, changed)):
                    self._merge_paths(space, changed[space.namespace], last_dirty_seq)
                store.entries.dirty_paths.drop_up_to(last_dirty_seq)
            return self.history_cleaner.step() or bool(dirty)

    def _merge_paths(self, space: Space, paths: list[Path], last_dirty_seq: int) -> None:
        """Plans one space's dirty paths in a transaction, and then applies the changes to its folders."""
        store, publisher = self._store, self._publisher(space)
        if space.is_mirror:
            with store.index.transaction():
                self.access_work.review(space).review(paths)
            mirror.merge_paths(store, space.namespace, paths)
            return
        if is_paused := store.pauses.is_paused(space):
            paths = paused_paths.own_unwritten(store, space, publisher, paths)
            if not paths:
                return
        with ExitStack() as stack:
            ready = [folder for folder in space.folders if store.phases.of(folder) is Phase.READY]
            trees = [stack.enter_context(tree) for tree in map(self._opener.open, ready) if tree]
            planners = {tree.folder: Planner(store, tree, self.scope(space, tree)) for tree in trees}
            with store.index.transaction():
                self.access_work.review(space).review(paths)
                paths += repair.keep_forks(store, space, publisher, planners)
                lone = [] if is_paused else store.entries.lone(space.namespace, last_dirty_seq)
                merge_planner = MergePlanner(
                    store.entries,
                    store.copies,
                    store.files,
                    store.history,
                    store.problems,
                    store.set_aside,
                    space,
                    publisher,
                    planners,
                    self._clock(),
                )
                merge_planner.plan(paths, lone)
                for planner in planners.values():
                    arrivals = IncompleteRepositories(store, planner.folder, last_dirty_seq)
                    planner.changes = [
                        c for c in planner.changes if not arrivals.defers(c.path, is_removal=c.new is None)
                    ]
                    arrivals.resume()
            for planner in planners.values():
                if planner.changes:
                    self.place(planner.tree, planner.changes)
                if self._rule_memory.is_lapsing(planner.folder):
                    self.files_missing.emit()
