"""The `.willowd` directory, which tells an emptied folder from one that is not there."""

import errno
import os
import shutil
from contextlib import suppress

from store import system
from store.download import PARTIAL
from store.spaces import Folder
from willowd.folders.names import NameRules

_NAME = b"willowd-folder-"
_FORMAT = _NAME + b"1"


def create(folder: Folder, home: bytes) -> None:
    os.makedirs(folder.directory, exist_ok=True)
    for directory in (folder.marker, folder.spool):
        os.makedirs(directory, mode=0o700, exist_ok=True)
    with open(draft := _id_file(folder) + b".new", "wb") as file:
        file.write(b"\0".join((_FORMAT, folder.id.encode(), folder.directory, home)))
    # Or a repository at the folder's root would take one device's marker to the others.
    with open(os.path.join(folder.marker, b".gitignore"), "w") as ignore:
        ignore.write("*\n")
    note_progress(folder, 0)
    system.flush(folder.directory, [draft])
    os.replace(draft, _id_file(folder))
    system.flush(folder.marker, [])


def is_present(folder: Folder) -> bool:
    return _fields(folder)[:2] == [_FORMAT, folder.id.encode()]


def is_newer(folder: Folder) -> bool:
    found = _fields(folder)[0]
    return found.startswith(_NAME) and found != _FORMAT


def home_using(folder: Folder) -> bytes | None:
    """The home that bound this very directory. A copy of a folder names another directory."""
    with suppress(ValueError):
        _, _, directory, home = _fields(folder)
        return home if directory == folder.directory else None
    return None


def note_progress(folder: Folder, seq: int) -> None:
    """How far the index had come when the folder last changed. Only a hint, so it is not flushed."""
    with suppress(OSError):
        descriptor = os.open(_progress_file(folder), system.WRITE_FLAGS, 0o600)
        try:
            system.write_all(descriptor, b"%020d" % seq)
        finally:
            os.close(descriptor)


def progress(folder: Folder) -> int:
    with suppress(OSError, ValueError), open(_progress_file(folder), "rb") as file:
        return int(file.read(20)) if is_present(folder) else 0
    return 0


def probe(folder: Folder) -> NameRules:
    """Finds out how the folder's file system treats names, from empty files in the marker."""
    directory = os.path.join(folder.marker, b"probe")
    os.makedirs(directory, exist_ok=True)
    composed, decomposed = "\u00e9A".encode(), "e\u0301A".encode()

    def exists(name: bytes) -> bool:
        return os.path.lexists(os.path.join(directory, name))

    def can_make(name: bytes) -> bool:
        try:
            open(os.path.join(directory, name), "ab").close()
        except OSError as error:
            if name == composed or error.errno not in (errno.EINVAL, errno.ENOENT, errno.EPERM):
                raise
        return exists(name)

    can_make(composed)
    rules = NameRules(
        ignores_case=exists(composed.lower()),
        ignores_form=exists(decomposed),
        rewrites_form=decomposed in os.listdir(directory),
        windows=system.WINDOWS or not (can_make(b"a:b") and can_make(b"dot.")) or exists(b"dot"),
    )
    shutil.rmtree(directory, ignore_errors=True)  # such names would trouble a backup of the folder
    return rules


def remove(folder: Folder) -> None:
    """Leaves behind whatever in it could be a user's data."""
    if is_present(folder):
        with suppress(OSError):
            os.unlink(_id_file(folder))
            os.unlink(_progress_file(folder))
            for name in os.listdir(folder.spool):
                if name.endswith(PARTIAL):
                    os.unlink(os.path.join(folder.spool, name))
            os.rmdir(folder.spool)
            os.unlink(os.path.join(folder.marker, b".gitignore"))
            os.rmdir(folder.marker)


def _fields(folder: Folder) -> list[bytes]:
    """One empty field if it cannot be read."""
    with suppress(OSError), open(_id_file(folder), "rb") as file:
        return file.read(2**16).split(b"\0")
    return [b""]


def _id_file(folder: Folder) -> bytes:
    return os.path.join(folder.marker, b"id")


def _progress_file(folder: Folder) -> bytes:
    return os.path.join(folder.marker, b"progress")
