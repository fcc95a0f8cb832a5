"""Tells what the ignore rules of a folder would say about another space's folder inside it.

They do not apply there. But whoever shares the outer folder may believe that they do.
"""

from enum import Enum, auto
from functools import cache

from capabilities.paths import Path, is_prefix
from store.state.nesting import NestedPlace
from store.state.spaces import Folder
from store.store import Store
from willowd.folders.ignore import Ignores
from willowd.folders.rule_files import RuleFiles
from willowd.folders.rules import RuleVersion
from willowd.folders.tree import Tree


class Cover(Enum):
    """How much of an inner folder the outer rules name."""

    NO_RULES = auto()
    NOTHING = auto()
    SOME_FILES = auto()
    ALL = auto()


def cover_of(store: Store, place: NestedPlace, inner: Folder) -> Cover:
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
                if is_prefix(place.path, directory):
                    return []
                found = files.read(directory)
                return list(filter(None, (*found.on_disk.values(), *found.others)))

            if not any(
                versions_in(place.path[:length]) for length in range(len(outer.path), len(place.path))
            ):
                return Cover.NO_RULES
            # Whether this disk ignores case is not known here, so both readings count.
            readings = [Ignores(outer.path, versions_in, ignores_case=way) for way in (False, True)]
            if any(rules.ignores(place.path, is_directory=True) for rules in readings):
                return Cover.ALL
            paths = ((*place.path, *path[len(inner.path) :]) for path in store.files.below(inner, inner.path))
            is_named = any(rules.ignores(path, is_directory=False) for path in paths for rules in readings)
            return Cover.SOME_FILES if is_named else Cover.NOTHING
    except OSError:
        return Cover.ALL
