"""Handles the folder of one space that lies inside the folder of another.

A file belongs only to the innermost space. If two indexed it, its edits would be signed anew from one to the
other, and would escape revocation and sealing. So the outer space leaves the inner folder's place out.
"""

import pathlib
from collections.abc import Iterable

from capabilities.paths import Path, is_prefix
from store.fs import places
from store.state.nesting import NestedPlace
from store.state.spaces import Folder, Space
from store.store import Store
from willowd.folders import marker
from willowd.folders.ignore import Ignores
from willowd.folders.rule_files import RuleFiles
from willowd.folders.rules import RuleVersion
from willowd.folders.tree import Tree
from willowd.formats.text import name_bytes
from willowd.platform.shell import command

NOT_WRITTEN = (
    "is not written, because this device keeps another space's folder in that place; "
    f"read it with {command('cat')}, or delete it with {command('rm')}"
)


def record(store: Store, folder: Folder, reserved: Iterable[Path] = ()) -> None:
    """Notes which folders lie inside this one, and which it lies in. Call it before the folder is stored.

    `reserved` names further places in it, for folders that are about to be made.
    """
    for place in reserved:
        store.spaces.nesting.add(folder.id, place, None)
    is_inside_another = False
    for _, other in store.spaces.bound_folders():
        if other.namespace == folder.namespace:
            continue
        if names := names_between(folder.directory, other.directory):
            store.spaces.nesting.add(folder.id, names, other.id)
            marker.note_nested(other)
        elif names := names_between(other.directory, folder.directory):
            store.spaces.nesting.add(other.id, names, folder.id)
            is_inside_another = True
    if is_inside_another:
        marker.note_nested(folder)
    else:
        marker.forget_nested(folder)


def reserve(store: Store, directory: pathlib.Path, namespace: bytes) -> None:
    """Has the other spaces' folders around a directory leave it out, so that this space's can be there."""
    for _, outer in store.spaces.bound_folders():
        if outer.namespace != namespace and (names := names_between(outer.directory, directory)):
            store.spaces.nesting.add(outer.id, names, None)


def names_between(outer: bytes, inner: bytes | pathlib.Path) -> Path | None:
    """Returns the names that lead from one directory down to another, or None if that lies elsewhere."""
    names = places.inside(places.real_path(inner), outer)
    return None if names is None else tuple(map(name_bytes, names))


def keep_out_if_marked(store: Store, folder: Folder, path: Path) -> bool:
    """Leaves a directory out from now on, and returns True, if its marker shows it to be another space's.

    That finds an inner folder which the user has renamed or copied, and one that was moved in.
    """
    found = as_folder(folder, path)
    owner = marked_folder(store, found)
    is_of_another = marker.is_nested(found) or (owner is not None and owner.namespace != folder.namespace)
    if path == folder.path or not is_of_another:
        return False
    outer = store.spaces.folder(folder.outer or folder.id) or folder
    store.spaces.nesting.add(outer.id, path[len(outer.path) :], None)
    return True


def as_folder(outer: Folder, path: Path) -> Folder:
    """Returns a directory of a folder as a folder without an id, so that its marker can be read."""
    return Folder("", outer.namespace, path, outer.locate(path))


def marked_folder(store: Store, found: Folder) -> Folder | None:
    """Returns the folder of this device that a directory's marker names, wherever that is bound."""
    folder_id, _ = marker.owner(found)
    return next((folder for _, folder in store.spaces.bound_folders() if folder.id == folder_id), None)


def inner_of(store: Store, place: NestedPlace) -> tuple[Space, Folder] | None:
    """Returns the space and folder that were bound at a place, unless they have been left."""
    return next((bound for bound in store.spaces.bound_folders() if bound[1].id == place.inner), None)


def occupant_of(store: Store, place: NestedPlace) -> tuple[Space, Folder] | None:
    """Returns the space and folder that are bound at a place now, if any are."""
    inner, outer = inner_of(store, place), store.spaces.folder(place.outer)
    return (
        inner
        if inner and outer and names_between(outer.directory, inner[1].directory) == place.names
        else None
    )


def places_below(space: Space, path: Path) -> list[NestedPlace]:
    return [place for place in space.nested if is_prefix(path, place.path)]


def is_ignored(store: Store, space: Space, place: NestedPlace) -> bool:
    """Returns True if the outer space's ignore rules may cover a place. It needs no lock."""
    outer = store.spaces.folder(place.outer)
    if outer is None or any(
        is_prefix(kept, place.path) for kept in store.spaces.earlier_rules.kept(space.namespace)
    ):
        return True
    try:
        with Tree(outer) as tree:
            files = RuleFiles(store, tree)

            def versions_in(directory: Path) -> list[RuleVersion]:
                found = files.read(directory)
                return list(filter(None, (*found.on_disk.values(), *found.others)))

            return any(
                Ignores(outer.path, versions_in, ignores_case=way).ignores(place.path, is_directory=True)
                for way in (False, True)
            )
    except OSError:
        return True
