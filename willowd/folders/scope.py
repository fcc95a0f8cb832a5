"""Which paths of a folder this device syncs: those that are selected, and not ignored."""

from capabilities.keys import digest
from capabilities.paths import Path, encode_path, is_prefix
from store.spaces import Space
from willowd.conflict_names import start_of_copies
from willowd.folders.ignore import IGNORE_FILE, Ignores
from willowd.folders.tree import Tree

_MAX_IGNORE_FILE = 1024 * 1024


class Scope:
    def __init__(self, space: Space, tree: Tree) -> None:
        self._space = space
        self.ignores = Ignores(tree.folder.path, lambda at: tree.read((*at, IGNORE_FILE), _MAX_IGNORE_FILE))

    def excludes(self, path: Path, *, is_directory: bool) -> bool:
        """Raises `OSError` if an ignore file cannot be read: what it covers must not go out."""
        return not is_selected(self._space, path) or self.ignores.ignores(path, is_directory=is_directory)

    @property
    def fingerprint(self) -> bytes:
        """After a full scan, of all the rules in force."""
        return digest(self.ignores.fingerprint + b"".join(map(encode_path, self._space.only)))


def is_selected(space: Space, path: Path) -> bool:
    """The way to a selected path counts too, with its ignore files, and so do the path's conflict copies."""
    return not space.only or any(
        is_prefix(chosen, path)
        or is_prefix(path, chosen)
        or (path[-1] == IGNORE_FILE and is_prefix(path[:-1], chosen))
        or (path[:-1] == chosen[:-1] and path[-1].startswith(start_of_copies(chosen[-1])))
        for chosen in space.only
    )
