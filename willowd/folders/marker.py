"""The `.willowd` directory, which tells an emptied folder from one that is not there."""

import errno
import os
from contextlib import suppress

from store import system
from store.download import PARTIAL
from store.spaces import Folder
from willowd.folders.names import NameRules


def create(folder: Folder, home: bytes) -> None:
    os.makedirs(folder.directory, exist_ok=True)
    for directory in (folder.marker, folder.spool):
        os.makedirs(directory, mode=0o700, exist_ok=True)
    with open(_id_file(folder), "wb") as file:
        file.write(b"\0".join((folder.id.encode(), folder.directory, home)))
    system.flush(folder.directory, [_id_file(folder), folder.marker])


def is_present(folder: Folder) -> bool:
    try:
        with open(_id_file(folder), "rb") as file:
            return file.read(128).partition(b"\0")[0] == folder.id.encode()
    except OSError:
        return False


def home_using(folder: Folder) -> bytes | None:
    """The home that bound this very directory. A copy of a folder names another directory."""
    with suppress(OSError, ValueError), open(_id_file(folder), "rb") as file:
        _, directory, home = file.read(2**16).split(b"\0")
        return home if directory == folder.directory else None
    return None


def probe(folder: Folder) -> NameRules:
    """Finds out how the folder's file system treats names, from two empty files in the marker."""
    composed, decomposed, dotted = "Probe-\u00e9".encode(), "Probe-e\u0301".encode(), b"dot."

    def exists(name: bytes) -> bool:
        return os.path.lexists(os.path.join(folder.marker, name))

    for name in (composed, dotted):
        if not exists(name):
            try:
                open(os.path.join(folder.marker, name), "wb").close()
            except OSError as error:
                if name != dotted or error.errno not in (errno.EINVAL, errno.ENOENT):
                    raise
    return NameRules(
        ignores_case=exists(composed.lower()),
        ignores_form=exists(decomposed),
        rewrites_form=decomposed in os.listdir(folder.marker),
        windows=system.WINDOWS or not exists(dotted) or exists(b"dot"),
    )


def remove(folder: Folder) -> None:
    """Leaves behind whatever in it could be a user's data."""
    if is_present(folder):
        with suppress(OSError):
            for name in os.listdir(folder.marker):
                if name.startswith((b"id", b"Probe-", b"dot")):
                    os.unlink(os.path.join(folder.marker, name))
            for name in os.listdir(folder.spool):
                if name.endswith(PARTIAL):
                    os.unlink(os.path.join(folder.spool, name))
            os.rmdir(folder.spool)
            os.rmdir(folder.marker)


def _id_file(folder: Folder) -> bytes:
    return os.path.join(folder.marker, b"id")
