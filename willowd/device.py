"""One installation: its key and store, and the work that keeps its folders in step. No network."""

import os
import platform
import re
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Self

from capabilities.keys import Random
from capabilities.paths import Path
from capabilities.timestamps import Clock, from_unix_ns
from store.copies import GRACE
from store.files import Phase
from store.problems import Stage, describe
from store.spaces import Folder, Space
from store.store import Store
from willowd import spool
from willowd.folders import marker
from willowd.folders.indexer import Indexer
from willowd.folders.placer import Change, Placer
from willowd.folders.scanner import Scanner
from willowd.folders.tree import Tree
from willowd.folders.writer import Writer
from willowd.home import Home
from willowd.meta import MAX_LABEL
from willowd.publisher import Author, Publisher
from willowd.settler import Settler

# Paths settled for one flush.
_BATCH = 1000


def system_clock() -> int:
    return from_unix_ns(time.time_ns())


class Device:
    """Every method blocks, and may be called from any thread. Hold the home's lock while it is open."""

    def __init__(self, home: Home, clock: Clock = system_clock, random: Random = os.urandom) -> None:
        self.home = home
        self.key = home.key
        self.clock = clock
        self.random = random
        self.store = Store(home.path, random)
        self.checkpoint: Callable[[], None] = lambda: None  # may raise, to stop long work
        self._author = Author(
            home.key, re.sub(r"[^A-Za-z0-9-]", "", platform.node().split(".")[0])[:MAX_LABEL], clock
        )
        self._lock = threading.RLock()
        self._tidied: set[Folder] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.store.close()

    @contextmanager
    def working(self) -> Iterator[None]:
        """One thread at a time scans, writes files, or changes the set of spaces."""
        with self._lock:
            try:
                yield
            except BaseException:
                self._tidied.clear()  # files may have moved without the index hearing of it
                raise

    def publisher(self, space: Space) -> Publisher:
        return Publisher(self.store, space, self._author)

    def work(self) -> None:
        """Does all that is waiting: scans that were asked for, then finished downloads and changed paths."""
        for folder in self.store.spaces.folders():
            if self.store.files.awaits_scan(folder):
                self.scan(folder)
        self.settle()

    def scan(self, folder: Folder, paths: Iterable[Path] | None = None) -> None:
        """Publishes what has changed at and below `paths`, or in the whole folder."""
        with self.working():
            if paths is not None and self.store.files.phase(folder) is Phase.READY:
                self._scan(folder, list(paths))
            else:
                with self.store.files.full_scan(folder):
                    self._scan(folder, [folder.path])

    def settle(self) -> None:
        while self._settle_batch():
            self.checkpoint()

    def sweep(self) -> None:
        """Drops content that nothing needs any more."""
        with self.working():
            present = [folder for folder in self.store.spaces.folders() if marker.is_present(folder)]
            for folder in (None, *present):
                with suppress(OSError):  # the next scan reports it
                    spool.tidy(self.store, folder, self.clock())
            reachable = {None, *(folder.id for folder in present)}
            with self.store.index.transaction():
                for copy in self.store.copies.retired_before(self.clock() - GRACE):
                    if copy.folder in reachable:
                        self.store.copies.delete(copy)

    def _scan(self, folder: Folder, paths: list[Path]) -> None:
        store, space = self.store, self.store.spaces.get(folder.namespace)
        phase = store.files.phase(folder)
        if space is None or folder not in space.folders or (tree := self._open(folder)) is None:
            return
        with tree:
            if phase is Phase.JOINING:
                store.problems.note(folder.namespace, Stage.SCAN, folder.path, None)
                return
            indexer = Indexer(
                store, tree, self.publisher(space), self.clock, joining=phase is Phase.RECONCILED
            )
            Scanner(store, space, tree, indexer, self.checkpoint).scan(paths)
        with store.index.transaction():
            if phase is not Phase.READY:
                store.files.set_phase(folder, Phase.READY)
                store.entries.unsettle_all(folder.namespace, folder.path)
            if indexer.found_changes or paths == [folder.path]:
                for path in store.problems.below(folder.namespace, Stage.WRITE, folder.path):
                    store.entries.unsettle(folder.namespace, path)

    def _open(self, folder: Folder) -> Tree | None:
        """Pauses a folder that is not there, since all its files would look deleted."""
        cause = f"its marker {os.fsdecode(folder.marker)} is missing, or is another folder's"
        if marker.is_present(folder):
            try:
                if folder not in self._tidied:
                    spool.tidy(self.store, folder, self.clock())
                    self._tidied.add(folder)
                return Tree(folder)
            except OSError as error:
                cause = f"{os.fsdecode(folder.directory)} cannot be used: {describe(error)}"
        self._pause(folder, cause)
        return None

    def _pause(self, folder: Folder, cause: str) -> None:
        store = self.store
        message = f"is paused, because {cause}; put the folder back and it resumes by itself"
        self._tidied.discard(folder)
        with store.index.transaction():
            if store.files.phase(folder) is Phase.READY:
                store.files.set_phase(folder, Phase.PAUSED)
            if store.problems.below(folder.namespace, Stage.SCAN, folder.path).get(folder.path) != message:
                store.problems.note(folder.namespace, Stage.SCAN, folder.path, message)

    def _settle_batch(self) -> bool:
        store = self.store
        with self.working():
            store.landing.land()
            changes: dict[Folder, list[Change]] = {}
            with store.index.transaction():
                marks = store.entries.unsettled(_BATCH)
                changed = defaultdict(list)
                for _, namespace, path in marks:
                    changed[namespace].append(path)
                for space in filter(None, map(store.spaces.get, changed)):
                    settler = Settler(store, space, self.clock())
                    settler.plan(changed[space.namespace])
                    changes |= settler.changes
            for folder, batch in changes.items():
                if stale := self._place(folder, batch):
                    self.scan(folder, stale)
            if marks:
                store.entries.settled_up_to(marks[-1][0])
        return bool(marks)

    def _place(self, folder: Folder, changes: list[Change]) -> list[Path]:
        """Returns the paths that turned out to need a scan first."""
        tree = self._open(folder)
        if tree is None:
            return []
        try:
            with tree, Writer(tree) as writer:
                placer = Placer(self.store, tree, writer, self.clock)
                placer.apply(changes)
                return placer.stale
        except OSError as error:
            self._pause(folder, f"{os.fsdecode(folder.directory)} cannot be written: {describe(error)}")
            return []
