"""Runs the scans of folders, and publishes the deletions that they find.

A full scan can go in steps, between which edits are sent and written. Each step leaves the index as a scan of
those paths alone would. What needs the whole folder, such as judging a mass deletion, waits for the last.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

from msgspec import Struct, field

from capabilities.paths import Path
from capabilities.timestamps import Clock
from store.index.markers import Suspicion
from store.index.phases import Phase
from store.index.problems import Stage
from store.signals import Signal
from store.state.spaces import Folder, Space
from store.store import Store
from willowd.config.settings import Settings
from willowd.engine.open_folders import OpenFolders
from willowd.folders import drives, late_saves, marker, repositories, rollback
from willowd.folders.deletions import Deletions
from willowd.folders.indexer import Indexer
from willowd.folders.modes import Modes
from willowd.folders.read_ahead import ReadAhead
from willowd.folders.reader import Reader
from willowd.folders.scanner import Listing, Scanner
from willowd.folders.scope import Scope, fingerprint_of
from willowd.folders.tree import Tree
from willowd.folders.unfinished import UnfinishedFiles
from willowd.merging.publisher import Publisher

# One step of a full scan does as much work as checking this many names, which takes some 50 ms.
STEP = 4000


class ScanResult(Struct, frozen=True):
    """The work that a scan has left for later."""

    found_missing: bool = False  # Deletions, or rules that have gone, wait for `release_deletions`.
    left_unread: frozenset[Path] = frozenset()  # These large files wait for `read_large`.


class _FullScan(Struct):
    """A full scan that has begun, with the state of its folder at that time."""

    request: object
    phase: Phase
    suspicion: Suspicion | None
    pending: list[Listing]
    unread: set[Path] = field(default_factory=set)
    rules: dict[Path, list[bytes]] = field(default_factory=dict)
    # These problems were known when it began, and it has not found them again.
    old_problems: dict[Path, str] | None = None
    found_missing: bool = False
    has_missed_merges: bool = False
    may_be_outdated: bool = False  # Other work has been done in the folder between its steps.


class Scans:
    """Owns the full scans that are under way, and the files that scans read late. Hold the engine's lock."""

    def __init__(
        self,
        store: Store,
        folders: OpenFolders,
        clock: Clock,
        publisher: Callable[[Space], Publisher],
        settings: Callable[[], Settings],
        check_cancelled: Callable[[], None],
    ) -> None:
        self._store = store
        self._folders = folders
        self._clock = clock
        self._publisher = publisher
        self._settings = settings
        self._check_cancelled = check_cancelled
        self._under_way: dict[Folder, _FullScan] = {}
        self.unfinished = UnfinishedFiles(clock)
        self.read_ahead = ReadAhead(self.unfinished, clock)
        # Commands and updates scan too, so the scheduler cannot learn this from its own scans alone.
        self.files_missing = Signal()

    def is_under_way(self, folder: Folder) -> bool:
        return folder in self._under_way

    def awaits_reading(self, folder: Folder) -> bool:
        """Returns True if all that is left of a full scan is the large files that it has left unread."""
        scan = self._under_way.get(folder)
        return scan is not None and not scan.pending

    def note_merge(self, space: Space) -> None:
        """Notes that dirty paths are being merged, which changes the ready folders and skips the others."""
        for scan in filter(None, map(self._under_way.get, space.folders)):
            scan.has_missed_merges = scan.may_be_outdated = True

    def scan(self, folder: Folder, paths: Iterable[Path] | None, *, quick: bool) -> ScanResult:
        """Scans some paths if the folder's phase allows that, or else the whole folder."""
        phase = self._store.phases.of(folder)
        is_in_first_scan = quick and phase is Phase.UNSCANNED and folder in self._under_way
        if paths is not None and (phase is Phase.READY or is_in_first_scan):
            paths = list(paths)
            if paths != [folder.path]:
                return self._scan_paths(folder, paths, quick=quick)
        self._under_way.pop(folder, None)
        return self.step(folder, math.inf)

    def step(self, folder: Folder, work: float) -> ScanResult:
        """Does about this much work of a folder's full scan, which begins unless it is under way."""
        try:
            return self._step(folder, self._under_way.pop(folder, None), work)
        except BaseException:
            self._store.phases.ask_for_scan(folder)  # The index now knows only some of the changes.
            raise

    def _is_incomplete(self, folder: Folder) -> bool:
        """Returns True if the folder may have changes that no watcher will report, until a scan has ended."""
        phases = self._store.phases
        return folder in self._under_way or phases.awaits_scan(folder) or phases.of(folder) is not Phase.READY

    def _step(self, folder: Folder, scan: _FullScan | None, work: float) -> ScanResult:
        store = self._store
        request = store.phases.begin_scan(folder)
        with self._folders.opened(folder) as (space, tree):
            phase = store.phases.of(folder)
            if space is None or tree is None or phase is Phase.JOINING:
                if space and tree:
                    store.problems.note(folder.namespace, Stage.SCAN, folder.path, None)
                store.phases.end_scan(folder, request)
                return ScanResult()
            if scan is None or scan.phase is not phase:
                scan = self._begin(tree, request, phase)
            # What may be an old copy of the folder is judged whole, before anything is written to it.
            if store.markers.suspicion(folder) or phase not in (Phase.READY, Phase.UNSCANNED):
                work = math.inf
            scanner, indexer = self._walk(space, tree, scan, work)
        self._note_changes(folder, indexer, asks_again=scanner.awaits_rules)
        if scan.pending or scan.unread:
            self._under_way[folder] = scan
            return ScanResult(left_unread=frozenset(indexer.left_unread))
        return self._end(space, folder, scan, must_release=scanner.replaced_a_directory)

    def release_deletions(self, folder: Folder) -> None:
        """Publishes or holds what has waited for quiet: deleted files and rules, and reverted files."""
        if self._is_incomplete(folder) and self._store.files.has_missing(folder):
            self.step(folder, math.inf)  # A mass deletion is judged whole.
        self._release(folder)

    def _release(self, folder: Folder) -> None:
        store, folders, guard = self._store, self._folders, self._settings().deletion_guard
        for directory in folders.rule_memory.expire(folder):
            # A scan reads no rules for an empty directory, so it would not see that they have changed.
            store.entries.dirty_paths.add_below(folder.namespace, directory)
            store.phases.ask_for_scan(folder)
        if store.files.has_missing(folder):
            with folders.opened(folder) as (space, tree):
                if space and tree:
                    if reverted := rollback.release(store, folder, self._clock(), guard=guard):
                        self.scan(folder, reverted, quick=False)
                    Deletions(store, tree, self._publisher(space), self._clock()).release(guard=guard)
                    folders.note_progress(folder)
                    folders.retry_writes(folder)

    def _scan_paths(self, folder: Folder, paths: list[Path], *, quick: bool) -> ScanResult:
        with self._folders.opened(folder) as (space, tree):
            if space is None or tree is None:
                return ScanResult()
            if scan := self._under_way.get(folder):
                scan.may_be_outdated = True
            self._folders.copy_earlier_rules(folder)
            scope = self._folders.scope(space, tree)
            indexer = self._indexer(space, tree, scope, quick=quick, leaves_large=quick)
            scanner = Scanner(self._store, space, tree, scope, indexer, self._check_cancelled)
            paths = scanner.possibly_changed(paths) if quick else paths
            if self._is_incomplete(folder):  # A ref may need objects that the full scan has not come to.
                paths = [repositories.with_its_objects(folder, path) for path in paths]
            starts = scanner.scan(paths)
            scanner.finish()
            old = scanner.known_problems(starts)
            new = {path: text for path, text in indexer.problems.items() if old.get(path) != text}
            self._note_problems(folder, {**dict.fromkeys(old.keys() - indexer.problems.keys()), **new})
            self._adopt_drives(tree, scanner)
        if indexer.found_changes:
            self._folders.retry_writes(folder)
        self._note_changes(folder, indexer, asks_again=True)
        if scanner.replaced_a_directory:  # A file cannot stand where a directory still has children.
            self.release_deletions(folder)
        found_missing = not scanner.replaced_a_directory and self._defer(folder, indexer.found_missing)
        return ScanResult(found_missing, frozenset(indexer.left_unread))

    def _begin(self, tree: Tree, request: object, phase: Phase) -> _FullScan:
        """Brings the dirty paths, the earlier rules and any late saves up to date for a full scan."""
        store, folder = self._store, tree.folder
        if phase is not Phase.READY:  # Entries that arrived while the folder was not ready were skipped.
            store.entries.dirty_paths.add_below(folder.namespace, folder.path)
        if phase is Phase.RECONCILED and (rules := marker.earlier_rules(folder)):
            store.spaces.earlier_rules.take_in(folder.namespace, rules)
        self._folders.copy_earlier_rules(folder)
        with suppress(OSError):  # The spool may be missing. Whatever needs it next reports that.
            late_saves.recover(store, tree, self._clock())
        return _FullScan(request, phase, store.markers.suspicion(folder), [Listing(folder.path)])

    def _walk(self, space: Space, tree: Tree, scan: _FullScan, work: float) -> tuple[Scanner, Indexer]:
        """Does one step's scanning. The step after the last directory takes the files that were left."""
        scope = self._folders.scope(space, tree)
        leaves_large = work < math.inf and bool(scan.pending)
        indexer = self._indexer(
            space, tree, scope, joining=scan.phase is Phase.RECONCILED, leaves_large=leaves_large
        )
        scanner = Scanner(self._store, space, tree, scope, indexer, self._check_cancelled)
        if scan.old_problems is None:
            scan.old_problems = scanner.known_problems([tree.folder.path])
        scanner.pending, scanner.may_be_outdated = scan.pending, scan.may_be_outdated
        scanner.walk(work)
        scan.unread |= indexer.left_unread
        if scan.unread and (not leaves_large or scanner.needs_whole_scan):
            indexer.read_all()
            unread, scan.unread = scan.unread, set()
            scanner.scan(unread)
        scanner.finish()
        self._note_problems(
            tree.folder,
            {path: text for path, text in indexer.problems.items() if scan.old_problems.pop(path, 0) != text},
        )
        mounts = [path for path in scanner.mount_points if scan.old_problems.pop(path, None)]
        self._note_problems(tree.folder, dict.fromkeys(mounts))
        self._adopt_drives(tree, scanner)
        scan.rules = scope.ignores.digests | scan.rules
        scan.found_missing |= indexer.found_missing
        return scanner, indexer

    def _end(self, space: Space, folder: Folder, scan: _FullScan, *, must_release: bool) -> ScanResult:
        """Makes the folder ready, and acts on what only a whole scan can tell."""
        store = self._store
        with store.index.transaction():
            now = store.problems.below(folder.namespace, Stage.SCAN, folder.path)
            solved = [path for path, text in (scan.old_problems or {}).items() if now.get(path) == text]
            self._note_problems(folder, dict.fromkeys(solved))
            if scan.phase is not Phase.READY:
                store.phases.set(folder, Phase.READY)
                if scan.has_missed_merges:
                    store.entries.dirty_paths.add_below(folder.namespace, folder.path)
            has_new_rules = store.phases.note_rules(folder, fingerprint_of(space, scan.rules))
            if has_new_rules and scan.phase is Phase.READY:
                self._apply_new_rules(space, folder)
            self._folders.retry_writes(folder)
        # When a restore is newly suspected, all deletions are held, so there is nothing to wait for.
        must_release |= scan.suspicion is not None and not scan.suspicion.is_scanned
        if must_release:
            self._release(folder)
        found_missing = not must_release and self._defer(folder, scan.found_missing)
        rollback.note_scanned(store, folder, scan.suspicion, self._clock())
        store.phases.end_scan(folder, scan.request)
        return ScanResult(found_missing)

    def _note_changes(self, folder: Folder, indexer: Indexer, *, asks_again: bool) -> None:
        if indexer.found_changes:
            self._folders.note_progress(folder)
        if indexer.rules_changed and asks_again:
            self._store.phases.ask_for_scan(folder)

    def _note_problems(self, folder: Folder, problems: Mapping[Path, str | None]) -> None:
        with self._store.index.transaction():
            for path, message in problems.items():
                self._store.problems.note(folder.namespace, Stage.SCAN, path, message)

    def _adopt_drives(self, tree: Tree, scanner: Scanner) -> None:
        for path in scanner.mount_points:
            drives.adopt_or_report(self._store, tree, path)

    def _apply_new_rules(self, space: Space, folder: Folder) -> None:
        """Marks the whole folder as dirty, and asks for a scan of each drive in it."""
        self._store.entries.dirty_paths.add_below(folder.namespace, folder.path)
        for other in space.folders:
            if other.outer == folder.id:
                self._store.phases.ask_for_scan(other)

    def _defer(self, folder: Folder, found_missing: bool) -> bool:
        """Tells the scheduler, and returns True, if deletions or rules that have gone are left waiting."""
        if found_missing or self._folders.rule_memory.is_lapsing(folder):
            self.files_missing.emit()
            return True
        return False

    def _indexer(
        self,
        space: Space,
        tree: Tree,
        scope: Scope,
        *,
        leaves_large: bool,
        joining: bool = False,
        quick: bool = False,
    ) -> Indexer:
        store, folder, clock, publisher = self._store, tree.folder, self._clock, self._publisher(space)
        reader = Reader(
            store,
            tree,
            self.read_ahead,
            self.unfinished,
            publisher.capability_for,
            clock,
            quick=quick,
            leaves_large=leaves_large,
        )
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
