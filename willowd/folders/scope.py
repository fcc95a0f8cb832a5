"""Which paths of a folder this device syncs: those that are selected, and not ignored."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from capabilities.keys import digest
from capabilities.paths import Path, encode_path, is_prefix
from store.errors import Damaged
from store.spaces import Folder, Space
from store.store import Store
from willowd.folders import databases, repositories
from willowd.folders.ignore import IGNORE_FILE, Ignores
from willowd.folders.tree import Tree
from willowd.merging.catalogue import Catalogue
from willowd.merging.conflict_names import start_of_copies
from willowd.merging.versions import Version

_MAX_IGNORE_FILE = 1024 * 1024


class RuleMemory:
    """Rules that have just gone hold until they are let lapse: an editor empties a file before it saves."""

    def __init__(self) -> None:
        self._rules: dict[tuple[Folder, Path], frozenset[bytes]] = {}
        self._lapsing: set[tuple[Folder, Path]] = set()

    def recall(self, folder: Folder, directory: Path, found: Iterable[bytes]) -> list[bytes]:
        key, current = (folder, directory), frozenset(filter(None, found))
        if rules := current | self._rules.get(key, frozenset()):
            self._rules[key] = rules
        if rules != current:
            self._lapsing.add(key)
        return sorted(rules)

    def is_lapsing(self, folder: Folder) -> bool:
        return any(key[0] == folder for key in self._lapsing)

    def let_lapse(self, folder: Folder) -> bool:
        lapsed = {key for key in self._lapsing if key[0] == folder}
        self._lapsing -= lapsed
        for key in lapsed:
            del self._rules[key]
        return bool(lapsed)


class Scope:
    """What any known version of an ignore file covers is ignored: a wrong guess here is a leak."""

    def __init__(self, store: Store, space: Space, tree: Tree, memory: RuleMemory) -> None:
        self._store = store
        self._space = space
        self._tree = tree
        self._memory = memory
        self._catalogue = Catalogue(store.entries, space.namespace)
        self.awaited: set[Path] = set()  # directories whose ignore file is on its way
        self.ignores = Ignores(tree.folder.path, self._rules_in)

    def excludes(self, path: Path, *, is_directory: bool) -> bool:
        """Raises `OSError` if an ignore file cannot be read: what it covers must not go out."""
        if not is_selected(self._space, path) or self.ignores.ignores(path, is_directory=is_directory):
            return True
        return repositories.is_temporary(self._tree, path) or (not is_directory and self._is_side_file(path))

    def _is_side_file(self, path: Path) -> bool:
        """A peer of the first release sends a database's journal, and it may come before the database."""
        if path == self._tree.folder.path or databases.database_for(path) is None:
            return False
        if databases.is_side_file(self._tree, path):
            return True
        winner = self._catalogue.at(path).winner
        with suppress(Damaged):
            if winner and self._tree.stamp(path) is None and (copy := self._store.copies.get(winner.copy)):
                return databases.begins_like_side_file(
                    path, next(self._store.chunks.read(copy, winner.content))
                )
        return False

    def awaits_rules(self, path: Path) -> bool:
        """Whether an ignore file that may cover the path is still on its way. Ask after `excludes`."""
        return path[-1] != IGNORE_FILE and any(is_prefix(directory, path[:-1]) for directory in self.awaited)

    def hides_something(self, directory: Path) -> bool:
        """Whether ignore files keep back anything here that has never been sent."""
        tree, defaults = self._tree, Ignores(self._tree.folder.path, lambda _: [])
        for path in ((*directory, name) for name in tree.children(directory)):
            stamp, known = tree.stamp(path), self._store.files.get(tree.folder, path)
            if stamp is None or defaults.ignores(path, is_directory=stamp.is_directory):
                continue
            if known is None or known.local or known.stamp != stamp:
                if self.ignores.ignores(path, is_directory=stamp.is_directory):
                    return True
            elif stamp.is_directory and self.hides_something(path):
                return True
        return False

    @property
    def fingerprint(self) -> bytes:
        """After a full scan, of all the rules in force."""
        return digest(self.ignores.fingerprint + b"".join(map(encode_path, self._space.only)))

    def _rules_in(self, directory: Path) -> list[bytes]:
        folder, path = self._tree.folder, (*directory, IGNORE_FILE)
        on_disk = [path, *self._store.files.beginning(folder, directory, start_of_copies(IGNORE_FILE))]
        found = [self._tree.read(file, _MAX_IGNORE_FILE) for file in on_disk]
        return self._memory.recall(folder, directory, [*found, *self._not_written_yet(path)])

    def _not_written_yet(self, path: Path) -> Iterator[bytes]:
        old = self._store.files.get(self._tree.folder, path)
        written = Version.of_record(old.record).identity if old else None
        for version in self._catalogue.at(path).shown:
            if version.identity != written and 0 < version.content.size <= _MAX_IGNORE_FILE:
                try:
                    if (copy := self._store.copies.get(version.copy)) is None:
                        raise Damaged
                    yield b"".join(self._store.chunks.read(copy, version.content))
                except Damaged:
                    self.awaited.add(path[:-1])


def is_rule_file(name: bytes) -> bool:
    return name == IGNORE_FILE or name.startswith(start_of_copies(IGNORE_FILE))


def is_selected(space: Space, path: Path) -> bool:
    """The way to a selected path counts too, with its ignore files, and so do the path's conflict copies."""
    return not space.only or any(
        is_prefix(chosen, path)
        or is_prefix(path, chosen)
        or (is_rule_file(path[-1]) and is_prefix(path[:-1], chosen))
        or (path[:-1] == chosen[:-1] and path[-1].startswith(start_of_copies(chosen[-1])))
        for chosen in space.only
    )
