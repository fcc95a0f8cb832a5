"""Tells what the ignore rules of a folder would say about another space's folder inside it.

They do not apply there. But whoever shares the outer folder may believe that they do.
"""

from collections.abc import Iterator
from enum import Enum, auto
from functools import cache

from capabilities.paths import Path, is_prefix
from store.state.nesting import NestedPlace
from store.store import Store
from willowd.folders.ignore import Ignores
from willowd.folders.names import is_marker
from willowd.folders.rule_files import RuleFiles
from willowd.folders.rules import RuleVersion
from willowd.folders.tree import Tree

# A rule that covers a file of this name covers all that a directory may ever hold.
_ANY_NAME = b"any name"


class Cover(Enum):
    """How much of an inner folder the outer rules name."""

    NO_RULES = auto()
    NOTHING = auto()
    SOME_FILES = auto()
    ALL = auto()


def cover_of(store: Store, place: NestedPlace) -> Cover:
    """Returns `ALL` if in doubt. It needs no lock."""
    outer = store.spaces.folder(place.outer)
    if outer is None or any(
        is_prefix(kept, place.path) for kept in store.spaces.earlier_rules.kept(outer.namespace)
    ):
        return Cover.ALL
    try:
        with Tree(outer) as tree:
            files = RuleFiles(store, tree)

            @cache
            def versions_in(directory: Path) -> list[RuleVersion]:
                found = files.read(directory)
                return list(filter(None, (*found.on_disk.values(), *found.others)))

            def outer_versions_in(directory: Path) -> list[RuleVersion]:
                return [] if is_prefix(place.path, directory) else versions_in(directory)

            if not any(
                versions_in(place.path[:length]) for length in range(len(outer.path), len(place.path))
            ):
                return Cover.NO_RULES
            # Whether this disk ignores case is not known here, so both readings count.
            readings = [Ignores(outer.path, outer_versions_in, ignores_case=way) for way in (False, True)]
            if any(rules.ignores((*place.path, _ANY_NAME), is_directory=False) for rules in readings):
                return Cover.ALL
            paths = _sent_paths(tree, place.path, Ignores(place.path, versions_in, ignores_case=False))
            is_named = any(rules.ignores(path, is_directory=False) for path in paths for rules in readings)
            return Cover.SOME_FILES if is_named else Cover.NOTHING
    except OSError:
        return Cover.ALL


def _sent_paths(tree: Tree, top: Path, own_rules: Ignores) -> Iterator[Path]:
    """Yields the files on disk that the inner space sends. Its index may not have them yet."""
    pending = [top]
    while pending:
        directory = pending.pop()
        for path in [(*directory, name) for name in tree.children(directory) if not is_marker(name)]:
            file_stat = tree.stat(path)
            if file_stat is None or own_rules.ignores(path, is_directory=file_stat.is_directory):
                continue
            if file_stat.is_directory:
                pending.append(path)
            else:
                yield path
