"""Finding the permissions for a file that is new at its path, but not on this device.

A file that was moved, brought back or set beside another in a conflict is no more readable than before.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice

from capabilities.paths import Path
from store import permissions
from store.copies import Copy
from store.files import Stamp
from store.permissions import Permissions, privacy_of
from store.spaces import Folder
from store.store import Store
from store.system import Name
from willowd.folders.tree import Tree
from willowd.merging.conflict_names import original_of
from willowd.merging.versions import Version

# Of the files with equal content, so many are looked at for one that also has the same time.
_MAX_CANDIDATES = 16


def inherited(store: Store, tree: Tree, new_files: Mapping[Path, Version]) -> dict[Path, Permissions]:
    """Returns permissions for those of the new files that have a predecessor. Call it before any moves."""
    folder = tree.folder
    familiar = store.copies.familiar(folder.namespace, {path: new.content for path, new in new_files.items()})
    equals: dict[object, list[Copy]] = {}
    found = {}
    for path, new in new_files.items():
        sources: list[tuple[Path, bytes]] = []
        if path in familiar:
            if new.content not in equals:
                equal = store.copies.with_content(folder.namespace, new.content) if new.content.size else ()
                equals[new.content] = list(islice(equal, _MAX_CANDIDATES))
            moved = (
                c for c in equals[new.content] if Version.of_record(c.record).meta.mtime == new.meta.mtime
            )
            earlier = reversed(store.copies.of_path(folder.namespace, path))
            sources += _where(store, tree, (*moved, *earlier))
        if original := original_of(path[-1]):
            sources.append((beside := (*path[:-1], original[0]), folder.locate(beside)))
        for source, file in sources:
            with suppress(OSError):
                if Stamp.of(os.lstat(file)).is_file:
                    hidden = 0 if source[:-1] == path[:-1] else withheld_above(store, folder, source)
                    found[path] = permissions.of_file(Name(None, file)).without(hidden)
                    break
    return found


def _where(store: Store, tree: Tree, copies: Iterable[Copy]) -> Iterator[tuple[Path, bytes]]:
    """Yields the path and the file of each copy that is in this folder, or once was."""
    for copy in copies:
        if not copy.pristine and copy.folder == tree.folder.id:
            yield copy.place or copy.path, store.copies.location(copy)


def withheld_above(store: Store, folder: Folder, path: Path) -> int:
    """Returns the bits of the classes that the directories above a path keep out on this device alone."""
    withheld = 0
    for length in range(len(folder.path) + 1, len(path)):
        if row := store.files.get(folder, path[:length]):
            shared = Version.of_record(row.record).meta.privacy
            withheld |= privacy_of(row.stamp.mode) & ~(shared or 0)
    return withheld
