"""The marker: a folder's `.willowd` directory, which tells an emptied folder from one that is not there."""

import os
from contextlib import suppress

from store import fs
from store.blobs.download import PARTIAL
from store.fs import permissions, places
from store.state.spaces import Folder

_NAME = b"willowd-folder-"
_FORMAT = _NAME + b"1"
# These files lie beside the id and the spool.
_PROGRESS, _CHANGES, _MEDIUM, _GITIGNORE = b"progress", b"changes", b"medium", b".gitignore"
_EARLIER_RULES = b"earlier-rules"
# This file says that the folder lies inside another space's. It stays when the folder is left.
_NESTED = b"nested"
# This one says that the user has chosen to keep the directory out of the outer space.
_KEPT_OUT = b"kept-out"
_DIGITS = 20
_MAX_PADDING = 4001


def create(folder: Folder, home: bytes) -> None:
    """Makes the folder's marker and spool. `home` is the directory of the home that binds the folder."""
    if not folder.is_read_only:
        os.makedirs(folder.directory, permissions.mode_for_new_folder(folder.directory), exist_ok=True)
    for directory in (folder.marker, folder.spool):
        fs.make_private_directory(directory)
    draft = _id_file(folder) + b".new"
    with open(draft, "wb") as file:
        file.write(b"\0".join((_FORMAT, folder.id.encode(), folder.directory, home)))
    # Without this file, a git repository at the folder's root would carry one device's marker to the others.
    with open(_file(folder, _GITIGNORE), "wb") as ignore:
        ignore.write(b"*\n")
    note_progress(folder, 0)
    written = [draft]
    if folder.is_read_only:
        written.append(_file(folder, _MEDIUM))
        with open(written[-1], "wb") as file:
            file.write(_medium(folder))
    fs.flush(os.path.dirname(folder.marker), written)
    fs.replace(draft, _id_file(folder))
    fs.flush(folder.marker, [])


def is_present(folder: Folder) -> bool:
    """Returns True if the folder's own marker is there.

    A read-only folder's marker is in the home, and counts only while the same medium is mounted.
    """
    if _fields(folder)[:2] != [_FORMAT, folder.id.encode()]:
        return False
    with suppress(OSError):
        return not folder.is_read_only or _read(_file(folder, _MEDIUM)) == _medium(folder)
    return False


def is_denied(folder: Folder) -> bool:
    """Returns True if the marker cannot be read for lack of permission, as when macOS guards the folder."""
    try:
        _read(_id_file(folder))
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


def may_be_renewed(folder: Folder) -> bool:
    """Returns True if the directory is there, and a new marker would replace no other folder's."""
    if is_denied(folder):
        return False
    return os.path.isdir(folder.directory) and (folder.is_read_only or not os.path.lexists(_id_file(folder)))


def identity_of(directory: bytes) -> bytes:
    """Returns the file system's id and the inode, which tell a directory from a later one of its name."""
    return b"%d %d" % (fs.file_system_id(directory), os.stat(directory).st_ino)


def owner(folder: Folder) -> tuple[str, bytes]:
    """Returns the folder id and the home directory that the marker names. Both are empty if it names none."""
    with suppress(ValueError):
        _, folder_id, _, home = _fields(folder)
        return folder_id.decode(), home
    return "", b""


def is_newer(folder: Folder) -> bool:
    """Returns True if the marker has a format that only a later release of willowd writes."""
    found = _fields(folder)[0]
    return found.startswith(_NAME) and found != _FORMAT


def home_using(folder: Folder) -> bytes | None:
    """Returns the home that has bound this very directory, or None.

    The marker in a copy of a folder names another directory, and so does not count.
    """
    with suppress(ValueError):
        _, _, directory, home = _fields(folder)
        return home if places.is_same(directory, folder.directory) else None
    return None


def note_progress(folder: Folder, seq: int) -> None:
    """Notes how far the index had come when the folder last changed. It is a hint, and is not flushed."""
    _write_number(_file(folder, _PROGRESS), seq)


def progress(folder: Folder) -> int:
    """Returns the number that `note_progress` stored, or 0 if it or the marker is missing."""
    return _read_number(_file(folder, _PROGRESS)) if is_present(folder) else 0


def note_changes(folder: Folder, count: int) -> bool:
    """Stores the folder's change count in the marker, and returns False if it could not be written."""
    # The size varies, because rsync does not restore a file whose size and second are as in the backup.
    return _write_number(_file(folder, _CHANGES), count, padding=1 + count % _MAX_PADDING)


def changes(folder: Folder) -> int:
    """Returns the change count in the marker, or 0 if it cannot be read."""
    return _read_number(_file(folder, _CHANGES))


def note_earlier_rules(folder: Folder, data: bytes) -> None:
    """Keeps a copy of the ignore rules that peers replaced, for a home that has forgotten them."""
    file = _file(folder, _EARLIER_RULES)
    if data == earlier_rules(folder):
        return
    with suppress(OSError):
        draft = file + b".new"
        with open(draft, "wb") as stream:
            stream.write(data)
        fs.flush(folder.marker, [draft])
        fs.replace(draft, file)


def earlier_rules(folder: Folder) -> bytes:
    with suppress(OSError):
        return b"".join(fs.blocks_of(fs.Name(None, _file(folder, _EARLIER_RULES))))
    return b""


def note_nested(folder: Folder) -> None:
    """Marks the directory as one that the outer folder must leave out, wherever it is moved."""
    with suppress(OSError):  # Without the mark, it is still left out where it is now.
        with open(_file(folder, _NESTED), "wb"):
            pass
        fs.flush(folder.marker, [_file(folder, _NESTED)])


def is_nested(folder: Folder) -> bool:
    return os.path.lexists(_file(folder, _NESTED))


def note_kept_out(folder: Folder) -> None:
    """Stores the user's answer in the directory, so that a new one of its name is asked about again."""
    fs.make_private_directory(folder.marker)
    note_nested(folder)
    with open(_file(folder, _KEPT_OUT), "wb"):
        pass


def is_kept_out(folder: Folder) -> bool:
    return os.path.lexists(_file(folder, _KEPT_OUT))


def forget_nested(folder: Folder) -> None:
    for name in (_NESTED, _KEPT_OUT):
        with suppress(FileNotFoundError, NotADirectoryError):
            os.unlink(_file(folder, name))


def disown(folder: Folder) -> None:
    """Makes the marker in a copy of a folder, or in one that was left, stand for no folder."""
    forget_nested(folder)
    with suppress(FileNotFoundError, NotADirectoryError):
        os.unlink(_id_file(folder))
    with suppress(OSError):
        if os.listdir(folder.marker) == [_GITIGNORE]:
            os.unlink(_file(folder, _GITIGNORE))
        os.rmdir(folder.marker)


def remove(folder: Folder) -> None:
    """Removes the folder's own marker, but leaves behind anything in it that could be a user's data."""
    if _fields(folder)[:2] == [_FORMAT, folder.id.encode()]:
        for name in (_PROGRESS, _CHANGES, _MEDIUM):
            with suppress(OSError):
                os.unlink(_file(folder, name))
        with suppress(OSError):
            os.unlink(_id_file(folder))
            for name in os.listdir(folder.spool):
                if name.endswith(PARTIAL):
                    os.unlink(os.path.join(folder.spool, name))
            os.rmdir(folder.spool)
            if not is_nested(folder):
                os.unlink(_file(folder, _GITIGNORE))
                os.rmdir(folder.marker)


def _medium(folder: Folder) -> bytes:
    """Returns bytes that identify the medium on which a read-only folder lies.

    Discs and FAT volumes take their id from the drive, so there the root's time must tell them apart.
    """
    is_id_weak = fs.file_system_id(folder.directory) < 2**32
    time = os.stat(folder.directory).st_mtime_ns if is_id_weak else 0
    return b"%s %d" % (identity_of(folder.directory), time)


def _fields(folder: Folder) -> list[bytes]:
    """Returns the id file's format, folder id, directory and home, or one empty field if it is unreadable."""
    with suppress(OSError):
        return _read(_id_file(folder)).split(b"\0")
    return [b""]


def _read(file: bytes) -> bytes:
    return fs.read_at(fs.Name(None, file), 0, 2**16)


def _read_number(file: bytes) -> int:
    with suppress(OSError, ValueError):
        return int(_read(file)[:_DIGITS])
    return 0


def _write_number(file: bytes, number: int, padding: int = 0) -> bool:
    with suppress(OSError):
        descriptor = fs.open_to_write(file, 0o600)
        try:
            fs.write_all(descriptor, b"%0*d" % (_DIGITS, number))
            if padding:
                os.ftruncate(descriptor, _DIGITS + padding)
        finally:
            os.close(descriptor)
        return True
    return False


def _id_file(folder: Folder) -> bytes:
    return _file(folder, b"id")


def _file(folder: Folder, name: bytes) -> bytes:
    return os.path.join(folder.marker, name)
