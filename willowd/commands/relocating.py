"""The command `relocate`, which follows a folder that the user has moved."""

import os
import pathlib
from collections.abc import Iterator
from contextlib import suppress

from msgspec.structs import replace

from capabilities.paths import Path
from store.index.files import State
from store.index.phases import Phase
from store.state.spaces import Folder, Space
from willowd.commands.binding import check_directory
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.folders import marker, nesting
from willowd.folders.probe import probe
from willowd.folders.tree import Changed, InUse, Tree
from willowd.formats.text import count_text, path_text
from willowd.merging.versions import Version
from willowd.reports.done import Done

_NAMES_SHOWN = 3


def relocate(device: LocalDevice, directory: str, force: bool = False) -> Done:
    with device.engine.lock():
        store, place = device.store, os.fsencode(directory)
        found = [
            (space, old)
            for space, old in store.spaces.bound_folders()
            if marker.is_present(replace(old, directory=place))
        ]
        if not found:
            raise UserError(
                f"{directory} is no folder of this device; move one there whole, with its .willowd"
            )
        [(space, old)] = found
        moved = replace(old, directory=place)
        if marker.is_present(old) and not os.path.samefile(old.directory, place):
            raise UserError(
                f"the folder is still in {os.fsdecode(old.directory)} too; move that one away first"
            )
        # This is right even if a check below refuses, since the folder does lie there.
        nesting.reserve(store, pathlib.Path(directory), old.namespace)
        check_directory(device, pathlib.Path(directory), old.namespace, but=old)
        if marker.progress(moved) > store.entries.last_seq():  # The home is older than the folder.
            store.phases.set(moved, Phase.JOINING)
        elif not force and (changed := list(_differences(device, moved))):
            raise UserError(
                f"{count_text(len(changed), 'file')} changed or gone in {directory}, such as "
                f"{', '.join(map(path_text, changed[:_NAMES_SHOWN]))}; if that is your doing, add --force. "
                "If this is an old or partial copy, leave the space and join it there"
            )
        marker.create(moved, os.fsencode(device.home.path.resolve()))
        nesting.record(store, moved)
        store.spaces.relocate(moved)
        nesting.release_former_places(store, moved)
        hints = [
            f"the folder of {space.name} is now {directory}",
            *_follow_inner(device, space, moved, force),
        ]
    return Done(hints=hints)


def _follow_inner(device: LocalDevice, space: Space, moved: Folder, force: bool) -> Iterator[str]:
    """Relocates the folders of other spaces that have moved along inside this one, and yields hints."""
    for place in space.nested:
        inner, directory = nesting.inner_of(device.store, place), moved.locate(place.path)
        if place.outer != moved.id or inner is None or marker.is_present(inner[1]):
            continue
        if marker.is_present(replace(inner[1], directory=directory)):
            try:
                yield from relocate(device, os.fsdecode(directory), force).hints
            except UserError as error:
                yield f"the folder of {inner[0].name} has not followed: {error}"


def _differences(device: LocalDevice, folder: Folder) -> Iterator[Path]:
    """Yields the synced paths that differ in the folder, and would go out as edits or deletions."""
    files = device.store.files
    with Tree(folder, probe(folder)) as tree:
        for old in filter(None, (files.get(folder, path) for path in files.below(folder, folder.path))):
            if not tree.can_hold(old):
                continue
            if old.state is not State.SYNCED or (file_stat := tree.find(old.path)) == old.stat:
                continue
            with suppress(Changed, InUse):
                if (
                    file_stat
                    and tree.look(old.path, file_stat).version.identity
                    == Version.of_record(old.record).identity
                ):
                    continue
            yield old.path
