"""One installation: its key and store, and the work that keeps its folders in step. No network."""

import os
import platform
import re
import sqlite3
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Self

from capabilities.keys import Random
from capabilities.paths import Path
from capabilities.timestamps import SECOND, Clock, from_unix_ns
from store.copies import GRACE
from store.phases import Phase
from store.problems import Stage, describe
from store.spaces import Folder, Space
from store.store import Store
from willowd import mirroring, repair, spool
from willowd.errors import FAILURES, IndexDamaged
from willowd.folders import late_saves, rot
from willowd.folders.access import Access
from willowd.folders.deletions import Deletions
from willowd.folders.indexer import Indexer
from willowd.folders.placer import Change, Placer
from willowd.folders.planner import Planner
from willowd.folders.read_ahead import ReadAhead
from willowd.folders.scanner import Scanner
from willowd.folders.scope import RuleMemory, Scope
from willowd.folders.tree import Tree
from willowd.folders.writer import Writer
from willowd.home import Home
from willowd.meta import MAX_LABEL
from willowd.net.addresses import DEFAULT_PORT, Address, parse_address
from willowd.net.interfaces import reachable_at
from willowd.publisher import Author, Publisher
from willowd.reports import GatewayReport
from willowd.settler import Settler
from willowd.steward import Steward

# Paths settled for one flush.
_BATCH = 1000


def system_clock() -> int:
    return from_unix_ns(time.time_ns())


class Device:
    """Every method blocks, and may be called from any thread. Hold the home's lock while it is open."""

    def __init__(self, home: Home, clock: Clock = system_clock, random: Random = os.urandom) -> None:
        home.check_store()
        self.home = home
        self.key = home.key
        self.clock = clock
        self.random = random
        self.settings = home.settings()
        self.store = Store(home.path, home.key, clock, random)
        self.store.quota.limit = self.settings.mirror_quota
        self.read_ahead = ReadAhead(clock)
        self.access = Access(self.store, clock)
        self.listening: Address | None = None
        self.gateway: GatewayReport | None = None
        self.checkpoint: Callable[[], None] = lambda: None  # may raise, to stop long work
        # If set, it is told when files have gone missing, and calls `release_deletions` in its own time.
        self.on_missing: Callable[[], None] | None = None
        label = re.sub(r"[^A-Za-z0-9-]", "", platform.node().split(".")[0])[:MAX_LABEL]
        self._author = Author(home.key, label, clock)
        self.steward = Steward(self.store, home.key, clock, self.publisher)
        self._rule_memory = RuleMemory()
        self._lock = threading.RLock()
        with suppress(sqlite3.DatabaseError):  # a full or damaged index is reported by what needs it
            self.store.doubts.review()
            for space in self.store.spaces.all():
                self.store.forks.begin_watching(space.namespace, clock())
            if any(space.keyring for space in self.store.spaces.all()):  # a new epoch may be due
                self.steward.keep_up()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with suppress(*FAILURES):  # a command that met damage leaves word of it for the next sync
            self.examine_suspects()
        self.store.close()
        if error is not None and self.store.index.damaged:
            raise IndexDamaged from error

    @contextmanager
    def working(self) -> Iterator[None]:
        """One thread at a time scans, writes files, or changes the set of spaces."""
        with self._lock:
            try:
                yield
            except BaseException:
                self.access.distrust()
                raise

    def reload_settings(self) -> None:
        self.settings = self.home.settings()
        self.store.quota.limit = self.settings.mirror_quota
        mirroring.try_again(self.store)

    def read_large(self, folder: Folder, path: Path) -> bool:
        """As `ReadAhead.read`."""
        space = self.store.spaces.get(folder.namespace)
        return self.read_ahead.read(folder, path, self.publisher(space).key_for(path) if space else None)

    def addresses(self) -> list[Address]:
        """Where peers may find this device: where it listens, or did last, or would."""
        if self.listening is None and (last := self.store.acquaintances.own()) and not self.settings.listen:
            return list(filter(None, map(parse_address, last)))
        usual = self.settings.listen or Address(self.settings.interface or "0.0.0.0", DEFAULT_PORT)
        return reachable_at(self.listening or usual)

    def publisher(self, space: Space) -> Publisher:
        return Publisher(self.store, space, self._author)

    def scope(self, space: Space, tree: Tree) -> Scope:
        return Scope(self.store, space, tree, self._rule_memory)

    def work_a_little(self) -> bool:
        """Does the scans that were asked for, and one batch of the rest. Whether there may be more."""
        self.store.apply_news()
        self.steward.keep_up()
        self.examine_suspects()
        for folder in self.store.spaces.folders():
            if self.store.phases.awaits_scan(folder):
                self.scan(folder)
        return self._settle_batch() or any(map(self.store.phases.awaits_scan, self.store.spaces.folders()))

    def examine_suspects(self) -> None:
        store = self.store
        while store.copies.suspects:
            with self.working(), ExitStack() as stack:
                _, suspect = store.copies.suspects.popitem() if store.copies.suspects else (0, None)
                if suspect is None or (copy := store.copies.get(suspect.copy)) is None:
                    continue
                folder = store.spaces.folder(copy.folder or "")
                tree = stack.enter_context(self.opened(folder))[1] if folder else None
                if tree is not None and copy.place is None:  # it may be a save, not damage
                    late_saves.bring_back(store, tree, self.clock())
                rot.confirm(store, suspect, tree)

    def settle(self) -> None:
        while self._settle_batch():
            self.checkpoint()

    def scan(self, folder: Folder, paths: Iterable[Path] | None = None) -> None:
        """Publishes what has changed at and below `paths`, or in the whole folder."""
        with self.working():
            if paths is not None and self.store.phases.of(folder) is Phase.READY:
                self._scan(folder, list(paths))
            else:
                with self.store.phases.full_scan(folder):
                    self._scan(folder, [folder.path])

    def scan_quickly(self, folder: Folder, paths: set[Path]) -> set[Path]:
        """Leaves out the large files that have not been read ahead, and returns them."""
        with self.working():
            if self.store.phases.of(folder) is Phase.READY:
                return self._scan(folder, list(paths), quick=True)
            self.scan(folder)
        return set()

    def release_deletions(self, folder: Folder) -> None:
        """Of files, and of ignore rules."""
        with self.working():
            if self._rule_memory.let_lapse(folder):
                self.store.phases.ask_for_scan(folder)
            if self.store.files.has_missing(folder):
                with self.opened(folder) as (space, tree):
                    if space and tree:
                        Deletions(self.store, tree, self.publisher(space)).release(
                            guard=self.settings.deletion_guard
                        )
                        self._retry_writes(folder)

    @contextmanager
    def opened(self, folder: Folder) -> Iterator[tuple[Space | None, Tree | None]]:
        """No tree if the folder is paused, or has been left."""
        space = self.store.spaces.get(folder.namespace)
        tree = self.access.open(folder) if space and folder in space.folders else None
        with tree or ExitStack():
            yield space, tree

    def place(self, tree: Tree, changes: Sequence[Change]) -> None:
        folder = tree.folder
        try:
            with Writer(tree) as writer:
                placer = Placer(self.store, tree, writer, self.clock)
                placer.apply(changes)
        except OSError as error:
            self.access.pause(folder, f"{os.fsdecode(folder.directory)} cannot be written: {describe(error)}")
            return
        if placer.rules_changed:
            self.store.phases.ask_for_scan(folder)
        if placer.made_room:
            self._retry_writes(folder)
        if placer.stale:
            self.scan(folder, placer.stale)

    def sweep(self) -> None:
        """Drops old history and content that nothing needs, and gives up on content that nobody has."""
        store, now = self.store, self.clock()
        with self.working():
            spool.tidy(store, None, now)
            reachable: set[str | None] = {None}
            for folder in store.spaces.folders():
                with self.opened(folder) as (_, tree), suppress(OSError):  # the next scan reports it
                    if tree is not None:
                        spool.tidy(store, folder, now)
                        if returned := late_saves.bring_back(store, tree, now):
                            self.scan(folder, returned)
                        reachable.add(folder.id)
            self._trim_history()
            with store.index.transaction():
                for copy in store.copies.unwanted(now - GRACE):
                    if copy.folder in reachable:
                        with suppress(OSError):  # tried again at the next sweep
                            store.copies.delete(copy)
            for space in store.spaces.all():
                repair.withdraw_lost(store, space, self.publisher(space))

    def _scan(self, folder: Folder, paths: list[Path], *, quick: bool = False) -> set[Path]:
        store, phase, is_full = self.store, self.store.phases.of(folder), paths == [folder.path]
        with self.opened(folder) as (space, tree):
            if space is None or tree is None:
                return set()
            if phase is Phase.JOINING:
                store.problems.note(folder.namespace, Stage.SCAN, folder.path, None)
                return set()
            if phase is not Phase.READY:  # what arrived meanwhile has been passed over
                store.entries.unsettled.add_below(folder.namespace, folder.path)
            if is_full:
                with suppress(OSError):  # no spool; whatever needs it next reports that
                    late_saves.bring_back(store, tree, self.clock())
            scope = self.scope(space, tree)
            indexer = Indexer(
                store,
                tree,
                scope,
                self.publisher(space),
                self.read_ahead,
                self.clock,
                joining=phase is Phase.RECONCILED,
                quick=quick,
            )
            scanner = Scanner(store, space, tree, scope, indexer, self.checkpoint)
            scanner.scan(paths)
        with store.index.transaction():
            if phase is not Phase.READY:
                store.phases.set(folder, Phase.READY)
            if is_full and store.phases.note_rules(folder, scope.fingerprint) and phase is Phase.READY:
                store.entries.unsettled.add_below(folder.namespace, folder.path)
            if is_full or indexer.found_changes:
                self._retry_writes(folder)
        if indexer.rules_changed and (scope.awaited or not is_full):
            store.phases.ask_for_scan(folder)
        # A file cannot stand where a directory still has children, so their deletions do not wait.
        if self.on_missing is None or scanner.replaced_a_directory:
            self.release_deletions(folder)
        elif indexer.found_missing or self._rule_memory.is_lapsing(folder):
            self.on_missing()
        return indexer.left_unread

    def _retry_writes(self, folder: Folder) -> None:
        with self.store.index.transaction():
            for stage in (Stage.WRITE, Stage.WAIT):
                for path in self.store.problems.below(folder.namespace, stage, folder.path):
                    self.store.entries.unsettled.add(folder.namespace, path)

    def _settle_batch(self) -> bool:
        store = self.store
        with self.working():
            store.landing.land()
            marks = store.entries.unsettled.oldest(_BATCH)
            changed = defaultdict(list)
            for _, namespace, path in marks:
                changed[namespace].append(path)
            for space in filter(None, map(store.spaces.get, changed)):
                self._settle_paths(space, changed[space.namespace], marks[-1][0])
            if marks:
                store.entries.unsettled.drop_up_to(marks[-1][0])
            elif store.history.has_grown:
                self._trim_history()
        return bool(marks)

    def _settle_paths(self, space: Space, paths: list[Path], last_mark: int) -> None:
        store, publisher = self.store, self.publisher(space)
        if space.is_mirror:
            with store.index.transaction():
                mirroring.settle(store, space.namespace, paths)
            return
        with ExitStack() as stack:
            ready = [folder for folder in space.folders if store.phases.of(folder) is Phase.READY]
            trees = [stack.enter_context(tree) for tree in map(self.access.open, ready) if tree]
            planners = {tree.folder: Planner(store, tree, self.scope(space, tree)) for tree in trees}
            with store.index.transaction():
                paths += repair.keep_forks(store, space, publisher, planners)
                lone = store.entries.lone(space.namespace, last_mark)
                Settler(store, space, publisher, planners, self.clock()).plan(paths, lone)
            for planner in planners.values():
                if planner.changes:
                    self.place(planner.tree, planner.changes)

    def _trim_history(self) -> None:
        oldest = self.clock() - self.settings.history_days * 86400 * SECOND
        self.store.history.trim(oldest, self.settings.history_size)
