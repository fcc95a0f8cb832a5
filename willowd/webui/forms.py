"""The web page's forms, whose fields hold text as the user typed it."""

import os

from msgspec import Struct

from store.fs.places import real_path
from willowd.commands.request import BadRequest
from willowd.commands.sharing import holds_files
from willowd.errors import UserError
from willowd.formats.addresses import require_address
from willowd.formats.text import parse_duration


class ShareForm(Struct, frozen=True):
    """The form that shares `target`, a path in a space, or else `directory`."""

    directory: str
    target: str
    write: bool
    expires: str

    def lifetime(self) -> int | None:
        """Returns the grant's lifetime in microseconds, or None if it does not expire."""
        lifetime = parse_duration(self.expires)
        if self.expires and lifetime is None:
            raise BadRequest("that is no length of time")
        return lifetime

    def absolute_directory(self) -> str:
        """Returns the directory to share, or empty text if the form names a target."""
        return "" if self.target else _absolute(self.directory)


class JoinForm(Struct, frozen=True):
    """The form that takes a code or a ticket, either of which is typed into `code`."""

    code: str
    directory: str
    peer: str

    def empty_directory(self) -> str:
        """Returns the directory to fill. Raises `UserError` if it already holds files."""
        directory = _absolute(self.directory)
        if holds_files(directory):
            raise UserError(
                "that folder holds files, which a two-way share would send; name a new or empty one"
            )
        return directory

    def peers(self) -> list[tuple[str, int]]:
        if not self.peer.strip():
            return []
        address = require_address(self.peer, UserError)
        return [(address.host, address.port)]


def _absolute(typed: str) -> str:
    """Resolves a typed path, without the quotes that file managers put around one that is copied."""
    path = os.path.expanduser(typed.strip().strip("\"'"))
    if not os.path.isabs(path) or "\0" in path:
        raise UserError("give the folder's whole path, as in ~/Photos/trip")
    return str(real_path(path))
