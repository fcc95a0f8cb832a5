"""Tickets: a grant as one line of text."""

import re
from collections.abc import Iterator
from itertools import accumulate
from typing import Annotated

from msgspec import Meta, Struct

from capabilities import cbor
from capabilities.errors import Invalid, Unauthorised
from capabilities.grants import Grant, verified_grant
from capabilities.key_news import Epoch, KeyNews, KeyNote
from capabilities.keyring import Keyring
from capabilities.keys import SecretKey, is_group
from capabilities.meadowcap import is_sealed
from capabilities.paths import Path, check_path
from willowd.errors import UserError
from willowd.formats import ids

_NAME = "willowd"
# The digit is the version of the format. Only a ticket with inner spaces needs the second.
_PREFIX, _BUNDLE_PREFIX = _NAME + "1", _NAME + "2"
_START = re.compile(f"{_NAME}([0-9])")

# A ticket carries this many spaces whose folders lie inside its own.
MAX_INNER = 100
# This many characters hold the longest ticket together with the mail around it.
MAX_PASTED = 512 * 1024
# In a longer text, this many places are tried where a ticket may begin, and this many where it may end.
_MAX_STARTS, _MAX_ENDS = 8, 10_000


class _Body(cbor.Shape, frozen=True):
    """The encoded form of a ticket."""

    name: str
    read: bytes
    write: bytes | None
    addresses: Annotated[tuple[Annotated[str, Meta(max_length=80)], ...], Meta(max_length=8)]
    keys: tuple[Epoch | KeyNote, ...]


class _Bundle(cbor.Shape, frozen=True):
    """The encoded form of a ticket with inner spaces."""

    outer: _Body
    inner: Annotated[tuple[tuple[tuple[bytes, ...], _Body], ...], Meta(min_length=1, max_length=MAX_INNER)]


_decode: cbor.Decoder[_Body] = cbor.Decoder(_Body)
_decode_bundle: cbor.Decoder[_Bundle] = cbor.Decoder(_Bundle)


class Ticket(Struct, frozen=True):
    """A grant, with what its receiver needs in order to find the granter and decrypt the space."""

    name: str  # This is what the granter calls the space.
    grant: Grant
    addresses: tuple[str, ...] = ()  # The granter may be reached at these addresses.
    keys: tuple[Epoch | KeyNote, ...] = ()
    # These are for the spaces whose folders lie inside this one's, each with the names that lead there.
    inner: tuple[tuple[Path, "Ticket"], ...] = ()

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
        if not self.inner:
            return _PREFIX + ids.to_text(cbor.encode(self._body()))
        bundle = _Bundle(self._body(), tuple((names, ticket._body()) for names, ticket in self.inner))
        return _BUNDLE_PREFIX + ids.to_text(cbor.encode(bundle))

    def _body(self) -> _Body:
        write = self.grant.write.encoded if self.grant.write else None
        return _Body(self.name, self.grant.read.encoded, write, self.addresses, self.keys)


def looks_like_ticket(pasted: str) -> bool:
    """Returns True if the text holds the beginning of a ticket of any version."""
    return bool(re.search(f"{_NAME}[0-9][a-z2-7]{{16}}", ids.tidy(pasted[:MAX_PASTED])))


def is_whole(pasted: str) -> bool:
    """Returns True if the text holds a ticket with a valid checksum, which shows that no part is missing."""
    return any(_found_in(pasted[:MAX_PASTED]))


def parse_ticket(pasted: str) -> Ticket:
    """Parses a ticket, alone or inside other text, and verifies its signatures, or raises `UserError`."""
    if len(pasted) > MAX_PASTED:
        raise UserError("that is far too long for a ticket; give only what 'willowd grant' printed")
    found = set(_found_in(pasted))
    if len(found) > 1:
        raise UserError(f"that text holds {len(found)} tickets; join with one at a time")
    if not found:
        raise UserError(_why_none(pasted))
    [(prefix, data)] = found
    try:
        if prefix == _PREFIX:
            return _verified(_decode(data))
        bundle = _decode_bundle(data)
        for names, _ in bundle.inner:
            check_path(names)
        return _verified(bundle.outer, tuple((names, _verified(body)) for names, body in bundle.inner))
    except Invalid as error:
        raise UserError(f"this ticket is not valid ({error}); ask its sender for a new one") from None


def _found_in(pasted: str) -> Iterator[tuple[str, bytes]]:
    """Yields the prefix and the data of each ticket in a text. A ticket ends where some word ends."""
    words = ids.words_in(pasted)
    text, ends = "".join(words), list(accumulate(map(len, words)))
    starts = [found for found in _START.finditer(text) if found[0] in (_PREFIX, _BUNDLE_PREFIX)]
    for start in starts[:_MAX_STARTS]:
        lengths = [end - start.end() for end in ends if end > start.end()][:_MAX_ENDS]
        if (data := ids.from_beginning(text[start.end() :], lengths)) is not None:
            yield start[0], data


def _why_none(pasted: str) -> str:
    text = ids.tidy(pasted)
    if (start := _START.match(text) or (looks_like_ticket(pasted) and _START.search(text))) and start[
        1
    ] != "0":
        if start[0] in (_PREFIX, _BUNDLE_PREFIX):
            return "this ticket is cut off or mistyped; copy all of it, and put it in quotes"
        return "this ticket was made by a newer willowd; upgrade willowd and join again"
    return (
        f"that is not a ticket, which begins with '{_PREFIX}', nor a code such as 7-maple-otter-cloud; "
        "give what 'willowd share' or 'willowd grant' printed, or a file that exists and holds it"
    )


def _verified(body: _Body, inner: tuple[tuple[Path, Ticket], ...] = ()) -> Ticket:
    grant = verified_grant(body.read, body.write)
    for notice in body.keys:
        notice.verify()
        is_for_another_grant = isinstance(notice, KeyNote) and notice.read != grant.read
        if notice.namespace != grant.namespace or is_for_another_grant:
            raise Unauthorised("its keys are another grant's")
    return Ticket(body.name, grant, body.addresses, body.keys, inner)
