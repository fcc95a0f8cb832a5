"""The parts of `share` and `join CODE` that need no network."""

import getpass
import os
import platform
from contextlib import suppress
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from capabilities.paths import is_prefix
from protocol.pairing import Gift, Introduction, Terms
from store.fs import places
from store.state.spaces import MARKER, Folder, Space
from willowd.commands import contacts, grants, spaces
from willowd.commands.binding import check_can_mark, check_directory
from willowd.commands.targets import check_not_left_out, find_place, find_target, left_out, locate
from willowd.device import LocalDevice
from willowd.errors import NeedsConsent, UserError
from willowd.formats import ids
from willowd.formats.text import (
    check_space_name,
    local_time_text,
    name_text,
    target_text,
)
from willowd.formats.tickets import Ticket, parse_ticket
from willowd.merging.catalogue import Catalogue
from willowd.net.pairing import Self
from willowd.platform import shell
from willowd.reports.done import Done
from willowd.reports.sharing import JoinReport, SharedReport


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
    hints = [f"shared {plan.target} with {name}, to {_terms_text(ticket)}"]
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


class Destination(Struct):
    """Where one code's folder is to go. Without a `directory`, a new one is made in `parent`."""

    device: LocalDevice
    directory: str | None
    parent: str
    name: str | None
    two_way_ok: bool = False  # The user agrees that the files in `directory` may go to the other side.
    terms: Terms | None = None  # This is what the host has promised, once it has.

    def check(self) -> None:
        """Raises `UserError` for a bad directory or name, as far as is known before the host is found."""
        if self.name is not None:
            check_space_name(self.name)
        # The directory may be a synced folder already, if the code is a further one for the same share.
        if self._bound_here() is None:
            place = places.real_path(self.directory or os.path.join(self.parent, self.device.random(8).hex()))
            if self.directory is None and (found := locate(self.device, places.real_path(self.parent))):
                raise UserError(
                    f"the new folder would lie in {found[0].name}, which is synced already; name a directory "
                    "outside that after the code"
                )
            check_directory(self.device, place, None)
            check_can_mark(self.device, place)

    def check_terms(self, terms: Terms | None) -> None:
        """Raises `UserError` if what a code gives cannot be taken. An older host gives no terms."""
        bound = self._bound_here()
        if terms is not None:
            self.terms = terms
            if self.name is not None:
                spaces.name_for(self.device, terms.namespace, "", self.name)
            if self.directory and (bound is None or bound.namespace != terms.namespace):
                check_directory(self.device, places.real_path(self.directory), terms.namespace)
        if not self.two_way_ok and (warning := self._warning(terms, bound)):
            raise NeedsConsent(warning, "two_way_ok")

    def accept(self, gift: Gift) -> JoinReport:
        """Joins with the ticket from a pairing."""
        device, directory, name = self.device, self.directory, self.name
        ticket, contact = parse_ticket(gift.ticket), contacts.keep(device, gift.host.device, gift.host.name)
        known, path = device.store.spaces.get(ticket.grant.namespace), ticket.path(device.key) or ()
        if known is None and name is None:
            name = spaces.free_name(ticket.name, partial(spaces.is_taken, device))
        if known and known.folder_for(path):
            directory = None  # The folder stays where it is, and the hint says where.
        elif directory is None:
            wish = name_text(path[-1]) if path else ticket.name
            free = spaces.free_name(wish, lambda name: os.path.lexists(os.path.join(self.parent, name)))
            directory = os.path.join(self.parent, free)
        writable = {
            each.grant.namespace for each in (ticket, *(t for _, t in ticket.inner)) if each.grant.write
        }
        sends_files = bool(writable) and (directory is None or holds_files(directory))
        try:
            if self.terms and not writable <= set(self.terms.writable):
                raise UserError("the other device offered a one-way share, and then sent a two-way one")
            space, inner_hints = spaces.take_ticket(
                device, ticket, directory, name, two_way_ok=self.two_way_ok
            )
        except UserError as error:
            raise UserError(
                f"{error}. The code is used up, so go on with: {shell.unmarked('join', gift.ticket, 'DIR')}"
            ) from None
        folder = space.folder_for(path)
        where = f", in {name_text(folder.locate(path))}" if folder else ""
        joined = f"joined {target_text(space.name, path)} from {contact}, to {_terms_text(ticket)}{where}"
        hints = [joined, *inner_hints]
        if sends_files:
            hints.append(f"this share goes both ways, so the files that were there already go to {contact}")
        inner = filter(None, (device.store.spaces.get(each.grant.namespace) for _, each in ticket.inner))
        return JoinReport(
            space.name, ids.to_text(gift.host.device), hints, sends_files, [s.name for s in inner]
        )

    def _warning(self, terms: Terms | None, bound: Folder | None) -> str | None:
        """Returns what the user must know before files that are here already may go to the other side."""
        for known in filter(None, map(self.device.store.spaces.get, terms.writable if terms else ())):
            if spaces.is_only_read(known):
                return f"this code makes {known.name} two-way, so what you have changed in it is sent"
        if bound or not (self.directory and holds_files(self.directory)):
            return None
        if terms is None:
            fate = "If this code is two-way, which an older willowd does not say, all in it is sent"
        elif terms.writable:
            fate = "This code is two-way, so all that is in it goes to the other side"
        else:
            fate = "This code is one-way, so what is in it stays here, unless the share is made two-way later"
        return f"{self.directory} is not empty. {fate}"

    def _bound_here(self) -> Folder | None:
        """Returns the folder that is bound to exactly this directory, if one is."""
        place = places.real_path(self.directory) if self.directory else None
        folders = self.device.store.spaces.folders()
        return next((f for f in folders if place and places.inside(place, f.directory) == ()), None)


def _terms_text(ticket: Ticket) -> str:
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
