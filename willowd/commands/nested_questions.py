"""The question about a directory that a space leaves out, because its files were another space's."""

import os
from collections.abc import Iterator

from capabilities.paths import Path
from store.state.nesting import NestedPlace
from store.state.spaces import Folder, Space
from willowd.commands import registry
from willowd.commands.problems import Problem, action
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.folders import marker, nesting
from willowd.formats.text import name_text, target_text
from willowd.platform import shell


def ask_about_nested(device: LocalDevice, space: Space) -> Iterator[Problem]:
    for place, found in _vacant(device, space):
        if marker.is_kept_out(found) or not os.path.lexists(found.directory):
            continue
        target = target_text(space.name, place.path)
        if nesting.has_moved_here(device.store, found):
            directory = name_text(found.directory)
            yield Problem(
                "is the folder of another space, which has been moved here; "
                f"follow it with {shell.command('relocate', directory)}",
                place.path,
                [action("Follow the folder", registry.spaces.Relocate(directory))],
            )
            continue
        include = shell.command("confirm", target, "--about", "nested")
        yield Problem(
            f"is not synced, because its files were another space's; share them with all who have "
            f"{space.name} by {include}, or add --undo to keep them out",
            place.path,
            [
                action(f"Add them to {space.name}", registry.spaces.Confirm(target, False, about="nested")),
                action("Keep them out", registry.spaces.Confirm(target, True, about="nested")),
            ],
            is_notice=True,
        )


def answer_about_nested(device: LocalDevice, space: Space, path: Path, undo: bool) -> list[str]:
    """Answers for the directory at exactly `path`, so that no general yes shares another space's files."""
    target, table = target_text(space.name, path), device.store.spaces.nesting
    for place, found in _vacant(device, space):
        if place.path != path:
            continue
        if undo:
            if _is_directory(found):
                marker.note_kept_out(found)
            return [f"{target} stays out of {space.name}"]
        if nesting.has_moved_here(device.store, found):
            relocate = shell.command("relocate", name_text(found.directory))
            raise UserError(
                f"{target} is still another space's folder; run {relocate}, and then leave that space"
            )
        if _is_directory(found):
            marker.disown(found)
        table.remove(place)
        device.store.entries.dirty_paths.add_below(space.namespace, path)
        return [f"{target} is now a part of {space.name}"]
    return []


def _vacant(device: LocalDevice, space: Space) -> Iterator[tuple[NestedPlace, Folder]]:
    """Yields each place that is left out though no folder is bound there, with its directory as a folder."""
    for place in space.nested:
        outer = device.store.spaces.folder(place.outer)
        if (
            outer
            and not nesting.occupant_of(device.store, place)
            and space.nested_at(place.path[:-1]) is None
        ):
            yield place, nesting.as_folder(outer, place.path)


def _is_directory(found: Folder) -> bool:
    return os.path.isdir(found.directory) and not os.path.islink(found.directory)
