"""Tickets: a grant as one line of text."""

from typing import Annotated

from msgspec import Meta, Struct

from capabilities import cbor
from capabilities.errors import Invalid, Unauthorised
from capabilities.grants import Grant, verified_grant
from capabilities.key_news import Epoch, KeyNews, KeyNote
from capabilities.keyring import Keyring
from capabilities.keys import SecretKey, is_group
from capabilities.meadowcap import is_sealed
from capabilities.paths import Path
from willowd.errors import UserError
from willowd.formats import ids

_NAME = "willowd"
_PREFIX = _NAME + "1"  # The digit is the version of the format.


class _Body(cbor.Shape, frozen=True):
    """The encoded form of a ticket."""

    name: str
    read: bytes
    write: bytes | None
    addresses: Annotated[tuple[Annotated[str, Meta(max_length=80)], ...], Meta(max_length=8)]
    keys: tuple[Epoch | KeyNote, ...]


_decode: cbor.Decoder[_Body] = cbor.Decoder(_Body)


class Ticket(Struct, frozen=True):
    """A grant, with what its receiver needs in order to find the granter and decrypt the space."""

    name: str  # This is what the granter calls the space.
    grant: Grant
    addresses: tuple[str, ...] = ()  # The granter may be reached at these addresses.
    keys: tuple[Epoch | KeyNote, ...] = ()

    @property
    def is_for_a_mirror(self) -> bool:
        """Returns True if the ticket delegates a sealed space to a device without giving it keys.

        A group's ticket has no keys either, but its members receive theirs later as notices.
        """
        read = self.grant.read
        gets_keys = bool(self.keys) or is_group(read.receiver)
        return is_sealed(read.namespace) and bool(read.delegations) and not gets_keys

    def path(self, key: SecretKey) -> Path | None:
        """Returns the granted path in clear, or None if the ticket gives this device no key for it."""
        path = self.grant.area.path
        if not path or not is_sealed(self.grant.namespace):
            return path
        return Keyring(key, [self.grant], KeyNews(self.keys), None).open_path(path)

    def text(self) -> str:
        write = self.grant.write
        body = _Body(
            self.name, self.grant.read.encoded, write.encoded if write else None, self.addresses, self.keys
        )
        return _PREFIX + ids.to_text(cbor.encode(body))


def is_whole(pasted: str) -> bool:
    """Returns True if the text has a valid checksum, which shows that no part of the ticket is missing."""
    return ids.from_text(ids.tidy(pasted).removeprefix(_PREFIX)) is not None


def parse_ticket(pasted: str) -> Ticket:
    """Parses a pasted ticket and verifies its signatures, or raises `UserError`."""
    text = ids.tidy(pasted)
    if not text.startswith(_PREFIX):
        if text.startswith(_NAME) and text[len(_NAME) :][:1].isdigit():
            raise UserError("this ticket was made by a newer willowd; upgrade willowd and join again")
        raise UserError(
            f"that is not a ticket, which begins with '{_PREFIX}'; paste what 'willowd grant' printed"
        )
    data = ids.from_text(text.removeprefix(_PREFIX))
    if data is None:
        raise UserError("this ticket is cut off or mistyped; copy all of it, and put it in quotes")
    try:
        body = _decode(data)
        grant = verified_grant(body.read, body.write)
        for notice in body.keys:
            notice.verify()
            is_for_another_grant = isinstance(notice, KeyNote) and notice.read != grant.read
            if notice.namespace != grant.namespace or is_for_another_grant:
                raise Unauthorised("its keys are another grant's")
        return Ticket(body.name, grant, body.addresses, body.keys)
    except Invalid as error:
        raise UserError(f"this ticket is not valid ({error}); ask the granter for a new one") from None
