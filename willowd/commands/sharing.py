"""The parts of `share` and `join CODE` that need no network."""

import getpass
import os
import platform
import re
from collections.abc import Callable
from contextlib import suppress

from protocol.pairing import Gift
from store import fs
from store.fs import places
from store.state.spaces import MARKER
from willowd.commands import contacts, spaces
from willowd.commands.binding import check_directory
from willowd.commands.targets import left_out, locate
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.folders.names import NameRules
from willowd.formats import ids
from willowd.formats.text import (
    check_space_name,
    first_free,
    is_space_name,
    name_text,
    target_text,
    time_text,
)
from willowd.formats.tickets import parse_ticket
from willowd.net.pairing import Self
from willowd.platform import shell
from willowd.reports.done import Done
from willowd.reports.sharing import JoinReport


def introduction(device: LocalDevice) -> Self:
    """Returns the key and the name with which this device presents itself in a pairing."""
    name = platform.node().split(".")[0]
    with suppress(OSError, KeyError, ImportError):  # The user may have no name.
        name = f"{getpass.getuser()}@{name}"
    return Self(device.key, contacts.tidy_name(device.settings.name or name), device.random)


def holds_files(directory: str) -> bool:
    return os.path.isdir(directory) and bool(set(os.listdir(os.fsencode(directory))) - {MARKER})


def target_for(device: LocalDevice, directory: str) -> Done:
    """Returns a directory's SPACE/PATH as the result. A directory that is in no space becomes one."""
    place = places.real_path(os.path.expanduser(directory))
    if not place.is_dir():
        problem = "is a file" if place.exists() else "does not exist"
        raise UserError(f"{place} {problem}; name a directory to share")
    if found := locate(device, place):
        space, path = found
        target, is_folder = target_text(space.name, path), any(f.path == path for f in space.folders)
        if MARKER in path or (not is_folder and left_out(device, space, {path: True})):
            raise UserError(
                f"{target} is not synced; take it out of .willowignore or 'only', or share another"
            )
        return Done(target)
    name = _free_name(place.name, lambda name: spaces.is_taken(device, name))
    spaces.create(device, name, str(place))
    return Done(name, [f"made {place} the space {name}; 'willowd leave' undoes that"])


def check_destination(device: LocalDevice, directory: str | None, parent: str, name: str | None) -> None:
    """Raises `UserError` for a bad directory or name, as far as is known before the code is spent."""
    if name is not None:
        check_space_name(name)
    place = places.real_path(directory or os.path.join(parent, device.random(8).hex()))
    # The directory may be a synced folder already, if the code is a further one for the same share.
    if not any(places.inside(place, folder.directory) == () for folder in device.store.spaces.folders()):
        check_directory(device, place)
    nearest = next(path for path in (place, *place.parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise UserError(f"cannot use {nearest}; choose a directory that you can write to")


def accept(
    device: LocalDevice, gift: Gift, directory: str | None, parent: str, name: str | None
) -> JoinReport:
    """Joins with the ticket from a pairing. Without a directory, it makes a new one in `parent`."""
    ticket, contact = parse_ticket(gift.ticket), contacts.keep(device, gift.host.device, gift.host.name)
    known, path = device.store.spaces.get(ticket.grant.namespace), ticket.path(device.key) or ()
    if known is None and name is None:
        name = _free_name(ticket.name, lambda name: spaces.is_taken(device, name))
    if known and known.folder_for(path):
        directory = None  # The folder stays where it is, and the hint says where.
    elif directory is None:
        wish = name_text(path[-1]) if path else ticket.name
        directory = os.path.join(
            parent, _free_name(wish, lambda name: os.path.lexists(os.path.join(parent, name)))
        )
    is_merged = directory is not None and holds_files(directory)
    try:
        spaces.join(device, gift.ticket, directory, name)
    except UserError as error:
        raise UserError(
            f"{error}. The code is used up, so go on with: {shell.unmarked('join', gift.ticket, 'DIR')}"
        ) from None
    space = device.store.spaces.get(ticket.grant.namespace)
    assert space is not None
    folder, rights = space.folder_for(path), "read and write" if ticket.grant.write else "read"
    where = f", in {name_text(folder.locate(path))}" if folder else ""
    until = f" until {time_text(end)}" if (end := ticket.grant.area.end) else ""
    hints = [f"joined {target_text(space.name, path)} from {contact}, to {rights}{until}{where}"]
    if ticket.grant.write and (is_merged or (known and directory is None)):
        hints.append(f"this share goes both ways, so the files that were there already go to {contact}")
    return JoinReport(space.name, ids.to_text(gift.host.device), hints)


def _free_name(wish: str, is_taken: Callable[[str], bool]) -> str:
    """Returns an unused name like `wish` that is safe for a space and a directory, even if a peer chose
    it.
    """
    stem = re.sub(r"[^\w .+-]", "", wish).strip(" .-")[:48].strip()
    is_usable = is_space_name(stem) and not NameRules(windows=fs.HAS_WINDOWS_NAMES).refusal(stem.encode())
    return first_free(stem if is_usable else "shared", is_taken)
