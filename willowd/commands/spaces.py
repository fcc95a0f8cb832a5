"""The commands `create` and `join`."""

from msgspec.structs import replace

from capabilities.grants import Grant, root_grant
from capabilities.keys import is_group
from capabilities.meadowcap import is_owned, new_owned_namespace
from store.state.spaces import Space
from willowd.commands.binding import add_grant
from willowd.commands.parties import party_text
from willowd.commands.targets import find_space
from willowd.device import LocalDevice
from willowd.engine import following
from willowd.errors import UserError
from willowd.formats.text import check_space_name, is_space_name, target_text, time_text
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
    return Done(
        hints=[
            f"created {name}{' as a sealed space' if sealed else ''}{where}; "
            f"share it with {shell.command('grant', name, '--to', 'ID')}"
        ]
    )


def join(device: LocalDevice, ticket: str, directory: str | None, name: str | None) -> Done:
    parsed = parse_ticket(ticket)
    granted = parsed.grant
    _check_joinable(device, granted)
    with device.engine.lock():
        _follow_if_successor(device, parsed)
        known = device.store.spaces.get(granted.namespace)
        if known is not None and name not in (None, known.name):
            raise UserError(f"this device knows that space as '{known.name}'; join again without --as")
        if known is not None:
            name = known.name
        else:
            if name is None and not is_space_name(parsed.name):
                raise UserError("the ticket's name for the space cannot be used; give one with --as NAME")
            name = parsed.name if name is None else name
            check_space_name(name)
            if is_taken(device, name):
                raise UserError(
                    f"another space is called '{name}' here; give this one a name with --as NAME"
                    + _if_recovered(device, name)
                )
        _check_role(parsed, known, directory)
        add_grant(device, replace(parsed, name=name), directory)
        if granted.read.delegations:
            device.store.address_book.note(granted.read.parent.receiver, parsed.addresses, None)
            device.store.spaces.changed.emit()
    if parsed.is_for_a_mirror:
        rights = "mirror it, with no key"
    else:
        rights = "read and write" if granted.write else "read"
    joined = (
        f"joined {target_text(name, find_space(device, name).shown_path(granted.area.path))}, to {rights}"
    )
    hints = [f"{joined}; it fills while both devices run 'willowd run'"]
    if is_group(group := granted.read.receiver) and not device.store.access_store.groups.admits(
        group, device.key.public
    ):
        hints.append(
            f"the ticket is for the group {party_text(device, group)}, "
            "and works only while that admits this device"
        )
    return Done(hints=hints)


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
        raise UserError("this ticket was revoked; ask the granter for a new one")
    if granted.area.end is not None and granted.area.has_ended(device.clock()):
        raise UserError(
            f"this ticket expired at {time_text(granted.area.end)}; ask the granter for a new one"
        )
    if not is_owned(granted.namespace) or granted.area.subspace is not None or not all(granted.area.path):
        raise UserError("this ticket grants no path of a space; ask the granter for one from 'willowd grant'")
