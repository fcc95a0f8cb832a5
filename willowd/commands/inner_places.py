"""Decides where the folders of a ticket's inner spaces may go.

The ticket's sender chose their names. So they must lead through no link, and must take over nothing that
belongs to a folder which is synced here already.
"""

import os
import pathlib

from capabilities.paths import Path, is_prefix
from store import fs
from store.fs import places
from store.state.spaces import Folder
from willowd.device import LocalDevice
from willowd.folders.names import NameRules
from willowd.formats.text import name_text
from willowd.formats.tickets import Ticket
from willowd.merging.rule_names import IGNORE_FILE


def free_places(device: LocalDevice, ticket: Ticket, directory: str | None) -> dict[Path, pathlib.Path]:
    """Returns the directories for a ticket's inner spaces, by the names that lead there."""
    bound, path = folder_of(device, ticket), ticket.path(device.key)
    if bound is not None:
        directory = name_text(bound.directory if path is None else bound.locate(path))
    if directory is None:
        return {}
    top, found, rules = places.real_path(directory), {}, NameRules(windows=fs.HAS_WINDOWS_NAMES)
    own = {ticket.grant.namespace, *(inner.grant.namespace for _, inner in ticket.inner)}
    for names, inner in ticket.inner:
        if not names or not all(names) or any(map(rules.refusal, names)) or folder_of(device, inner):
            continue
        place = top.joinpath(*map(name_text, names))
        around = [
            folder
            for _, folder in device.store.spaces.bound_folders()
            if places.inside(place, folder.directory) is not None
            and (bound is not None or places.inside(places.real_path(folder.directory), top) is not None)
        ]
        nearest = max(around, key=lambda folder: len(places.real_path(folder.directory).parts), default=None)
        if nearest is not None:
            is_free = nearest.namespace in own and not os.path.lexists(place)
        else:
            is_free = not os.path.lexists(place) or not _would_send_more(ticket, inner, top, names)
        if is_free and places.real_path(place) == place:
            found[names] = place
    return found


def _would_send_more(ticket: Ticket, inner: Ticket, top: pathlib.Path, names: Path) -> bool:
    """Returns True if an inner space could send files at its place that the outer one would not."""
    above = (top.joinpath(*map(name_text, names[:length])) for length in range(len(names)))
    has_rules = any(os.path.lexists(directory / name_text(IGNORE_FILE)) for directory in above)
    return inner.grant.write is not None and (has_rules or ticket.grant.write is None)


def folder_of(device: LocalDevice, ticket: Ticket) -> Folder | None:
    """Returns the folder in which this device has what a ticket grants, also one that waits for its key."""
    if (space := device.store.spaces.get(ticket.grant.namespace)) is None:
        return None
    path = ticket.path(device.key)
    waiting = (folder for folder in space.unnamed if is_prefix(folder.path, ticket.grant.area.path))
    return (None if path is None else space.folder_for(path)) or next(waiting, None)
