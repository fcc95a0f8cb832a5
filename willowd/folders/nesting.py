"""Handles the folder of one space that lies inside the folder of another.

A file belongs only to the innermost space. If two indexed it, its edits would be signed anew from one to the
other, and would escape revocation and sealing. So the outer space leaves the inner folder's place out.
"""

import os
import pathlib
from collections.abc import Iterable
from contextlib import suppress

from capabilities.paths import Path, is_prefix
from store.fs import places
from store.state.nesting import NestedPlace
from store.state.spaces import MARKER, Folder, Space
from store.store import Store
from willowd.folders import marker
from willowd.folders.tree import Tree
from willowd.formats.text import name_bytes
from willowd.platform.shell import command

NOT_WRITTEN = (
    "is not written, because this device keeps another space's folder in that place; "
    f"read it with {command('cat')}, or delete it with {command('rm')}"
)
STAYS = (
    "has been deleted or replaced, but stays on this device, because the folder of another space lies in it"
)


def record(store: Store, folder: Folder, reserved: Iterable[Path] = ()) -> None:
    """Notes which folders lie inside this one, and which it lies in. Call it before the folder is stored.

    `reserved` names further places in it, for folders that are about to be made.
    """
    for place in reserved:
        store.spaces.nesting.reserve(folder.id, place)
    is_inside_another = False
    for _, other in store.spaces.bound_folders():
        if other.namespace == folder.namespace:
            continue
        if names := names_between(folder.directory, other.directory):
            store.spaces.nesting.bind(folder.id, names, other.id)
            marker.note_nested(other)
        elif names := names_between(other.directory, folder.directory):
            store.spaces.nesting.bind(other.id, names, folder.id)
            is_inside_another = True
    marker.forget_nested(folder)
    if is_inside_another:
        marker.note_nested(folder)


def reserve(store: Store, directory: pathlib.Path, namespace: bytes) -> None:
    """Has the other spaces' folders around a directory leave it out, so that this space's can be there."""
    for _, outer in store.spaces.bound_folders():
        if outer.namespace != namespace and (names := names_between(outer.directory, directory)):
            store.spaces.nesting.reserve(outer.id, names)


def release_former_places(store: Store, folder: Folder) -> None:
    """Gives the outer folders back the places from which a folder has moved away, if nothing is there now."""
    for space in store.spaces.all():
        for place in (place for place in space.nested if place.inner == folder.id):
            outer = store.spaces.folder(place.outer)
            if outer and marker.is_present(outer) and not os.path.lexists(outer.locate(place.path)):
                store.spaces.nesting.remove(place)
                store.entries.dirty_paths.add_below(space.namespace, place.path)


def names_between(outer: bytes, inner: bytes | pathlib.Path) -> Path | None:
    """Returns the names that lead from one directory down to another, or None if that lies elsewhere."""
    names = places.inside(places.real_path(inner), outer)
    return None if names is None else tuple(map(name_bytes, names))


def keep_out_if_marked(store: Store, folder: Folder, path: Path) -> bool:
    """Leaves a directory out from now on, and returns True, if its marker shows it to be another space's.

    That finds an inner folder which the user has renamed, one that was moved in, and a copy of either. A copy
    whose marker comes after some of its files have been sent is synced like any other directory.
    """
    found = as_folder(folder, path)
    folder_id, home = marker.owner(found)
    owner = store.spaces.folder(folder_id) or marked_folder(store, found)
    is_of_another = owner.namespace != folder.namespace if owner else places.is_same(home, store.directory)
    if path == folder.path or not (is_of_another or marker.is_nested(found)):
        return False
    is_partly_sent = any(os.path.lexists(folder.locate(sent)) for sent in store.files.below(folder, path))
    if is_partly_sent and not (marker.is_kept_out(found) or has_moved_here(store, found)):
        return False
    outer = store.spaces.folder(folder.outer or folder.id) or folder
    store.spaces.nesting.reserve(outer.id, path[len(outer.path) :])
    return True


def is_inner_folder(store: Store, tree: Tree, directory: Path) -> bool:
    """Does what `keep_out_if_marked` does, for a directory that no scan has just listed."""
    with suppress(OSError):  # Whatever uses the directory next reports the error.
        return tree.stat((*directory, MARKER)) is not None and keep_out_if_marked(
            store, tree.folder, directory
        )
    return False


def has_moved_here(store: Store, found: Folder) -> bool:
    """Returns True if the directory is a folder of this device that is missing from where it was."""
    folder = marked_folder(store, found)
    return folder is not None and not marker.is_present(folder)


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
    if (outer := store.spaces.folder(place.outer)) is None:
        return None
    directory = outer.locate(place.path)
    others = (bound for bound in store.spaces.bound_folders() if bound[1] != outer)
    return next((bound for bound in others if places.is_same(bound[1].directory, directory)), None)


def lies_in_vacant_place(store: Store, space: Space, place: NestedPlace) -> bool:
    """Returns True if a directory above the place is left out, and is no space's folder."""
    above = (other for other in space.nested if other != place and is_prefix(other.path, place.path))
    return any(occupant_of(store, other) is None for other in above)


def places_below(space: Space, path: Path) -> list[NestedPlace]:
    return [place for place in space.nested if is_prefix(path, place.path)]
