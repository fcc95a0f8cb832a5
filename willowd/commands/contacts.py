"""The command `contact`, which manages this device's names for other devices."""

import re

from willowd.commands.parties import find_party, name_of
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.text import first_free, printable
from willowd.reports.access import ContactReport
from willowd.reports.done import Done

# Shorter than any id, so that no name can pass for one.
_MAX_NAME = 48


def contact(device: LocalDevice, name: str, party: str) -> Done:
    if not (0 < len(name) <= _MAX_NAME and name == name.strip() == printable(name)) or name[0] == "-":
        raise UserError(
            f"'{name}' cannot name a contact; choose up to {_MAX_NAME} characters that do not begin with '-'"
        )
    key, access_store = find_party(device, party), device.store.access_store
    if access_store.names().get(name, key) != key:
        raise UserError(
            f"'{name}' names another device or group; choose another name, or free it with --remove"
        )
    access_store.set_name(key, name)
    return Done(hints=[f"'{name}' now stands for {ids.to_text(key)}"])


def forget(device: LocalDevice, name: str) -> Done:
    if name not in device.store.access_store.names():
        raise UserError(f"there is no contact '{name}'; 'willowd contact' lists them")
    device.store.access_store.drop_name(name)
    return Done(hints=[f"forgot the name '{name}'; its grants stay"])


def contacts(device: LocalDevice) -> list[ContactReport]:
    return [ContactReport(name, ids.to_text(key)) for name, key in device.store.access_store.names().items()]


def keep(device: LocalDevice, key: bytes, wish: str) -> str:
    """Returns the device's name here. If it has none, stores a free name that is based on `wish`."""
    with device.grant_manager.lock:
        if (name := name_of(device, key)) is None:
            stem, taken = tidy_name(wish), {name.casefold() for name in device.store.access_store.names()}
            name = first_free(stem, lambda name: name.casefold() in taken)
            device.store.access_store.set_name(key, name)
    return name


def tidy_name(wish: str) -> str:
    """Returns `wish` as one ASCII word, which needs no quotes and has no look-alike letters."""
    return re.sub(r"[^\w.@-]+", "-", wish, flags=re.ASCII).strip("-.@")[:24] or "friend"
