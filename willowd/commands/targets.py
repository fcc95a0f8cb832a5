"""From what the user typed to a space and a path that is up to date with the disk."""

from capabilities.paths import Path, is_prefix
from store.spaces import Space
from willowd.device import Device
from willowd.errors import UserError
from willowd.text import split_target


def find_space(device: Device, name: str) -> Space:
    spaces = device.store.spaces.all()
    for space in spaces:
        if space.name == name:
            return space
    if not spaces:
        raise UserError(
            f"there is no space '{name}'; make it with 'willowd create', or join it with a ticket"
        )
    raise UserError(f"there is no space '{name}'; choose one of: {', '.join(space.name for space in spaces)}")


def find_target(device: Device, target: str) -> tuple[Space, Path]:
    name, path = split_target(target)
    return find_space(device, name), path


def refresh(device: Device, space: Space, path: Path) -> None:
    """Takes in edits at and below `path` that no scan has seen yet."""
    for folder in space.folders:
        if is_prefix(path, folder.path):
            device.scan(folder)
        elif folder == space.folder_for(path):
            device.scan(folder, [path])
    device.settle()
