"""Handles git repositories, whose files belong together: a ref must never arrive before its objects."""

import re

from capabilities.paths import Path, is_prefix
from store.index.files import State
from store.state.spaces import Folder
from store.store import Store
from willowd.folders.tree import Tree

# Git makes these while it works. On another device a lock would stop git for good.
_TEMPORARY = re.compile(rb".+\.lock|tmp_(obj|pack|idx|rev|objdir)[-_].*|\.tmp-.*|gc\.pid|packed-refs\.new")
_LOOSE_OBJECT = re.compile(rb"objects/[0-9a-f]{2}/[0-9a-f]{38,}")


def repository_of(folder: Folder, path: Path) -> Path | None:
    """Returns the `.git` or `NAME.git` directory that the path lies in, or None."""
    if folder.directory.endswith(b".git"):
        return folder.path
    for length in range(len(folder.path), len(path) - 1):
        if path[length].endswith(b".git"):
            return path[: length + 1]
    return None


def is_object(repository: Path, path: Path) -> bool:
    """Returns True for the files that refs point to, those of submodules and large files included."""
    return b"objects" in path[len(repository) :]


def with_its_objects(folder: Folder, path: Path) -> Path:
    """Returns the whole repository for a file that may refer to its objects, and otherwise the path."""
    repository = repository_of(folder, path)
    return path if repository is None or is_object(repository, path) else repository


def is_temporary(tree: Tree, path: Path) -> bool:
    """Returns True for a lock or temporary file that git has made inside a repository."""
    repository = repository_of(tree.folder, path) if _TEMPORARY.fullmatch(path[-1]) else None
    if repository is None:
        return False
    if repository[-1:] == (b".git",):
        return True
    # A directory called `NAME.git` counts only if it looks like a bare repository.
    return all(tree.stat((*repository, name)) for name in (b"HEAD", b"objects"))


def locks_of(folder: Folder, path: Path) -> list[Path]:
    """Returns the files by which git would show that it is in the middle of changing this one."""
    repository = repository_of(folder, path)
    if repository is None or is_object(repository, path):
        return []
    return [(*path[:-1], path[-1] + b".lock"), (*repository, b"index.lock")]


def packed_away(store: Store, folder: Folder, missing: list[Path]) -> set[Path]:
    """Returns those of the missing files that `git gc` has moved into a pack or into `packed-refs`."""

    def has_content(path: Path) -> bool:
        row = store.files.get(folder, path)
        return row is not None and row.state is State.SYNCED

    has_pack: dict[Path, bool] = {}
    found = set()
    for path in missing:
        if _LOOSE_OBJECT.fullmatch(b"/".join(path[-3:])):
            packs = (*path[:-2], b"pack")
            if packs not in has_pack:
                has_pack[packs] = any(map(has_content, store.files.below(folder, packs)))
            if has_pack[packs]:
                found.add(path)
        elif b"refs" in path and has_content((*path[: path.index(b"refs")], b"packed-refs")):
            found.add(path)
    return found


class IncompleteRepositories:
    """Defers changes to the repositories of a folder that still wait for files.

    It caches which repositories those are, so use it for one batch, under the engine's lock.
    """

    def __init__(self, store: Store, folder: Folder, last_mark: int) -> None:
        """`last_mark` is the sequence number of the last dirty path that this batch covers."""
        self._store = store
        self._folder = folder
        self._last_mark = last_mark
        self._incomplete: dict[Path, bool] = {}

    def defers(self, path: Path, *, is_removal: bool) -> bool:
        """Returns True, and remembers the path, if a change there must wait for its repository's files."""
        repository = repository_of(self._folder, path)
        if repository is None or (is_object(repository, path) and not is_removal):
            return False
        if self._is_incomplete(repository):
            self._store.deferred.add(self._folder.namespace, repository, path)
        return self._is_incomplete(repository)

    def resume(self) -> None:
        """Marks the deferred paths of each repository that is now complete as dirty, to be planned again."""
        store, namespace = self._store, self._folder.namespace
        for repository in store.deferred.groups(namespace):
            if is_prefix(self._folder.path, repository) and not self._is_incomplete(repository):
                store.deferred.resume(namespace, repository)

    def _is_incomplete(self, repository: Path) -> bool:
        if repository not in self._incomplete:
            self._incomplete[repository] = self._store.deferred.has_more_coming(
                self._folder.namespace, repository, self._last_mark
            )
        return self._incomplete[repository]
