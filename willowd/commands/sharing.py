"""The parts of `share` that need no network."""

import getpass
import os
import platform
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from capabilities.paths import is_prefix
from protocol.pairing import Introduction
from store.fs import places
from store.state.spaces import MARKER, Space
from willowd.commands import contacts, grants, spaces
from willowd.commands.targets import check_not_left_out, find_place, find_target, left_out, locate
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.text import (
    local_time_text,
    name_text,
    target_text,
)
from willowd.formats.tickets import Ticket
from willowd.merging.catalogue import Catalogue
from willowd.net.pairing import Self
from willowd.platform import shell
from willowd.reports.done import Done
from willowd.reports.sharing import SharedReport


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
        raise _no_directory(str(place))
    if found := locate(device, place):
        space, path = found
        target, is_folder = target_text(space.name, path), any(f.path == path for f in space.folders)
        check_not_left_out(device, space, path)
        if MARKER in path or (not is_folder and left_out(device, space, {path: True})):
            raise UserError(
                f"{target} lies in {space.name} but is not synced; take it out of .willowignore or 'only', "
                "or move it elsewhere and share it there"
            )
        return Done(target)
    name = spaces.free_name(place.name, partial(spaces.is_taken, device))
    spaces.create(device, name, str(place))
    return Done(name, [f"{place} is now synced, under the name {name}"])


def named_directory(device: LocalDevice, typed: str, on_disk: str) -> str:
    """Returns `typed` if it names a directory of a space. `on_disk` is where it would be as a path."""
    if not spaces.is_taken(device, typed.replace(os.sep, "/").partition("/")[0]):
        raise _no_directory(on_disk)
    space, path = find_target(device, typed)
    if folder := space.folder_for(path):
        return str(target_for(device, name_text(folder.locate(path))).result)
    shown = Catalogue(device.store.entries, space.namespace).at(path).winner if path else None
    if path and not (shown and shown.is_directory):
        raise UserError(f"{typed} is no directory of {space.name}; name a directory to share")
    return target_text(space.name, path)


def _no_directory(place: str) -> UserError:
    if os.path.exists(place):
        return UserError(
            f"{place} is a file; name a directory to share. For one synced file, use 'willowd link'"
        )
    return UserError(f"{place} does not exist; name a directory to share")


def give(
    device: LocalDevice, plan: grants.Plan, unshared_before: int, guest: Introduction, *, is_old: bool
) -> tuple[str, SharedReport]:
    """Makes the planned grants for a code's user, and stores it as a contact. Returns the ticket."""
    with device.grant_manager.lock:
        _check_still_shared(device, plan, unshared_before)
        ticket, notes = grants.issue(device, replace(plan, inner=()) if is_old else plan, guest.device)
        name = contacts.keep(device, guest.device, guest.name)
    space = find_place(device, plan.target)[0]
    hints = [f"shared {plan.target} with {name}, to {terms_text(ticket)}"]
    hints += notes if len(ticket.inner) < len(plan.inner) else ()
    hints += (
        f"{name} has an older willowd, so it did not get {inner.target}, which lies inside; "
        "share that by itself"
        for inner in plan.inner
        if is_old
    )
    hints.append(f"to stop sharing it with {name}: {shell.unmarked('revoke', plan.target, '--from', name)}")
    if _is_first_grant(device, space, guest.device):
        hints.append(_first_grant_hint(device, space, name))
    return ticket.text(), SharedReport(space.name, ids.to_text(guest.device), name, hints)


def terms_text(ticket: Ticket) -> str:
    until = f" until {local_time_text(end)}" if (end := ticket.grant.area.end) else ""
    return ("read and write" if ticket.grant.write else "read") + until


def _check_still_shared(device: LocalDevice, plan: grants.Plan, unshared_before: int) -> None:
    """Raises `UserError` if the user has unshared any of what a code gives since the code was made."""
    for target in (plan.target, *(inner.target for inner in plan.inner)):
        space, path = find_place(device, target)
        for namespace, unshared in device.grant_manager.unshared[unshared_before:]:
            if namespace == space.namespace and is_prefix(unshared, path):
                raise UserError(f"the code has ended, because {target} was unshared")


def _is_first_grant(device: LocalDevice, space: Space, receiver: bytes) -> bool:
    me = device.key.public
    given = (c for c in device.grant_manager.known(space.namespace) if c.parent.receiver == me)
    return all(capability.receiver == receiver for capability in given)


def _first_grant_hint(device: LocalDevice, space: Space, name: str) -> str:
    if space.root.user != device.key.public:
        return (
            f"{name} can pass the folder on; only this device, or one that it has it from, can take it back"
        )
    return (
        f"{name} can pass the folder on, and only this device can take it back; in case it is lost, "
        f"see {shell.command('recovery', '--help')}"
    )
