"""Publishing the deletions that scans have found, unless there are suspiciously many."""

from collections.abc import Callable
from functools import partial

from capabilities.errors import Invalid
from capabilities.paths import Path
from store.files import Indexed, State
from store.problems import Stage
from store.spaces import Folder
from store.store import Store
from willowd.folders.tree import Tree
from willowd.merging.publisher import Publisher
from willowd.merging.versions import Version

# More files than this, if also more than half of the folder's, are held for the user's word.
MASS_DELETION = 100
_BATCH = 500


class Deletions:
    def __init__(self, store: Store, tree: Tree, publisher: Publisher) -> None:
        self._store = store
        self._tree = tree
        self._folder = tree.folder
        self._publisher = publisher

    def release(self, *, guard: bool) -> None:
        missing = self._store.files.in_state(self._folder, State.MISSING)
        if missing and guard and self._is_mass_deletion(len(missing)):
            self._each(missing, lambda old: self._store.files.set_state(self._folder, old.path, State.HELD))
        else:
            self._each(missing, partial(self._drop, publish=True))

    def confirm(self, *, undo: bool) -> int:
        """Returns how many files were held."""
        count = count_held(self._store, self._tree.folder)
        self._each(
            self._store.files.in_state(self._folder, State.HELD), partial(self._drop, publish=not undo)
        )
        return count

    def _is_mass_deletion(self, missing: int) -> bool:
        if missing <= MASS_DELETION:
            return False
        files = [
            (stamp.lasting, state)
            for stamp, state in self._store.files.stamps(self._folder)
            if not stamp.is_directory
        ]
        present = [stamp for stamp, state in files if state is State.SYNCED]
        still_here = set(present)  # a file that was only renamed has not vanished
        gone = sum(state is State.MISSING and stamp not in still_here for stamp, state in files)
        return gone > max(MASS_DELETION, len(present))

    def _each(self, paths: list[Path], act: Callable[[Indexed], None]) -> None:
        paths.sort(reverse=True)
        for start in range(0, len(paths), _BATCH):
            with self._store.index.transaction():
                for path in paths[start : start + _BATCH]:
                    if old := self._store.files.get(self._folder, path):
                        act(old)

    def _drop(self, old: Indexed, *, publish: bool) -> None:
        store, path = self._store, old.path
        try:
            is_gone = self._tree.find(path) is None
        except OSError:
            is_gone = False
        if not is_gone:  # an editor had moved it aside for a moment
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
        store.entries.unsettled.add(self._folder.namespace, path)
        if old.copy:
            store.copies.forget(old.copy)


def count_held(store: Store, folder: Folder) -> int:
    held = (store.files.get(folder, path) for path in store.files.in_state(folder, State.HELD))
    return sum(old is not None and not old.stamp.is_directory for old in held)
