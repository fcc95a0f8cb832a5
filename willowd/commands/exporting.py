"""Writing old versions into a directory of the user's choice, where nothing is replaced or followed."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress

from capabilities.paths import Path
from store import fs
from store.fs import permissions, sparse
from willowd.errors import UserError
from willowd.folders.names import MAX_DEPTH, NameRules
from willowd.formats.text import path_text, shortened
from willowd.merging.meta import Kind, Meta

_NAMES = NameRules(windows=fs.HAS_WINDOWS_NAMES)


def refusal(path: Path) -> str | None:
    """Returns the reason why a path that a peer has chosen may not be written, or None if it may."""
    if len(path) > MAX_DEPTH:
        return "it lies too deep"
    return next(filter(None, map(_NAMES.refusal, path)), None)


def check_destination(directory: str, files: Sequence[Path]) -> None:
    """Raises `UserError` unless `directory` can take these files. It need not exist yet."""
    if not os.path.isabs(directory) or "\0" in directory:
        raise UserError(f"'{shortened(directory)}' is not the whole path of a directory; give one that is")
    if os.path.lexists(directory) and not os.path.isdir(directory):
        raise UserError(f"{directory} is not a directory; give --to a new or empty one")
    for path in files:
        if not refusal(path) and os.path.lexists(file := os.path.join(directory, path_text(path))):
            raise UserError(f"{file} exists, so nothing was restored; give --to a new or empty directory")


def write(directory: str, path: Path, meta: Meta, pieces: Iterable[bytes]) -> None:
    """Writes one version whole or not at all. Raises `OSError`, also if a name is taken or a link is met."""
    privacy = meta.privacy or 0
    with _parent_of(directory, path) as parent:
        name = parent.child(path[-1])
        if meta.kind is Kind.DIRECTORY:
            with suppress(FileExistsError):
                os.mkdir(name.name, 0o777 & ~privacy, dir_fd=name.directory)
        elif meta.kind is Kind.LINK:
            fs.make_link(name, meta.detail)
        else:
            draft = parent.child(f".restoring-{os.urandom(8).hex()}~".encode())
            mode = (0o777 if meta.executable else 0o666) & ~privacy
            descriptor = os.open(draft.name, fs.WRITE_FLAGS | os.O_EXCL, mode, dir_fd=draft.directory)
            try:
                _fill(descriptor, pieces)
                with suppress(OSError, OverflowError):  # The disk may be unable to hold the time.
                    fs.change_time(draft, meta.mtime)
                fs.rename_new(draft, name)
            except BaseException:
                fs.remove(draft)
                raise


def _fill(descriptor: int, pieces: Iterable[bytes]) -> None:
    """Writes a sparse file, and closes it."""
    try:
        position = size = 0
        for piece in pieces:
            position = sparse.write_runs(descriptor, sparse.runs(size, piece), position)
            size += len(piece)
        os.ftruncate(descriptor, size)
    finally:
        os.close(descriptor)


@contextmanager
def _parent_of(directory: str, path: Path) -> Iterator[fs.Directory]:
    """Opens the directory that is to hold a path, and makes it if need be. It enters no link."""
    # The files may come from a private directory.
    os.makedirs(directory, permissions.mode_for_new_folder(os.fsencode(directory)), exist_ok=True)
    parent = fs.open_directory(os.fsencode(directory))
    for component in path[:-1]:
        with closing(parent):
            name = parent.child(component)
            with suppress(FileExistsError):
                os.mkdir(name.name, dir_fd=name.directory)
            parent = fs.enter(parent, component)
    with closing(parent):
        yield parent
