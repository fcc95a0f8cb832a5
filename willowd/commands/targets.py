"""Resolves what the user typed to a space and a path, and brings that path up to date with the disk."""

import os
import pathlib
from collections.abc import Mapping
from contextlib import suppress

from capabilities.errors import Malformed
from capabilities.paths import Path, check_path, is_prefix
from store import fs
from store.fs import places
from store.index.problems import Stage
from store.state.spaces import Folder, Space
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.folders import nesting
from willowd.folders.scope import is_selected
from willowd.formats.text import name_bytes, name_text, split_target, target_text
from willowd.platform import shell

_MAX_HINTS = 10


def find_space(device: LocalDevice, name: str) -> Space:
    spaces = device.store.spaces.all()
    for space in spaces:
        if space.name == name.rstrip("/"):
            return space
    if not spaces:
        raise UserError(
            f"there is no space '{name}'; share a directory with 'willowd share', or join one with a code"
        )
    raise UserError(f"there is no space '{name}'; choose one of: {', '.join(space.name for space in spaces)}")


def target_of_place(device: LocalDevice, typed: str, working_directory: str) -> str:
    """Returns SPACE or SPACE/PATH for a PLACE. Where a word could be a space or on disk, the space wins."""
    first = typed.replace(os.sep, "/").partition("/")[0]
    if "\0" in typed:
        return typed
    if named := next((space for space in device.store.spaces.all() if space.name == first), None):
        return _innermost(device, named, typed)
    on_disk = os.path.join(working_directory, os.path.expanduser(typed))
    if not os.path.isabs(on_disk):
        return typed
    found = _locate_typed(device, on_disk)
    if first in (os.curdir, os.pardir) or os.path.isabs(os.path.expanduser(typed)):
        if found is None:
            raise UserError(
                f"{places.real_path(on_disk)} lies in no synced folder; give a path inside one, or a "
                f"space's name. {shell.command('status')} lists both"
            )
    elif found and not os.path.lexists(start := os.path.join(working_directory, first)):
        # A mistyped space must not pass for a new file in the working directory.
        known = _locate_typed(device, start)
        is_set_aside = known and any(device.store.set_aside.below(known[0].namespace, known[1]))
        found = found if known and (is_set_aside or exists(device, *known)) else None
    return target_text(found[0].name, found[1]) if found else typed


def _innermost(device: LocalDevice, space: Space, target: str) -> str:
    """Returns a target inside the folder of another space as that space names it.

    Where other devices have put files into the outer space at that place, the target stays theirs.
    """
    path = split_target(target)[1] if space.nested else ()
    place = space.nested_at(path)
    occupant = nesting.occupant_of(device.store, place) if place else None
    if place is None or occupant is None or device.store.problems.below(space.namespace, Stage.WAIT, path):
        return target
    return target_text(occupant[0].name, (*occupant[1].path, *path[len(place.path) :]))


def _locate_typed(device: LocalDevice, on_disk: str) -> tuple[Space, Path] | None:
    """Locates an absolute path. A link at its end stands for itself if it is synced, else for its target."""
    directory, name = os.path.split(on_disk)
    if os.path.islink(on_disk) and (above := locate(device, places.real_path(directory))):
        return above[0], (*above[1], os.fsencode(name))
    return locate(device, places.real_path(on_disk))


def find_whole_space(device: LocalDevice, target: str) -> Space:
    """Returns the space for a command that acts on all of it. `target` must be all that is here of it."""
    name, path = split_target(target)
    space = find_space(device, name)
    tops = {(), *(folder.path for folder in space.folders if not folder.is_drive)}
    if path not in tops.union(space.shown_path(grant.area.path) for grant in space.grants):
        raise UserError(f"{target} is only a part of {name}, and this command acts on all of it; give {name}")
    return space


def find_place(device: LocalDevice, target: str) -> tuple[Space, Path]:
    """Returns the space and path that `target` names. On a mirror it must be a whole space."""
    name, path = split_target(target)
    return find_target(device, target) if path else (find_space(device, name), path)


def find_places(device: LocalDevice, target: str | None) -> list[tuple[Space, Path]]:
    """Returns the place that `target` names, or with None the root of every space."""
    if target is None:
        return [(space, ()) for space in device.store.spaces.all()]
    return [find_place(device, target)]


def locate(device: LocalDevice, place: pathlib.Path) -> tuple[Space, Path] | None:
    """Returns the innermost space, and the path, that are kept at a real path on disk, if any."""
    around = [
        (inside, space, folder)
        for space in device.store.spaces.all()
        for folder in space.folders
        if (inside := places.inside(place, folder.directory)) is not None
    ]
    if not around:
        return None
    inside, space, folder = min(around, key=lambda found: len(found[0]))
    return space, _as_synced(device, space, (*folder.path, *map(os.fsencode, inside)))


def check_not_nested(device: LocalDevice, space: Space, path: Path) -> None:
    """Raises `UserError` if the files at a path of this space belong to a space whose folder lies there."""
    place = space.nested_at(path)
    if place and (occupant := nesting.occupant_of(device.store, place)):
        inner, folder = occupant
        meant = target_text(inner.name, (*folder.path, *path[len(place.path) :]))
        raise UserError(
            f"{target_text(space.name, path)} lies in the folder of {inner.name}, which is a space of "
            f"its own; give {meant}, or the path on disk"
        )


def check_not_left_out(device: LocalDevice, space: Space, path: Path) -> None:
    """Raises `UserError` if a path lies in a place that is, or was, the folder of another space."""
    check_not_nested(device, space, path)
    if place := space.nested_at(path):
        target = target_text(space.name, place.path)
        raise UserError(
            f"{target} stays out of {space.name}, because its files were another space's; add them with "
            f"{shell.command('confirm', target, '--about', 'nested')}, or move them elsewhere"
        )


def spaces_inside(device: LocalDevice, space: Space, path: Path) -> list[Space]:
    """Returns the other spaces whose folders lie at or below a path."""
    occupants = (nesting.occupant_of(device.store, place) for place in nesting.places_below(space, path))
    return [inner for inner, _ in filter(None, occupants)]


def about_spaces_inside(device: LocalDevice, space: Space, path: Path) -> list[str]:
    """Returns hints for a command that has acted on one space, though the folders of others lie there."""
    return [
        f"that leaves out {inner.name}, which lies inside but is synced by itself"
        for inner in spaces_inside(device, space, path)
    ]


def _as_synced(device: LocalDevice, space: Space, typed: Path) -> Path:
    """Returns a path as the space spells it, where this disk ignores case or the form of accents."""
    path: Path = ()
    for name in typed:
        folder = space.folder_for(path)
        if folder and not device.store.entries.occupied(space.namespace, [(*path, name)]):
            name = _name_on_disk(device, folder, path, name)
        path = (*path, name)
    return path


def _name_on_disk(device: LocalDevice, folder: Folder, parent: Path, name: bytes) -> bytes:
    """Returns the name of the file that `name` opens, and as it was indexed if the disk rewrites names."""
    directory, typed = name_text(folder.locate(parent)), name_text(name)
    if not os.path.lexists(os.path.join(directory, typed)):
        return name
    listed = places.as_listed(directory, typed)
    alike = places.alike(typed, map(name_text, device.store.files.names_in(folder, parent)))
    return name_bytes(
        next((other for other in alike if places.as_listed(directory, other) == listed), listed)
    )


def find_target(device: LocalDevice, target: str) -> tuple[Space, Path]:
    """Returns the space and path that `target` names. Raises `UserError` on a mirror, which has no files."""
    name, path = split_target(target)
    space = find_space(device, name)
    if space.is_mirror:
        raise UserError(
            f"this device only mirrors {space.name}, and has no key to its files; use a member's device"
        )
    path = _as_synced(device, space, path)
    # What other devices have put into the outer space there can still be read and deleted.
    if space.nested and not device.store.entries.occupied(space.namespace, [path]):
        check_not_nested(device, space, path)
    return space, path


def find_granted(device: LocalDevice, target: str) -> tuple[Space, Path, Path | None]:
    """Returns the space, the path, and the path as capabilities name it, or None if that is unknown."""
    space, path = find_place(device, target)
    check_not_left_out(device, space, path)
    granted = space.keyring.seal_path(path) if space.keyring and path else path
    try:
        check_path(granted or ())
    except Malformed:
        raise UserError("the path is too long once it is sealed; choose one nearer the root") from None
    return space, path, granted


def refresh(device: LocalDevice, space: Space, path: Path) -> None:
    """Takes in edits at and below `path` that no scan has seen yet."""
    for folder in space.folders:
        if is_prefix(path, folder.path):
            device.engine.scan(folder)
        elif folder == space.folder_for(path):
            device.engine.scan(folder, [path])
        device.engine.release_deletions(folder)
        # The first scan asks for another if it finds that ignore rules have lapsed.
        if is_prefix(path, folder.path) and device.store.phases.awaits_scan(folder):
            device.engine.scan(folder)
    device.engine.merge_dirty_paths()


def exists(device: LocalDevice, space: Space, path: Path) -> bool:
    """Returns whether anything is at the path, or ever was according to the index. It needs no scan."""
    folder = space.folder_for(path)
    with suppress(OSError):
        if not path or (folder and fs.status(fs.Name(None, folder.locate(path)))):
            return True
    return bool(device.store.entries.occupied(space.namespace, [path]))


def check_may_write(device: LocalDevice, space: Space, path: Path) -> None:
    if device.publisher(space).capability_for(path) is None:
        target = target_text(space.name, path)
        if space.keyring and not space.keyring.holdings:
            raise UserError(f"this device still waits for its key to {space.name}; sync, then try again")
        raise UserError(
            f"this device has no current grant to write {target}; ask for a ticket made with --write"
        )


def problems_at(device: LocalDevice, space: Space, path: Path) -> list[str]:
    """Returns hints for the first few problems at and below `path`."""
    problems = [
        problem for problem in device.store.problems.of(space.namespace) if is_prefix(path, problem.path)
    ]
    return [f"{target_text(space.name, problem.path)} {problem.message}" for problem in problems[:_MAX_HINTS]]


def left_out(device: LocalDevice, space: Space, paths: Mapping[Path, bool]) -> set[Path]:
    """Returns the paths that are ignored or not selected here. `paths` says whether each is a directory."""
    found = {path for path in paths if not is_selected(space, path)}
    for folder in space.folders:
        with device.engine.opened(folder) as (_, tree):
            if tree is not None:
                scope, here = (
                    device.engine.scope(space, tree),
                    [p for p in paths if space.folder_for(p) == folder],
                )
                found |= {path for path in here if scope.excludes(path, is_directory=paths[path])}
    return found
