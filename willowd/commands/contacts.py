"""The command `contact`, which manages this device's names for other devices."""

import re

from willowd.commands.parties import about_match, find_party, name_of
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.names import fits
from willowd.formats.text import first_free, printable, shortened
from willowd.reports.access import ContactReport
from willowd.reports.done import Done

# Shorter than any id, so that no name can pass for one.
_MAX_NAME = 48


def contact(device: LocalDevice, name: str, party: str) -> Done:
    if not (0 < len(name) <= _MAX_NAME and name == name.strip() == printable(name)) or name[0] == "-":
        raise UserError(
            f"'{shortened(name)}' cannot name a contact; "
            f"choose up to {_MAX_NAME} characters that do not begin with '-'"
        )
    # A name gives no access, so here a short id may also stand for a device that is only in the log.
    logged = device.store.audit.peers() if ids.is_short(party) else None
    key, access_store = find_party(device, party, logged), device.store.access_store
    if access_store.names().get(name, key) != key:
        raise UserError(
            f"'{name}' names another device or group; choose another name, or free it with --remove"
        )
    hints = about_match(device, party, key)
    access_store.set_name(key, name)
    return Done(hints=[*hints, f"'{name}' now stands for {ids.short(ids.to_text(key))}"])


def forget(device: LocalDevice, name: str) -> Done:
    names = device.store.access_store.names()
    found = [name] if name in names else sorted(other for other in names if fits(name, other))
    if len(found) > 1:
        raise UserError(f"'{name}' fits more than one; choose one of: {', '.join(found)}")
    if not found:
        raise UserError(f"there is no contact '{shortened(name)}'; 'willowd contact' lists them")
    device.store.access_store.drop_name(found[0])
    return Done(hints=[f"forgot the name '{found[0]}'; its access stays, until 'willowd revoke' ends it"])


def contacts(device: LocalDevice) -> list[ContactReport]:
    return [ContactReport(name, ids.to_text(key)) for name, key in device.store.access_store.names().items()]


def keep(device: LocalDevice, key: bytes, wish: str) -> str:
    """Returns the device's name here. If it has none, stores a free name that is based on `wish`.

    The peer chooses `wish`, and an exact name wins. So it never gets a word that already means someone else.
    """
    names = device.store.access_store.names

    def is_taken(name: str) -> bool:
        return ids.is_short(name) or any(fits(name, other) for other in names())

    with device.grant_manager.lock:
        if (name := name_of(device, key)) is None:
            name = first_free(tidy_name(wish), is_taken)
            device.store.access_store.set_name(key, name)
    return name


def tidy_name(wish: str) -> str:
    """Returns `wish` as one ASCII word, which needs no quotes and has no look-alike letters."""
    return re.sub(r"[^\w.@-]+", "-", wish, flags=re.ASCII).strip("-.@_")[:24] or "friend"
