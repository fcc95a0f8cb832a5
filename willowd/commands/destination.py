"""Checks where the folder of a share code is to go, and puts it there."""

import os
from functools import partial

from msgspec import Struct

from protocol.pairing import Gift, Terms
from store.fs import places
from store.state.spaces import Folder
from willowd.commands import contacts, spaces
from willowd.commands.binding import check_can_mark, check_directory
from willowd.commands.sharing import holds_files, terms_text
from willowd.commands.targets import locate
from willowd.device import LocalDevice
from willowd.errors import NeedsConsent, UserError
from willowd.formats import ids
from willowd.formats.text import (
    check_space_name,
    name_text,
    target_text,
)
from willowd.formats.tickets import parse_ticket
from willowd.platform import shell
from willowd.reports.sharing import JoinReport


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
        joined = f"joined {target_text(space.name, path)} from {contact}, to {terms_text(ticket)}{where}"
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
