"""The sync engine, which scans folders, merges and writes dirty paths, and sweeps old content."""

import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial

from capabilities.paths import Path
from capabilities.timestamps import Clock
from store import bulk
from store.index.phases import Phase
from store.index.problems import describe
from store.state.spaces import Folder, Space
from store.store import Store
from willowd.config.settings import Settings
from willowd.engine import enclosed_files, mirror, paused_paths, repair, scans
from willowd.engine.access_work import AccessWork
from willowd.engine.history_cleaner import HistoryCleaner
from willowd.engine.merge_planner import MergePlanner
from willowd.engine.open_folders import OpenFolders
from willowd.engine.scans import ScanResult
from willowd.folders import branches, corruption, late_saves, marker, spool
from willowd.folders.placer import Change, Placer
from willowd.folders.planner import Planner
from willowd.folders.repositories import IncompleteRepositories
from willowd.folders.tree import Tree
from willowd.folders.writer import Writer
from willowd.merging.conflict_names import original_of
from willowd.merging.publisher import Publisher

# One batch, and so one flush, handles this many dirty paths.
_BATCH = 1000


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
        self._folders = OpenFolders(store, clock)
        self._scans = scans.Scans(store, self._folders, clock, publisher, settings, check_cancelled)
        self.opened, self.scope = self._folders.opened, self._folders.scope
        self.unfinished, self.files_missing = self._scans.unfinished, self._scans.files_missing
        self.is_scanning, self.scan_awaits_reading = self._scans.is_under_way, self._scans.awaits_reading
        self.history_cleaner = HistoryCleaner(store, clock, settings)
        self._lock = threading.RLock()
        self.check_cancelled = check_cancelled

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Holds the engine's lock, so that one thread at a time scans, writes files or changes the spaces."""
        with self._lock:
            try:
                yield
            except BaseException:
                self._folders.opener.recheck_all()
                raise

    def check_progress(self) -> None:
        """Makes a folder join again if the index is older than it. Call this before anything is stored.

        Such an index came from a backup. The folder may then hold others' work, which must not be published.
        """
        for folder in self._store.spaces.folders():
            if marker.progress(folder) > self._store.entries.last_seq():
                self._store.phases.set(folder, Phase.JOINING)
                self._folders.note_progress(folder)

    def read_large(self, folder: Folder, path: Path) -> bool:
        """Reads a large file for the next scan, without the lock.

        Returns False if it is still being written.
        """
        space = self._store.spaces.get(folder.namespace)
        return self._scans.read_ahead.read(
            folder, path, self._publisher(space).key_for(path) if space else None
        )

    def work_one_batch(self, *, with_scans: bool = True) -> bool:
        """Runs the scans that were asked for, and one batch of other work.

        Returns True if there may be more. A caller that runs those scans in steps leaves them out.
        """
        self._store.news.apply()
        if self.access_work.has_recovery_news:
            with self.lock():
                self.access_work.follow_successors()
        self.access_work.maintain_grants()
        with self.lock():
            has_access_work = self.access_work.step()
        self.examine_suspects()
        scanned = self._store.spaces.folders() if with_scans else []
        for folder in filter(self._store.phases.awaits_scan, scanned):
            self.scan(folder)
        has_more = self._merge_batch() or has_access_work
        return has_more or (
            with_scans and any(map(self._store.phases.awaits_scan, self._store.spaces.folders()))
        )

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
        with self.lock(), bulk.turn() if quick else nullcontext():
            return self._scans.scan(folder, paths, quick=quick)

    def scan_step(self, folder: Folder) -> ScanResult:
        """Does a short step of a folder's full scan, which begins unless it is under way.

        Large files are left to `read_large`. The step after the last directory reads those that still wait.
        """
        with self.lock(), bulk.turn():
            return self._scans.step(folder, scans.STEP)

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
        with self.lock():
            self._scans.release_deletions(folder)

    def place(self, tree: Tree, changes: Sequence[Change]) -> None:
        """Applies planned changes to a folder, and pauses the folder if it cannot be written."""
        folder = tree.folder
        space = self._store.spaces.get(folder.namespace)
        assert space is not None, "a space is left only under the lock"
        self._folders.copy_earlier_rules(folder)
        try:
            with Writer(tree) as writer:
                placer = Placer(self._store, tree, writer, self.scope(space, tree), self._clock)
                placer.apply(changes)
        except OSError as error:
            self._folders.opener.pause(
                folder, f"{os.fsdecode(folder.directory)} cannot be written: {describe(error)}"
            )
            return
        self._folders.note_progress(folder)
        if placer.rules_changed:
            self._store.phases.ask_for_scan(folder)
        if placer.made_room:
            self._folders.retry_writes(folder)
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

    def _merge_batch(self) -> bool:
        """Commits downloads, and merges and writes one batch of dirty paths.

        Returns True if more may remain.
        """
        store = self._store
        with self.lock(), bulk.turn():
            store.downloads.commit(partial(enclosed_files.batches_to_store, store, self._folders))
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
        self._scans.note_merge(space)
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
            trees = [stack.enter_context(tree) for tree in map(self._folders.opener.open, ready) if tree]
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
                if self._folders.rule_memory.is_lapsing(planner.folder):
                    self.files_missing.emit()
