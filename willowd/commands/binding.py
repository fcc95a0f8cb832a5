"""Checks the directory that is chosen for a space, and makes it a synced folder."""

import os
import pathlib
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from capabilities.access import Delegated
from capabilities.paths import Path, is_prefix
from store.fs import places
from store.index.phases import Phase
from store.index.problems import describe
from store.state.spaces import MARKER, Folder
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.folders import marker, nesting
from willowd.formats.text import name_text, target_text
from willowd.formats.tickets import Ticket
from willowd.platform import shell


def add_grant(
    device: LocalDevice,
    ticket: Ticket,
    directory: str | None,
    secret: bytes | None = None,
    reserved: Sequence[Path] = (),
) -> None:
    """Stores a grant and binds its path to `directory`: both, or neither.

    A new folder leaves the places in `reserved` to the folders of other spaces.
    """
    store, grant = device.store, ticket.grant
    folder = _new_folder(device, ticket, directory) if directory is not None else None
    space = store.spaces.get(grant.namespace)
    store.copies.forget_outside(
        grant.namespace, {f.id for f in space.folders + space.unnamed} if space else ()
    )
    if folder is not None:
        # A new space may be made of a directory that can only be read. One that is joined must be filled.
        if (
            secret is not None
            and os.path.isdir(folder.directory)
            and not os.access(folder.directory, os.W_OK)
        ):
            folder = store.spaces.as_read_only(folder)
        is_empty = _mark(folder, os.fsencode(device.home.path.resolve()))
        nesting.record(store, folder, reserved)
        # What a joining device already has may be an old copy, so it hears from a peer before it publishes.
        if secret is not None or (is_empty and not reserved):
            store.phases.set(folder, Phase.UNSCANNED)
    store.forks.begin_watching(grant.namespace, device.clock())
    store.news.learn([*(Delegated(c.encoded) for c in grant.capabilities if c.delegations), *ticket.keys])
    store.spaces.add(ticket.name, grant, folder, secret, mirror=ticket.is_for_a_mirror)
    store.access_store.invalidate()
    store.quarantine.review()
    device.grant_manager.maintain()


def _new_folder(device: LocalDevice, ticket: Ticket, directory: str) -> Folder | None:
    """Returns a folder for the ticket's path in `directory`, or None if it is bound there already."""
    place, spaces = places.real_path(directory), device.store.spaces
    grant, space = ticket.grant, spaces.get(ticket.grant.namespace)
    path = space.clear_path(grant.area.path) if space else None
    for waiting in space.unnamed if space else ():
        if is_prefix(waiting.path, grant.area.path):
            if places.inside(place, waiting.directory) == ():
                return None
            raise UserError(
                f"that folder is in {_place(waiting.directory)} already; join again without a directory"
            )
    if space is not None and path is not None and (bound := space.folder_for(path)):
        if () in (places.inside(place, name_text(bound.locate(path))), places.inside(place, bound.directory)):
            return None
        raise UserError(
            f"{target_text(space.name, path)} is kept in {_place(bound.locate(path))} already, and a ticket "
            "moves no folder; join again without a directory"
        )
    check_directory(device, place, grant.namespace)
    return Folder(device.random(16).hex(), grant.namespace, grant.area.path, os.fsencode(place))


def check_directory(
    device: LocalDevice, place: pathlib.Path, namespace: bytes | None, but: Folder | None = None
) -> None:
    """Raises `UserError` unless a folder of this space may be at `place`. The folder `but` does not count.

    It may hold the folders of other spaces. It may lie in one only at a place that is left out of that.
    """
    if places.overlap(place, device.home.path):
        holds = places.inside(places.real_path(device.home.path), place) is not None
        raise UserError(
            f"{place} {'holds' if holds else 'lies in'} willowd's own data directory, {device.home.path}, "
            f"which has this device's secret key; "
            f"choose a directory {'further in' if holds else 'outside it'}"
        )
    around = []
    for space, folder in device.store.spaces.bound_folders():
        if folder == but or not places.overlap(place, folder.directory):
            continue
        names = nesting.names_between(folder.directory, place)
        target = target_text(space.name, folder.path if folder in space.folders else ())
        if names == ():
            raise UserError(f"{place} is the folder of {target} already; choose another directory")
        if names is None and space.namespace == namespace:
            raise UserError(
                f"{place} holds {_place(folder.directory)}, which is the folder of {target}, a part of "
                "the same space; choose another directory"
            )
        if names is not None:
            around.append((names, folder, target))
    if not around:
        return
    names, folder, target = min(around, key=lambda found: len(found[0]))
    left_out = [nested.names for nested in device.store.spaces.nesting.places_in(folder.id, folder.path)]
    if folder.namespace == namespace or names not in left_out:
        raise UserError(
            f"{place} lies in {_place(folder.directory)}, so it is a part of {target} already; choose a "
            f"directory outside that, or share this part with {shell.command('share', str(place))}"
        )


def check_can_mark(device: LocalDevice, place: pathlib.Path) -> None:
    """Raises `UserError` unless a new folder's marker could be made at `place`. It leaves nothing behind."""
    _check_marker(Folder("", b"", (), os.fsencode(place)), os.fsencode(device.home.path.resolve()))
    with _writing_in(place, keep=False):
        os.makedirs(place, exist_ok=True)
        with tempfile.TemporaryFile(dir=place):
            pass


def _mark(folder: Folder, home: bytes) -> bool:
    """Creates the folder's marker, and returns whether the directory holds nothing else."""
    _check_marker(folder, home)
    with _writing_in(_place(folder.directory), keep=True):
        try:
            marker.create(folder, home)
            return os.listdir(folder.directory) == [MARKER]
        except OSError:
            marker.remove(folder)
            raise


def _check_marker(folder: Folder, home: bytes) -> None:
    """Raises `UserError` if the directory has a marker that must not be replaced."""
    directory = _place(folder.directory)
    if marker.is_newer(folder):
        raise UserError(
            f"{directory} is a folder of a newer willowd; upgrade willowd, or choose another directory"
        )
    other = marker.home_using(folder)
    if other is not None and not places.is_same(other, home) and os.path.exists(os.path.join(other, b"key")):
        raise UserError(
            f"{directory} is synced already by the willowd whose data directory is {_place(other)}; "
            "leave the space there, or choose another directory"
        )


@contextmanager
def _writing_in(directory: pathlib.Path, *, keep: bool) -> Iterator[None]:
    """Explains an `OSError` of the block. Directories that it made stay only with `keep`, and on success."""
    created = [path for path in (directory, *directory.parents) if not os.path.lexists(path)]
    try:
        yield
    except OSError as error:
        keep = False
        cause = "it is not a directory" if os.path.isfile(directory) else describe(error)
        raise UserError(
            f"cannot use {directory}: {cause}; choose a directory that you can write to"
        ) from None
    finally:
        for path in () if keep else created:
            with suppress(OSError):
                path.rmdir()


def _place(directory: bytes) -> pathlib.Path:
    return pathlib.Path(name_text(directory))
