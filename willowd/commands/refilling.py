"""Makes a folder anew after the user has deleted it whole, so that its files come back from the peers."""

import os

from capabilities.paths import Path
from store.index.phases import Phase
from store.index.problems import Stage
from store.state.spaces import Folder
from willowd.device import LocalDevice
from willowd.folders import marker, nesting


def is_deleted(folder: Folder) -> bool:
    """Returns True if a folder that the user chose is missing, or is empty and has no marker."""
    if folder.is_drive or folder.is_read_only:
        return False
    try:
        return not os.listdir(folder.directory)
    except OSError as error:
        return isinstance(error, FileNotFoundError) and not os.path.islink(folder.directory)


def refill(device: LocalDevice, folder: Folder) -> list[Path]:
    """Forgets what the folder held without deleting it, and returns those paths. Hold the engine's lock."""
    store = device.store
    paths = store.files.below(folder, folder.path)
    # The index goes first. With a marker in place, its rows would stand for deleted files.
    with store.index.transaction():
        store.files.forget_folder(folder)
        store.copies.forget_outside(folder.namespace, {f.id for f in store.spaces.folders() if f != folder})
        store.markers.forget_folder(folder)
        store.problems.note(folder.namespace, Stage.SCAN, folder.path, None)
        store.phases.set(folder, Phase.UNSCANNED)
    marker.create(folder, store.directory)
    nesting.record(store, folder)
    device.engine.scan(folder)
    device.engine.merge_dirty_paths()
    return paths
