"""The commands `create` and `join`."""

import pathlib
import re
from collections.abc import Callable, Sequence
from functools import partial

from msgspec.structs import replace

from capabilities.grants import Grant, root_grant
from capabilities.keys import is_group
from capabilities.meadowcap import is_owned, new_owned_namespace
from capabilities.paths import Path
from store import fs
from store.state.spaces import Space
from willowd.commands.binding import add_grant
from willowd.commands.inner_places import folder_of, free_places
from willowd.commands.parties import party_text
from willowd.commands.targets import find_space
from willowd.device import LocalDevice
from willowd.engine import following
from willowd.errors import UserError
from willowd.folders import nesting
from willowd.folders.names import NameRules
from willowd.formats.text import (
    check_space_name,
    first_free,
    is_space_name,
    local_time_text,
    name_text,
    path_text,
    target_text,
)
from willowd.formats.tickets import Ticket, parse_ticket
from willowd.platform import shell
from willowd.reports.done import Done


def create(device: LocalDevice, name: str, directory: str | None, sealed: bool = False) -> Done:
    check_space_name(name)
    with device.engine.lock():
        if is_taken(device, name):
            raise UserError(f"there is a space '{name}' already; choose another name")
        namespace = new_owned_namespace(device.random, sealed=sealed)
        add_grant(device, Ticket(name, root_grant(namespace, device.key.public)), directory, namespace.seed)
    where = f" in {directory}" if directory else ""
    share = shell.command("share", directory) if directory else shell.command("grant", name, "--to", "ID")
    return Done(
        hints=[f"created {name}{' as a sealed space' if sealed else ''}{where}; share it with {share}"]
    )


def join(
    device: LocalDevice, ticket: str, directory: str | None, name: str | None, two_way_ok: bool = False
) -> Done:
    parsed = parse_ticket(ticket)
    granted = parsed.grant
    space, inner_hints = take_ticket(device, parsed, directory, name, two_way_ok=two_way_ok)
    if parsed.is_for_a_mirror:
        rights = "mirror it, with no key"
    else:
        rights = "read and write" if granted.write else "read"
    joined = f"joined {target_text(space.name, space.shown_path(granted.area.path))}, to {rights}"
    hints = [
        f"{joined}; it fills while willowd runs on both devices, which 'willowd start' sees to",
        *inner_hints,
    ]
    if is_group(group := granted.read.receiver) and not device.store.access_store.groups.admits(
        group, device.key.public
    ):
        hints.append(
            f"the ticket is for the group {party_text(device, group)}, "
            "and works only while that admits this device"
        )
    return Done(hints=hints)


def take_ticket(
    device: LocalDevice, ticket: Ticket, directory: str | None, name: str | None, *, two_way_ok: bool
) -> tuple[Space, list[str]]:
    """Joins a space and those inside it. Returns the space, and hints about the inner ones.

    An inner space that this device has only read so far becomes two-way only with `two_way_ok`.
    """
    with device.engine.lock():
        hints = []
        for index, (names, inner) in enumerate(() if two_way_ok else ticket.inner):
            known = device.store.spaces.get(inner.grant.namespace)
            if known and inner.grant.write and is_only_read(known):
                one_way = names, replace(inner, grant=Grant(inner.grant.read))
                ticket = replace(ticket, inner=(*ticket.inner[:index], one_way, *ticket.inner[index + 1 :]))
                hints.append(
                    f"the ticket would make {known.name} two-way, which sends what you have changed there; "
                    "if you want that, join again with --yes"
                )
        free = free_places(device, ticket, directory)
        space = _take(device, ticket, directory, name, list(free))
        return space, _join_inner(device, space, ticket, free) + hints


def is_only_read(space: Space) -> bool:
    """Returns True if this device has the space in a folder, and has no grant to write it."""
    return bool(space.folders) and not any(own.write for own in space.grants)


def name_for(device: LocalDevice, namespace: bytes, wish: str, name: str | None) -> str:
    """Returns what a space is to be called here: `name`, or else the granter's `wish`."""
    if (known := device.store.spaces.get(namespace)) is not None:
        if name not in (None, known.name):
            raise UserError(f"this device knows that space as '{known.name}'; join again without --as")
        return known.name
    if name is None and not is_space_name(wish):
        raise UserError("the ticket's name for the space cannot be used; give one with --as NAME")
    name = wish if name is None else name
    check_space_name(name)
    if is_taken(device, name):
        raise UserError(
            f"another space is called '{name}' here; give this one a name with --as NAME"
            + _if_recovered(device, name)
        )
    return name


def free_name(wish: str, is_used: Callable[[str], bool]) -> str:
    """Returns an unused name like `wish` that is safe for a space and a directory, whoever chose it."""
    stem = re.sub(r"[^\w .+-]", "", wish).strip(" .-")[:48].strip()
    is_usable = is_space_name(stem) and not NameRules(windows=fs.HAS_WINDOWS_NAMES).refusal(stem.encode())
    return first_free(stem if is_usable else "shared", is_used)


def _take(
    device: LocalDevice,
    ticket: Ticket,
    directory: str | None,
    name: str | None,
    reserved: Sequence[Path] = (),
) -> Space:
    """Stores the grant of one space, and returns the space. Hold the engine's lock."""
    granted = ticket.grant
    _check_joinable(device, granted)
    _follow_if_successor(device, ticket)
    name = name_for(device, granted.namespace, ticket.name, name)
    _check_role(ticket, device.store.spaces.get(granted.namespace), directory)
    add_grant(device, replace(ticket, name=name), directory, reserved=reserved)
    if granted.read.delegations:
        device.store.address_book.note(granted.read.parent.receiver, ticket.addresses, None)
        device.store.spaces.changed.emit()
    return find_space(device, name)


def _join_inner(
    device: LocalDevice, outer: Space, ticket: Ticket, free: dict[Path, pathlib.Path]
) -> list[str]:
    """Takes the tickets of the inner spaces, and returns hints. One that fails does not stop the others."""
    hints = []
    for names, inner in sorted(ticket.inner, key=lambda found: len(found[0])):
        known, place = device.store.spaces.get(inner.grant.namespace), free.get(names)
        name = None if known else free_name(inner.name, partial(is_taken, device))
        try:
            if inner.grant.namespace == outer.namespace:
                raise UserError("the ticket names the same space twice")
            _check_joinable(device, inner.grant)
            if place is not None:
                nesting.reserve(device.store, place, inner.grant.namespace)
            space = _take(device, inner, str(place) if place else None, name)
        except UserError as error:
            hints.append(f"{path_text(names)} is a space of its own, which could not be joined: {error}")
            continue
        folder, rights = folder_of(device, inner), "read and write" if inner.grant.write else "read"
        where = f"in {name_text(folder.directory)}" if folder else "with no folder here"
        if folder is None and outer.folders:
            where += f", because {path_text(names)} is not free; move that away, and join again"
        hints.append(f"with it came the space {space.name}, to {rights}, {where}")
    return hints


def is_taken(device: LocalDevice, name: str) -> bool:
    return any(space.name == name for space in device.store.spaces.all())


def _if_recovered(device: LocalDevice, name: str) -> str:
    """Returns advice to add for the case that a ticket is for a successor which is not known here yet."""
    if find_space(device, name).namespace not in device.store.access_store.known.recoveries.keys:
        return ""
    return ". If that space has been recovered, just sync with its new owner"


def _follow_if_successor(device: LocalDevice, ticket: Ticket) -> None:
    """Moves a space that is known to have been recovered to its successor, if the ticket is for that."""
    store = device.store
    for space in store.spaces.all():
        succession = store.access_store.known.recoveries.to_follow(space.namespace)
        if succession and succession.successor == ticket.grant.namespace:
            following.follow(store, space, ticket, device.clock())


def _check_role(ticket: Ticket, known: Space | None, directory: str | None) -> None:
    if ticket.is_for_a_mirror and directory is not None:
        raise UserError("this ticket is for a mirror, which cannot read the files; join without a directory")
    if known is not None and known.is_mirror != ticket.is_for_a_mirror:
        role = "mirrors" if known.is_mirror else "has keys to"
        raise UserError(
            f"this device {role} {known.name}, and cannot be both a mirror and a member; "
            f"use another --home, or first run {shell.command('leave', known.name)}"
        )


def _check_joinable(device: LocalDevice, granted: Grant) -> None:
    if granted.namespace in device.store.access_store.access.succeeded:
        raise UserError("this ticket is from before the space was recovered; ask its new owner for a new one")
    if granted.read.receiver != device.key.public and not is_group(granted.read.receiver):
        raise UserError("this ticket is for another device; send the granter the output of 'willowd id'")
    if device.store.access_store.is_revoked(granted.read) and not granted.area.has_ended(device.clock()):
        raise UserError("this ticket was revoked; ask its sender for a new one")
    if granted.area.end is not None and granted.area.has_ended(device.clock()):
        raise UserError(
            f"this ticket expired at {local_time_text(granted.area.end)}; ask its sender for a new one"
        )
    if not is_owned(granted.namespace) or granted.area.subspace is not None or not all(granted.area.path):
        raise UserError("this ticket grants no path of a space; ask its sender for one from 'willowd grant'")
