"""Makes a folder anew after the user has deleted it whole, so that its files come back from the peers.

A folder that was moved or unmounted looks the same, so this happens only with the user's consent.
"""

import os

from msgspec.structs import replace

from capabilities.paths import Path
from store.index.phases import Phase
from store.index.problems import Stage
from store.state.spaces import MARKER, Folder, Space
from willowd.device import LocalDevice
from willowd.errors import NeedsConsent, UserError
from willowd.folders import marker, nesting
from willowd.formats.text import name_text
from willowd.platform.shell import command


def is_deleted(folder: Folder) -> bool:
    """Returns True if a folder that the user chose is missing, or is empty and lacks its marker."""
    if folder.is_drive or folder.is_read_only:
        return False
    try:
        names = os.listdir(folder.directory)
        # A refill that was interrupted leaves only a marker, which is not yet this folder's.
        return not names or (
            names == [MARKER] and not marker.is_present(folder) and not marker.is_newer(folder)
        )
    except OSError as error:
        return isinstance(error, FileNotFoundError) and not os.path.islink(folder.directory)


def check(device: LocalDevice, space: Space, folder: Folder, *, is_agreed: bool) -> None:
    """Raises `UserError` if the folder is surely not deleted or could not be filled, or without consent."""
    store, directory = device.store, name_text(folder.directory)
    around = [
        f for _, f in store.spaces.bound_folders() if nesting.names_between(f.directory, folder.directory)
    ]
    if absent := next((outer for outer in around if not marker.is_present(outer)), None):
        first = command("restore", name_text(absent.directory))
        raise UserError(f"the folder around it is missing too; start with {first}")
    if moved := _found_elsewhere(device, folder):
        raise UserError(f"{directory} has moved to {moved}; follow it with {command('relocate', moved)}")
    has_drives = any(other.outer == folder.id for other in space.folders)
    if has_drives or not (around or os.path.isdir(os.path.dirname(folder.directory))):
        raise UserError(
            f"{directory} seems to need a disk that is not there; connect it, or leave {space.name}"
        )
    if not _has_met_a_holder(device, space):
        raise UserError(
            f"{directory} is not there, and no other device has had it; if it has moved, run "
            f"{command('relocate', 'DIR')}, and otherwise look in the trash or a backup"
        )
    if not is_agreed:
        raise NeedsConsent(
            f"{directory} is missing or empty. If it was moved or its disk is not connected, stop here "
            "and put it back. If it was deleted, it can be fetched again from the other devices, without its "
            "history and without changes that it had not sent",
            "refill_ok",
        )


def refill(device: LocalDevice, folder: Folder) -> list[Path]:
    """Binds a new, empty folder in the place of the deleted one, and returns the paths that it held.

    The new one has another id, so the old one is not taken for it if it turns up. Hold the engine's lock.
    """
    store, new = device.store, replace(folder, id=device.random(16).hex())
    paths = store.files.below(folder, folder.path)
    marker.create(new, store.directory)  # If this fails, the old folder is still the folder.
    store.spaces.change_id(folder, new.id)
    with store.index.transaction():
        for table in (store.files, store.markers, store.phases):
            table.forget_folder(folder)
        store.copies.forget_outside(folder.namespace, {other.id for other in store.spaces.folders()})
        store.problems.note(folder.namespace, Stage.SCAN, folder.path, None)
        store.phases.set(new, Phase.UNSCANNED)
    nesting.record(store, new)
    device.engine.scan(new)
    device.engine.merge_dirty_paths()
    return paths


def _found_elsewhere(device: LocalDevice, folder: Folder) -> str | None:
    """Returns where a scan of another folder has met this one's marker, if one has."""
    for _, outer in device.store.spaces.bound_folders():
        for place in device.store.spaces.nesting.places_in(outer.id, outer.path):
            if nesting.marked_folder(device.store, found := nesting.as_folder(outer, place.path)) == folder:
                return name_text(found.directory)
    return None


def _has_met_a_holder(device: LocalDevice, space: Space) -> bool:
    groups, seen = device.store.access_store.groups, device.store.address_book.last_seen()
    reads = device.store.reads(space)
    holders = {key for read in reads for key in (*read.keys, *groups.members(read.receiver))}
    return any(seen.get(key) is not None for key in holders)
