"""Converts between what the user types and the key of a device or a group."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress

from capabilities.group_versions import identifier_of
from capabilities.keys import KEY_SIZE, is_group
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.names import begins, fits, resembles
from willowd.formats.text import shortened
from willowd.platform import shell
from willowd.tokens.base import Refused, did_of, from_base58, key_of

_HEX_ID = re.compile(r"[0-9a-fA-F]{64}")
_KIND = re.compile(r"\A\s*(ed25519|darc):")
# Anything shorter was meant as a name.
_SHORTEST_BROKEN_ID = 30
# A refusal lists this many of the parties that may have been meant.
_MAX_CANDIDATES = 8


def find_party(device: LocalDevice, typed: str, among: Collection[bytes] | None = None) -> bytes:
    """Returns the key for an id, a short id, a DID, a member as a rule spells it, or a name given here.

    An exact name wins. Otherwise just one name must fit: by any words for a party in `among`, or else by its
    first words. A command that gives access reports such a match with `about_match`. A short id stands only
    for a party that is known here or is in `among`. The name that a group gives itself is not accepted.
    """
    names, kind = device.store.access_store.names(), _KIND.match(typed)
    text = typed[kind.end() if kind else 0 :].strip()
    if typed in names or text in names:
        found = names.get(typed) or names[text]
        if ids.is_short(text):  # An earlier release let a peer take another's short id as its name.
            found = _only(device, text, {found, *_with_short_id(text, _known(device))})
    elif text.casefold() == ids.THIS_DEVICE:
        found = device.key.public
    elif text.startswith("did:"):
        found = _key_of_did(text)
    elif _HEX_ID.fullmatch(text) and kind:
        found = bytes.fromhex(text)
    elif ids.is_short(text):
        found = _by_short_id(device, text, among or ())
    elif len(text) < _SHORTEST_BROKEN_ID:
        found = _by_words(device, text, among or ())
    else:
        found = ids.parse_id(text)
    if kind and (kind[1] == "darc") != is_group(found):
        raise UserError(
            f"'{typed}' is not {'a group' if kind[1] == 'darc' else 'a device'}; give the id alone"
        )
    return found


def about_match(device: LocalDevice, typed: str, party: bytes) -> list[str]:
    """Returns a hint that says who `typed` was taken for, unless that is beyond doubt."""
    names, text = device.store.access_store.names(), typed.strip()
    fitting = _fitting(text, names)
    if party not in fitting:
        return []
    hint = f"took '{text}' for {_described(device, party)}"
    if others := fitting - {party}:
        return [f"{hint}, and not for {_listed(device, others)}"]
    return [] if text in names else [hint]


def _by_short_id(device: LocalDevice, text: str, among: Collection[bytes]) -> bytes:
    """Finds a party by its short id. No name is tried loosely, since a peer could put the id in its own."""
    if found := _with_short_id(text, {*_known(device), *among}):
        return _only(device, text, found)
    if _with_short_id(text, device.store.audit.peers()):
        raise UserError(
            f"{text} has only tried to connect, and anyone can do that; if you know whose it is, "
            f"give all that {shell.command('id')} prints on that device"
        )
    raise _unknown(device, text, among)


def _by_words(device: LocalDevice, text: str, among: Collection[bytes]) -> bytes:
    names = device.store.access_store.names()
    fitting = _fitting(text, names)
    if fitting.intersection(among):
        return _only(device, text, fitting.intersection(among))
    # This may give access, so "carol" must not be taken for eve@carol-pc.
    if any(begins(text, name) for name in names):
        return _only(device, text, fitting)
    raise _unknown(device, text, among)


def _known(device: LocalDevice) -> set[bytes]:
    """Returns the parties that have a name, or appear in a grant or a group. A stranger is none of them."""
    access_store = device.store.access_store
    return {
        device.key.public,
        *access_store.names().values(),
        *device.store.address_book.last_seen(),
        *(key for capability in access_store.known.capabilities() for key in capability.keys),
        *(version.group for version in access_store.groups),
        *(identifier_of(member) for version in access_store.groups for member in version.named()),
    }


def _with_short_id(text: str, parties: Collection[bytes]) -> set[bytes]:
    return {party for party in parties if ids.short(ids.to_text(party)) == text.lower()}


def _fitting(text: str, names: Mapping[str, bytes]) -> set[bytes]:
    return {party for name, party in names.items() if fits(text, name)}


def _only(device: LocalDevice, text: str, found: set[bytes]) -> bytes:
    if len(found) == 1:
        return next(iter(found))
    choices = ", ".join(sorted(map(ids.to_text, found))) if ids.is_short(text) else _listed(device, found)
    raise UserError(f"'{text}' fits more than one; choose one of: {choices}")


def _unknown(device: LocalDevice, text: str, among: Collection[bytes]) -> UserError:
    names = device.store.access_store.names()
    likely = {party for name, party in names.items() if resembles(text, name)} or among or set(names.values())
    choice = f"choose one of: {_listed(device, likely)}; or " if likely else ""
    return UserError(
        f"'{text}' is neither an id nor the name of a contact or a group here; {choice}"
        f"give all that {shell.command('id')} prints on the other device, or import the group"
    )


def _described(device: LocalDevice, party: bytes) -> str:
    name, short = name_of(device, party), ids.short(ids.to_text(party))
    return f"{name} ({short})" if name else short


def _listed(device: LocalDevice, parties: Collection[bytes]) -> str:
    shown = ", ".join(sorted(_described(device, party) for party in parties)[:_MAX_CANDIDATES])
    return f"{shown} and {len(parties) - _MAX_CANDIDATES:,} more" if len(parties) > _MAX_CANDIDATES else shown


def _key_of_did(did: str) -> bytes:
    with suppress(Refused):
        return (
            key_of(did)
            if not did.startswith("did:pkh:solana:")
            else key_of(did_of(from_base58(did.rpartition(":")[2])))
        )
    raise UserError("a DID must be the did:key of an Ed25519 key, or a did:pkh of Solana; give all of it")


def find_group(device: LocalDevice, typed: str) -> bytes:
    """Returns a known group by its id, its short id, words of its name here, or else its maker's name."""
    access_store = device.store.access_store
    groups, names = access_store.groups, access_store.names()
    if typed in names and groups.chain(names[typed]):
        return names[typed]
    key = ids.from_text(ids.tidy(typed))
    if key is not None and len(key) == KEY_SIZE and groups.chain(key):
        return key
    unnamed = [v for v in groups if not v.parents and v.group not in names.values()]
    if ids.is_short(typed):
        found = _with_short_id(typed, {version.group for version in groups})
    else:
        found = set(filter(groups.chain, _fitting(typed, names)))
    # Another's group must not win over one that is named here by choosing the very word that is typed.
    found |= {version.group for version in unnamed if version.body.name.casefold() == typed.casefold()}
    if len(found) == 1:
        return found.pop()
    if found:
        choices = sorted(name_of(device, group) or ids.to_text(group) for group in found)
        raise UserError(f"several groups fit '{typed}'; give one of: {', '.join(choices)}")
    known = ", ".join(
        sorted(
            {
                *(name for name, key in names.items() if groups.chain(key)),
                *(version.body.name for version in unnamed),
            }
        )
    )
    choice = f"choose one of: {known}" if known else "make it with 'willowd group create', or import it"
    raise UserError(f"there is no group '{shortened(typed)}' on this device; {choice}")


def name_of(device: LocalDevice, party: bytes) -> str | None:
    return next((name for name, named in device.store.access_store.names().items() if named == party), None)


def party_text(device: LocalDevice, party: bytes) -> str:
    """Returns what a message calls a party. `find_party` takes it back."""
    if party == device.key.public:
        return ids.THIS_DEVICE
    return name_of(device, party) or ids.short(ids.to_text(party))
