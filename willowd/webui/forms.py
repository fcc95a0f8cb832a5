"""The web page's forms, whose fields hold text as the user typed it. Each becomes one request."""

import os
from typing import Any

from msgspec import Struct

from store.fs.places import real_path
from willowd.commands import registry
from willowd.commands.request import BadRequest, Request
from willowd.commands.sharing import holds_files
from willowd.errors import NeedsConsent, UserError
from willowd.formats.addresses import require_address
from willowd.formats.codes import looks_like_code
from willowd.formats.text import first_free, is_space_name, parse_duration
from willowd.formats.tickets import parse_ticket

# No system takes a longer path.
MAX_PATH = 32767


class Form(Struct, frozen=True):
    """The fields of one call."""

    def request(self) -> Request[Any]:
        """Raises `UserError` if what the user typed cannot be used."""
        raise NotImplementedError


class ShareForm(Form, frozen=True):
    """Shares `target`, a path in a space, or else `directory`."""

    directory: str
    target: str
    write: bool
    expires: str
    pass_on_ok: bool
    own_only: bool

    def request(self) -> Request[Any]:
        directory = "" if self.target else _absolute(self.directory)
        lifetime = _lifetime(self.expires)
        return registry.sharing.Share(
            self.write, lifetime, directory, self.target, pass_on_ok=self.pass_on_ok, own_only=self.own_only
        )


class JoinForm(Form, frozen=True):
    """Joins with the code or the ticket in `code`. With `inside`, a new folder is made in `directory`."""

    code: str
    directory: str
    inside: bool
    peer: str
    two_way_ok: bool

    def request(self) -> Request[Any]:
        directory = _absolute(self.directory)
        if not looks_like_code(self.code):
            return self._join_by_ticket(directory)
        addresses = [require_address(self.peer, UserError)] if self.peer.strip() else []
        return registry.sharing.Redeem(
            self.code,
            None if self.inside else directory,
            parent=directory,
            peers=[(address.host, address.port) for address in addresses],
            two_way_ok=self.two_way_ok,
        )

    def _join_by_ticket(self, directory: str) -> Request[Any]:
        ticket, folder = parse_ticket(self.code), directory
        is_two_way = any(each.grant.write for each in (ticket, *(inner for _, inner in ticket.inner)))
        if self.inside:
            wish = ticket.name if is_space_name(ticket.name) and ":" not in ticket.name else "shared"
            name = first_free(wish, lambda name: os.path.lexists(os.path.join(directory, name)))
            folder = os.path.join(directory, name)
        elif is_two_way and holds_files(directory) and not self.two_way_ok:
            raise NeedsConsent(
                f"this share goes both ways, so the files that are in {directory} will be sent to the others",
                "two_way_ok",
            )
        return registry.spaces.Join(self.code, folder, name=None)


class ListDirectoryForm(Form, frozen=True):
    directory: str
    with_files: bool

    def request(self) -> Request[Any]:
        return registry.files.ListDirectory(_absolute(self.directory or "~"), self.with_files)


class MakeDirectoryForm(Form, frozen=True):
    directory: str
    name: str

    def request(self) -> Request[Any]:
        return registry.files.MakeDirectory(_absolute(self.directory), self.name.strip())


class RestoreForm(Form, frozen=True):
    """Restores a version, or the state at a time. With neither, it undoes the last change or deletion."""

    target: str
    version: int | None
    at: str | None
    to: str | None
    refill_ok: bool

    def request(self) -> Request[Any]:
        to = None if self.to is None else _absolute(self.to)
        return registry.history.Restore(self.target, self.version, self.at, to, self.refill_ok)


class LinkForm(Form, frozen=True):
    target: str
    expires: str
    label: str

    def request(self) -> Request[Any]:
        return registry.links.Link(self.target, _lifetime(self.expires), "short", label=self.label.strip())


class RecoveryForm(Form, frozen=True):
    target: str
    directory: str
    name: str
    passphrase: str

    def request(self) -> Request[Any]:
        file = _absolute(os.path.join(_absolute(self.directory), self.name))
        # The command line strips a passphrase too, and each must open the other's files.
        return registry.recovery.Recovery(self.target, file, self.passphrase.strip())


class ListedGrantsForm(Form, frozen=True):
    file: str
    passphrase: str

    def request(self) -> Request[Any]:
        return registry.recovery.ListedGrants(_absolute(self.file), self.passphrase.strip())


class RecoverForm(ListedGrantsForm, frozen=True):
    keep: list[str]
    drop: list[str]

    def request(self) -> Request[Any]:
        file, passphrase = _absolute(self.file), self.passphrase.strip()
        return registry.recovery.Recover(file, passphrase, self.keep, self.drop, keep_all=False)


class RelocateForm(Form, frozen=True):
    directory: str
    force: bool

    def request(self) -> Request[Any]:
        return registry.spaces.Relocate(_absolute(self.directory), self.force)


FORMS: dict[str, type[Form]] = {
    "share": ShareForm,
    "join": JoinForm,
    "list directory": ListDirectoryForm,
    "make directory": MakeDirectoryForm,
    "restore": RestoreForm,
    "link": LinkForm,
    "recovery": RecoveryForm,
    "listed grants": ListedGrantsForm,
    "recover": RecoverForm,
    "relocate": RelocateForm,
}


def _lifetime(typed: str) -> int | None:
    """Returns a length of time in microseconds, or None for empty text."""
    lifetime = parse_duration(typed)
    if typed and lifetime is None:
        raise BadRequest("that is no length of time")
    return lifetime


def _absolute(typed: str) -> str:
    """Resolves a typed path, without the quotes that file managers put around one that is copied."""
    path = typed.strip()
    if path[:1] in ('"', "'") and path.endswith(path[0]):
        path = path[1:-1]
    elif os.path.isabs(typed) and os.path.lexists(typed):  # A name from the picker may end in a space.
        path = typed
    if "\0" in path or len(path) > MAX_PATH or not os.path.isabs(path := os.path.expanduser(path)):
        raise UserError("give the whole path, as in ~/Photos/trip, or use the Choose button")
    return str(real_path(path))
