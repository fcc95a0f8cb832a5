"""The `.willowd` directory, which tells an emptied folder from one that is not there."""

import os
from contextlib import suppress

from store import system
from store.spaces import Folder


def create(folder: Folder) -> None:
    os.makedirs(folder.directory, exist_ok=True)
    for directory in (folder.marker, folder.spool):
        os.makedirs(directory, mode=0o700, exist_ok=True)
    with open(_id_file(folder), "w") as file:
        file.write(folder.id + "\n")
    system.flush(folder.directory, [_id_file(folder), folder.marker])


def is_present(folder: Folder) -> bool:
    try:
        with open(_id_file(folder), "rb") as file:
            return file.read(128).strip() == folder.id.encode()
    except OSError:
        return False


def remove(folder: Folder) -> None:
    """Leaves behind whatever else is in it."""
    if is_present(folder):
        with suppress(OSError):
            os.unlink(_id_file(folder))
            os.rmdir(folder.spool)
            os.rmdir(folder.marker)


def _id_file(folder: Folder) -> bytes:
    return os.path.join(folder.marker, b"id")
