"""Publishes the deletions that scans have found, or holds them if they look like an accident."""

from collections.abc import Callable
from functools import partial

from capabilities.errors import Invalid
from capabilities.paths import Path, is_prefix
from store.index.files import IndexedFile, State
from store.index.problems import Stage
from store.state.spaces import Folder
from store.store import Store
from willowd.folders import rollback
from willowd.folders.repositories import packed_away
from willowd.folders.tree import Tree
from willowd.merging.publisher import Publisher
from willowd.merging.versions import Version

# If more files than this vanish, and they outnumber those that remain, the user must confirm the deletions.
MASS_DELETION = 100
_BATCH = 500


class Deletions:
    """Sends or holds the deletions of one open folder. Hold the engine's lock."""

    def __init__(self, store: Store, tree: Tree, publisher: Publisher, now: int) -> None:
        self._store = store
        self._tree = tree
        self._folder = tree.folder
        self._publisher = publisher
        self._now = now

    def release(self, *, guard: bool) -> None:
        """Publishes the deletions of the missing files, or holds them for the user to confirm.

        They are held if the folder may be a restored backup, or if `guard` is set and there are too many.
        """
        store, folder = self._store, self._folder
        missing = store.files.in_state(folder, State.MISSING)
        suspicion = store.markers.suspicion(folder)
        is_mass_deletion = guard and self._is_mass_deletion(missing)
        holds_all = is_mass_deletion or rollback.holds_all(store, folder, suspicion)

        def must_hold(path: Path) -> bool:
            if holds_all:
                return self._publisher.catalogue.at(path).winner is not None
            if suspicion is None or not suspicion.is_likely:
                return False
            outcome = self._publisher.catalogue.at(path)
            return outcome.winner is not None and rollback.is_newer_than_backup(outcome, suspicion)

        def hold_or_send(old: IndexedFile) -> None:
            if must_hold(old.path):
                store.files.set_state(folder, old.path, State.HELD)
            else:
                self._drop(old, publish=True)

        self._for_each_row(missing, hold_or_send)

    def confirm(self, below: Path, *, undo: bool) -> int:
        """Sends the held deletions at and below a path, or undoes them. Returns how many there were."""
        held = [row for row in held_deletions(self._store, self._folder) if is_prefix(below, row.path)]
        self._for_each_row([row.path for row in held], partial(self._drop, publish=not undo))
        return rollback.count_files(held)

    def _is_mass_deletion(self, missing: list[Path]) -> bool:
        if len(missing) <= MASS_DELETION:
            return False
        store, folder = self._store, self._folder
        file_stats = store.files.file_stats(folder)
        present = [
            file_stat.lasting
            for file_stat, state in file_stats
            if state is State.SYNCED and not file_stat.is_directory
        ]
        # A file that was only renamed has not vanished, and nor has one that git has packed.
        still_here = set(present)
        not_packed = set(missing) - packed_away(store, folder, missing)
        rows = (store.files.get(folder, path) for path in not_packed)
        gone = sum(not row.stat.is_directory and row.stat.lasting not in still_here for row in rows if row)
        return gone > max(MASS_DELETION, len(present))

    def _for_each_row(self, paths: list[Path], act: Callable[[IndexedFile], None]) -> None:
        """Calls `act` on each path's row, children before their directories, in batched transactions."""
        paths.sort(reverse=True)
        for start in range(0, len(paths), _BATCH):
            with self._store.index.transaction():
                rollback.note_change(self._store, self._folder, self._now)
                for path in paths[start : start + _BATCH]:
                    if old := self._store.files.get(self._folder, path):
                        act(old)

    def _drop(self, old: IndexedFile, *, publish: bool) -> None:
        """Removes the row of a file that is gone. Without `publish`, the file is then synced back."""
        store, path = self._store, old.path
        try:
            is_gone = self._tree.find(path) is None
        except OSError:
            is_gone = False
        if not is_gone:  # An editor may have moved it aside for a moment.
            store.files.set_state(self._folder, path, State.SYNCED)
            return
        try:
            if publish and self._publisher.capability_for(path) and self._publisher.catalogue.at(path).winner:
                self._publisher.delete(path, Version.of_record(old.record))
        except Invalid as error:
            store.problems.note(
                self._folder.namespace, Stage.SCAN, path, f"its deletion cannot be sent: {error}"
            )
            store.files.set_state(self._folder, path, State.SYNCED)
            return
        store.files.remove(self._folder, path)
        store.entries.dirty_paths.add(self._folder.namespace, path)
        if old.copy:
            store.copies.forget(old.copy)


def held_deletions(store: Store, folder: Folder) -> list[IndexedFile]:
    """Returns the rows of the files whose deletions wait for the user's answer."""
    rows = (store.files.get(folder, path) for path in store.files.in_state(folder, State.HELD))
    return [row for row in rows if row]


def count_held_deletions(store: Store, folder: Folder) -> int:
    return rollback.count_files(held_deletions(store, folder))
