"""create, grant and join."""

from dataclasses import replace

from capabilities.encoding import MAX_NUMBER
from capabilities.errors import Unauthorised
from capabilities.grants import Grant, root_grant
from capabilities.meadowcap import is_owned, new_owned_namespace
from capabilities.paths import Path, is_prefix
from store.spaces import Space
from willowd import ids
from willowd.commands.binding import add_grant
from willowd.commands.targets import exists, find_target
from willowd.device import Device
from willowd.errors import UserError
from willowd.reports import Done
from willowd.text import check_space_name, is_space_name, target_text, time_text
from willowd.tickets import Ticket, parse_ticket


def create(device: Device, name: str, directory: str | None) -> Done:
    check_space_name(name)
    with device.working():
        if _is_taken(device, name):
            raise UserError(f"there is a space '{name}' already; choose another name")
        namespace = new_owned_namespace(device.random)
        add_grant(device, name, root_grant(namespace, device.key.public), directory, namespace.seed)
    where = f" in {directory}" if directory else ""
    return Done(hints=[f"created {name}{where}; share it with 'willowd grant {name} --to ID'"])


def grant(device: Device, target: str, receiver: str, write: bool, lifetime: int | None) -> Done:
    space, path = find_target(device, target)
    key, now = ids.parse_id(receiver), device.clock()
    if key == device.key.public:
        raise UserError(
            "that is this device's own id; give --to the output of 'willowd id' on the other device"
        )
    held = _grant_to_pass_on(space, path, now, write=write)
    hints = []
    end = held.area.end
    if lifetime is not None:
        end = min(max(now, held.area.start) + lifetime, end or MAX_NUMBER)
    if end is not None:
        hints.append(
            f"it ends at {time_text(end)}" + (", with this device's own" if end == held.area.end else "")
        )
    try:
        passed = held.pass_on(device.key, replace(held.area, path=path, end=end), key, write=write)
    except Unauthorised as error:
        raise UserError(f"{error}; ask the space's owner to grant it directly") from None
    if not exists(device, space, path):
        hints.append(f"there is nothing at {target_text(space.name, path)} yet; check the spelling")
    hints.append("the other device takes this ticket with 'willowd join TICKET DIR'")
    return Done(Ticket(space.name, passed).text(), hints)


def join(device: Device, ticket: str, directory: str | None, name: str | None) -> Done:
    parsed = parse_ticket(ticket)
    granted = parsed.grant
    _check_joinable(device, granted)
    with device.working():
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
            if _is_taken(device, name):
                raise UserError(f"another space is called '{name}' here; give this one a name with --as NAME")
        add_grant(device, name, granted, directory)
    rights = "read and write" if granted.write else "read"
    joined = f"joined {target_text(name, granted.area.path)}, to {rights}"
    return Done(hints=[f"{joined}; it fills while both devices run 'willowd run'"])


def _is_taken(device: Device, name: str) -> bool:
    return any(space.name == name for space in device.store.spaces.all())


def _check_joinable(device: Device, granted: Grant) -> None:
    if granted.read.receiver != device.key.public:
        raise UserError("this ticket is for another device; send the granter the output of 'willowd id'")
    if granted.area.end is not None and granted.area.has_ended(device.clock()):
        raise UserError(
            f"this ticket expired at {time_text(granted.area.end)}; ask the granter for a new one"
        )
    if not is_owned(granted.namespace) or granted.area.subspace is not None or not all(granted.area.path):
        raise UserError("this ticket grants no path of a space; ask the granter for one from 'willowd grant'")


def _grant_to_pass_on(space: Space, path: Path, now: int, *, write: bool) -> Grant:
    target = target_text(space.name, path)
    covering = [held for held in space.grants if is_prefix(held.area.path, path)]
    if not covering:
        held_paths = ", ".join(sorted({target_text(space.name, held.area.path) for held in space.grants}))
        raise UserError(f"this device has no grant for {target}; pass on {held_paths}, or a path below")
    live = [held for held in covering if not held.area.has_ended(now)]
    if not live:
        raise UserError(f"this device's grant for {target} has expired; ask the granter for a new ticket")
    usable = [held for held in live if held.write or not write]
    if not usable:
        raise UserError(f"this device may only read {target}; grant it without --write")
    return max(usable, key=lambda held: (held.area.end or MAX_NUMBER, -len(held.read.delegations)))
