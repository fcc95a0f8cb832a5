"""Walking a folder to find what differs from the index."""

from collections.abc import Callable, Iterable

from capabilities.paths import Path
from store.files import Stamp
from store.problems import Stage, describe
from store.spaces import Space
from store.store import Store
from willowd.folders import marker, names
from willowd.folders.indexer import Indexer
from willowd.folders.tree import Changed, Tree, is_syncable


class Scanner:
    """Good for one scan."""

    def __init__(
        self, store: Store, space: Space, tree: Tree, indexer: Indexer, checkpoint: Callable[[], None]
    ) -> None:
        self._store = store
        self._space = space
        self._tree = tree
        self._folder = tree.folder
        self._indexer = indexer
        self._checkpoint = checkpoint
        self._vanished: list[Path] = []
        self._directories: list[Path] = []

    def scan(self, paths: Iterable[Path]) -> None:
        """Looks at these paths and all that is below them."""
        starts = _outermost(map(self._start_for, paths))
        for start in starts:
            if start == self._folder.path:
                self._directories.append(start)
            else:
                self._visit(start, None, indexed=self._store.files.get(self._folder, start) is not None)
            while self._directories:
                self._list(self._directories.pop())
        self._indexer.flush()
        # After the additions, so that a peer can fill a renamed file from the old one.
        if self._vanished and marker.is_present(self._folder):
            self._tree.let_go()
            self._indexer.note_vanished([path for path in self._vanished if self._is_gone(path)])
        self._record_problems(starts)

    def _start_for(self, path: Path) -> Path:
        """The path itself, or its outermost ancestor that the index has wrong."""
        for length in range(len(self._folder.path) + 1, len(path)):
            known = self._store.files.get(self._folder, path[:length])
            if (
                known is None
                or known.local
                or not known.stamp.is_directory
                or not self._is_directory(known.path)
            ):
                return path[:length]
        return path

    def _list(self, directory: Path) -> None:
        known = self._store.files.stamps_in(self._folder, directory)
        try:
            children = self._tree.children(directory)
        except (FileNotFoundError, NotADirectoryError):
            return  # moved just now; the next scan sees to it
        except OSError as error:
            self._indexer.problems[directory] = f"cannot be listed: {describe(error)}"
            return
        for name in children:
            self._visit((*directory, name), known.get(name), indexed=name in known)
        for name in known.keys() - children:
            self._vanish((*directory, name))

    def _visit(self, path: Path, trusted: Stamp | None, *, indexed: bool) -> None:
        self._checkpoint()
        if names.is_marker(path[-1]):
            return
        if (owner := self._space.folder_for(path)) != self._folder:
            if owner and self._is_there(path):
                self._indexer.problems[path] = (
                    "is not sent from here, because another folder mirrors this path"
                )
            return
        try:
            stamp = self._tree.stamp(path)
            if stamp is None or not is_syncable(stamp):
                if indexed:
                    self._vanish(path)
                return
            if stamp.is_directory:
                self._directories.append(path)
            if stamp != trusted:
                if indexed and not stamp.is_directory:
                    self._vanished += self._store.files.below(self._folder, path)
                self._indexer.examine(path, stamp)
        except Changed:
            pass  # still being written; the next scan sees to it
        except OSError as error:
            self._indexer.problems[path] = f"cannot be read: {describe(error)}"

    def _vanish(self, path: Path) -> None:
        self._vanished += (path, *self._store.files.below(self._folder, path))

    def _is_gone(self, path: Path) -> bool:
        try:
            stamp = self._tree.stamp(path)
        except OSError:
            return False
        return stamp is None or not is_syncable(stamp)

    def _is_there(self, path: Path) -> bool:
        return not self._is_gone(path)

    def _is_directory(self, path: Path) -> bool:
        try:
            stamp = self._tree.stamp(path)
        except OSError:
            return False
        return stamp is not None and stamp.is_directory

    def _record_problems(self, starts: Iterable[Path]) -> None:
        problems, namespace, found = self._store.problems, self._space.namespace, self._indexer.problems
        with self._store.index.transaction():
            before = {
                path: message
                for start in starts
                for path, message in problems.below(namespace, Stage.SCAN, start).items()
                if self._space.folder_for(path) == self._folder
            }
            for path in before.keys() | found.keys():
                if before.get(path) != found.get(path):
                    problems.note(namespace, Stage.SCAN, path, found.get(path))


def _outermost(paths: Iterable[Path]) -> list[Path]:
    kept: list[Path] = []
    for path in sorted(set(paths)):
        if not kept or path[: len(kept[-1])] != kept[-1]:
            kept.append(path)
    return kept
