"""The command `only`, which selects the paths that this device keeps."""

import os

from capabilities.paths import Path
from store.fs.places import real_path
from store.state.spaces import Space
from willowd.commands import waiting
from willowd.commands.targets import exists, find_space, find_whole_space, locate, refresh
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.folders.scope import is_selected
from willowd.formats.text import split_target, target_text
from willowd.merging.meta import Kind
from willowd.platform import shell
from willowd.reports.done import Done


def only(device: LocalDevice, target: str, paths: list[str]) -> Done:
    with device.engine.lock():
        space = find_whole_space(device, target)
        chosen = sorted({_chosen_path(device, space, path) for path in paths})
        refresh(device, space, ())
        # A mistyped path would otherwise clear the whole folder.
        if device.store.entries.has_any(space.namespace):
            for path in chosen:
                if not exists(device, space, path):
                    raise UserError(
                        f"there is nothing at {target_text(space.name, path)}; give paths from the space's "
                        f"root, as {shell.command('ls', space.name)} prints them"
                    )
        device.store.handovers.clear(space.namespace)
        device.store.spaces.select(space.namespace, [] if () in chosen else chosen)
        device.store.entries.dirty_paths.add_below(space.namespace, ())
        space = find_space(device, space.name)
        refresh(device, space, ())
    if not space.only:
        return Done(hints=[f"this device keeps all of {space.name}"])
    hints = [f"this device keeps only {', '.join(target_text(space.name, path) for path in space.only)}"]
    hints.append("each other file goes to the history here once another device has shown that it holds it")
    if text := waiting.for_a_holder(device, space):
        hints.append(f"{space.name} {text}")
    if _keeps_own_files(device, space):
        hints.append(
            "other files that were made here stay, since other devices count on them; "
            "delete one by hand only when you know that another device keeps it"
        )
    return Done(hints=hints)


def _chosen_path(device: LocalDevice, space: Space, typed: str) -> Path:
    """Reads a path from the space's root, or a whole path on disk that lies in the space's folder."""
    found = locate(device, real_path(typed)) if os.path.isabs(typed) and "\0" not in typed else None
    return found[1] if found and found[0] == space else split_target(f"{space.name}/{typed}")[1]


def _keeps_own_files(device: LocalDevice, space: Space) -> bool:
    """Returns whether a folder still has a file that is left out, and that this device wrote."""
    publisher = device.publisher(space)
    paths = (path for folder in space.folders for path in device.store.files.below(folder, folder.path))
    winners = (publisher.catalogue.at(path).winner for path in paths if not is_selected(space, path))
    return any(
        winner.kind is not Kind.DIRECTORY and any(map(publisher.wrote, winner.sources))
        for winner in filter(None, winners)
    )
