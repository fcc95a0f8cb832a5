"""Finds the versions of a directory's ignore file, on disk and among the records."""

import stat
from collections.abc import Callable
from contextlib import suppress

from msgspec import Struct

from capabilities.paths import Path
from store.errors import Damaged
from store.index.phases import Phase
from store.store import Store
from willowd.folders.rules import MAX_FILE_SIZE, TOO_LARGE, RuleVersion, Unreadable
from willowd.folders.tree import Tree
from willowd.merging.catalogue import Catalogue
from willowd.merging.conflict_names import start_of_copies
from willowd.merging.meta import Kind
from willowd.merging.rule_names import IGNORE_FILE, is_rule_file
from willowd.merging.versions import Version

# Every version is matched against every path, and a writer can make any number of conflict copies.
MAX_VERSIONS = 16

_COPIES = start_of_copies(IGNORE_FILE)
_NOT_A_FILE = Unreadable("is a link or a special file, and is never followed; put a plain file in its place")
_TOO_MANY = Unreadable(f"has more than the limit of {MAX_VERSIONS} versions in conflict; resolve them")


class RuleVersions(Struct, frozen=True):
    """The known versions of the ignore file in one directory."""

    on_disk: dict[bytes, RuleVersion]  # This has the file and its conflict copies, by name.
    others: list[RuleVersion]  # These apply as well, though the folder does not show them yet.
    is_awaited: bool  # A further version is on its way.


class RuleSource(Struct, frozen=True):
    """A function that reads a directory's ignore files, and the root at and below which they apply."""

    root: Path
    read: Callable[[Path], RuleVersions]


class RuleFiles:
    """Reads the ignore files of one folder, for as long as its tree is open. It needs the engine's lock."""

    def __init__(self, store: Store, tree: Tree) -> None:
        self._store = store
        self._tree = tree
        self._catalogue = Catalogue(store.entries, tree.folder.namespace)
        self._is_indexed = store.phases.of(tree.folder) is Phase.READY

    def read(self, directory: Path) -> RuleVersions:
        names = [IGNORE_FILE, *self._copies_in(directory)]
        on_disk: dict[bytes, RuleVersion] = dict.fromkeys(names[MAX_VERSIONS:], _TOO_MANY)
        for name in names[:MAX_VERSIONS]:
            if (content := self._from_disk((*directory, name))) is not None:
                on_disk[name] = content
        unwritten = self._unwritten((*directory, IGNORE_FILE))
        others: list[RuleVersion] = [_TOO_MANY] if len(unwritten) > MAX_VERSIONS else []
        is_awaited = False
        for version in unwritten[:MAX_VERSIONS]:
            try:
                others.append(self.content(version))
            except Damaged:
                is_awaited = True
        return RuleVersions(on_disk, others, is_awaited)

    def content(self, version: Version) -> RuleVersion:
        """Returns a version's bytes or an `Unreadable`. Raises `Damaged` if they are not on this device."""
        if version.kind is Kind.LINK:
            return _NOT_A_FILE
        if version.content.size > MAX_FILE_SIZE:
            return TOO_LARGE
        if version.content.size == 0:
            return b""
        if (copy := self._store.copies.get(version.copy)) is None:
            raise Damaged("its content has gone from this device")
        return b"".join(self._store.chunks.read(copy, version.content))

    def _copies_in(self, directory: Path) -> list[bytes]:
        """Returns the names of the conflict copies of a directory's ignore file.

        The index is used where possible, so that a single save does not list every directory above it.
        """
        names = []
        if self._is_indexed:
            names = [path[-1] for path in self._store.files.beginning(self._tree.folder, directory, _COPIES)]
        else:
            with suppress(FileNotFoundError, NotADirectoryError):
                names = self._tree.children(directory)
        return [name for name in names if name != IGNORE_FILE and is_rule_file(name)]

    def _from_disk(self, path: Path) -> RuleVersion | None:
        file_stat = self._tree.stat(path)
        if file_stat is None or file_stat.is_directory:
            return None
        if not stat.S_ISREG(file_stat.mode):
            return _NOT_A_FILE
        return TOO_LARGE if file_stat.size > MAX_FILE_SIZE else self._tree.read(path, MAX_FILE_SIZE + 1)

    def _unwritten(self, path: Path) -> list[Version]:
        """Returns the versions that the space shows for a path, except the one that is indexed."""
        if not (shown := self._catalogue.at(path).shown):
            return []
        old = self._store.files.get(self._tree.folder, path)
        written = Version.of_record(old.record).identity if old else None
        return [version for version in shown if version.identity != written]
