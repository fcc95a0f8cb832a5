"""Converts between what the user types and the key of a device or a group."""

import re
from collections.abc import Collection
from contextlib import suppress

from capabilities.keys import KEY_SIZE, is_group
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats import ids
from willowd.tokens.base import Refused, did_of, from_base58, key_of

_HEX_ID = re.compile(r"[0-9a-fA-F]{64}")
_KIND = re.compile(r"\A\s*(ed25519|darc):")
# Anything shorter was meant as a name.
_SHORTEST_BROKEN_ID = 30


def find_party(device: LocalDevice, typed: str, among: Collection[bytes] | None = None) -> bytes:
    """Returns the key for an id, a DID, a member as a rule spells it, or this device's name for a party.

    The name that a group gives itself is not accepted.
    """
    names, kind = device.store.access_store.names(), _KIND.match(typed)
    text = typed[kind.end() if kind else 0 :].strip()
    if typed in names or text in names:
        found = names.get(typed) or names[text]
    elif text.startswith("did:"):
        found = _key_of_did(text)
    elif _HEX_ID.fullmatch(text) and kind:
        found = bytes.fromhex(text)
    elif len(text) < _SHORTEST_BROKEN_ID:
        raise UserError(
            f"'{typed}' is neither an id nor the name of a contact or a group here; "
            "give what 'willowd id' prints on the other device, or import the group"
        )
    else:
        found = ids.parse_id(text)
    if kind and (kind[1] == "darc") != is_group(found):
        raise UserError(
            f"'{typed}' is not {'a group' if kind[1] == 'darc' else 'a device'}; give the id alone"
        )
    return found


def _key_of_did(did: str) -> bytes:
    with suppress(Refused):
        return (
            key_of(did)
            if not did.startswith("did:pkh:solana:")
            else key_of(did_of(from_base58(did.rpartition(":")[2])))
        )
    raise UserError("a DID must be the did:key of an Ed25519 key, or a did:pkh of Solana; give all of it")


def find_group(device: LocalDevice, typed: str) -> bytes:
    """Returns a known group by its id, its name here, or its maker's name for it if it has none here."""
    access_store = device.store.access_store
    groups, names = access_store.groups, access_store.names()
    if typed in names and groups.chain(names[typed]):
        return names[typed]
    key = ids.from_text(ids.tidy(typed))
    if key is not None and len(key) == KEY_SIZE and groups.chain(key):
        return key
    unnamed = [v for v in groups if not v.parents and v.group not in names.values()]
    called = [version.group for version in unnamed if version.body.name == typed]
    if len(called) == 1:
        return called[0]
    if called:
        raise UserError(
            f"several groups call themselves '{typed}'; give one of: {', '.join(map(ids.to_text, called))}"
        )
    known = ", ".join(
        sorted(
            {
                *(name for name, key in names.items() if groups.chain(key)),
                *(version.body.name for version in unnamed),
            }
        )
    )
    choice = f"choose one of: {known}" if known else "make it with 'willowd group create', or import it"
    raise UserError(f"there is no group '{typed}' on this device; {choice}")


def name_of(device: LocalDevice, party: bytes) -> str | None:
    return next((name for name, named in device.store.access_store.names().items() if named == party), None)


def party_text(device: LocalDevice, party: bytes) -> str:
    return name_of(device, party) or ids.to_text(party)
