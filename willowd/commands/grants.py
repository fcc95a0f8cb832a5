"""The commands `grant` and `revoke`."""

from collections.abc import Iterator
from dataclasses import replace

from capabilities.access import is_bench, is_bench_for, is_seat
from capabilities.encoding import MAX_NUMBER
from capabilities.errors import Unauthorised
from capabilities.grants import Grant
from capabilities.keys import is_group
from capabilities.meadowcap import Capability, Mode, is_sealed
from capabilities.paths import Path, is_prefix
from capabilities.revocation import Cause
from store.state.spaces import Space
from willowd.access.regrants import objection
from willowd.commands import links
from willowd.commands.parties import find_party, party_text
from willowd.commands.targets import exists, find_granted, find_space
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.text import count_text, target_text, time_text
from willowd.formats.tickets import Ticket
from willowd.platform import shell
from willowd.reports.done import Done


def grant(
    device: LocalDevice, target: str, receiver: str, write: bool, lifetime: int | None, mirror: bool = False
) -> Done:
    """Passes on one of this device's grants, and returns the ticket. `lifetime` is in microseconds."""
    space, path, granted = find_granted(device, target)
    key, now = find_party(device, receiver), device.clock()
    if key == device.key.public:
        raise UserError(
            "that is this device's own id; give --to the output of 'willowd id' on the other device"
        )
    if mirror:
        _check_mirror(space, key, write=write)
    hints = _check_role(device, space, key, mirror=mirror)
    own = _grant_to_pass_on(device, space, path, granted, write=write, mirror=mirror)
    end = own.area.end
    if lifetime is not None:
        end = min(max(now, own.area.start) + lifetime, end or MAX_NUMBER)
    if end is not None:
        hints.append(
            f"it ends at {time_text(end)}" + (", with this device's own" if end == own.area.end else "")
        )
    try:
        with device.grant_manager.lock:
            passed = device.grant_manager.pass_on(
                own, replace(own.area, path=granted or (), end=end), key, write=write
            )
            keys = () if mirror else device.grant_manager.keys_for(passed)
    except Unauthorised as error:
        raise UserError(f"{error}; ask the space's owner to grant it directly") from None
    device.regranter.maintain()
    hints += _about_recovery(device, space, passed)
    if not exists(device, space, path):
        hints.append(f"there is nothing at {target_text(space.name, path)} yet; check the spelling")
    taker = "each device of the group" if is_group(key) else "the other device"
    join = shell.command("join", "TICKET") if mirror else shell.command("join", "TICKET", "DIR")
    hints.append(f"{taker} takes this ticket with {join}")
    if space.keyring and is_group(key):
        hints.append("their keys come by sync, so let this device meet one of them, or a mirror")
    return Done(Ticket(space.name, passed, tuple(map(str, device.addresses())), keys).text(), hints)


def check_may_grant(device: LocalDevice, target: str, *, write: bool) -> None:
    """Raises `UserError` unless this device has a grant for `target` that it can pass on."""
    _grant_to_pass_on(device, *find_granted(device, target), write=write, mirror=False)


def revoke(device: LocalDevice, name: str, receiver: str, force: bool = False) -> Done:
    if links.is_link(device, receiver):
        return links.revoke(device, find_space(device, name), receiver)
    space, key = find_space(device, name), find_party(device, receiver)
    if key == device.key.public:
        raise UserError(
            f"that is this device's own id; to stop syncing, run {shell.command('leave', space.name)}"
        )
    with device.grant_manager.lock:
        known = device.grant_manager.known(space.namespace)
        cause_of = device.store.access_store.known.cause_of
        theirs = [
            c for c in known if c.receiver == key and not is_bench(c) and not _is_in_use(device, c, known)
        ]
        # After an expiry or a removal, others may still vouch for the writer. This ends that too.
        mine = [c for c in theirs if device.key.public in c.keys[:-1] and cause_of(c) is not Cause.REVOKED]
        if not force and device.store.phases.is_joining(space) and any(c.mode is Mode.WRITE for c in mine):
            raise UserError(
                f"this device has not caught up with {space.name}, so revoking a writer now would undo its "
                "earlier work everywhere; sync with another device first, or add --force"
            )
        lacking = device.grant_manager.revoke(mine)
        device.grant_manager.maintain()
    who, remaining = party_text(device, key), list(_other_ways_in(device, space, key, known))
    if not mine:
        if remaining:
            raise UserError("; also, ".join(remaining))
        if not theirs:
            raise UserError(
                f"this device knows of no grant to {who} in {space.name}; "
                f"{shell.command('grants', space.name)} lists those that it knows, and a sync may bring more"
            )
        return Done(hints=[f"the grants of {who} in {space.name} were revoked already"])
    below = {
        c.receiver for c in known if any(ended.route in c.links for ended in mine) and not is_bench(c)
    } - {key}
    also = f", and with it {count_text(len(below), 'receiver')} below it" if below else ""
    hints = [f"revoked {who} in {space.name}{also}", *remaining]
    if lacking:
        hints.append(
            f"{count_text(len(lacking), 'file')} of theirs had not arrived, and will if another device has "
            f"the content; {shell.command('ls', space.name)} lists them, and 'willowd rm' gives one up"
        )
    if space.keyring:
        started = (
            "a new key has begun"
            if device.store.spaces.secret(space.namespace)
            else "the owner starts a new key when it hears of this"
        )
        hints.append(f"{started}; 'willowd status' shows who still waits for it")
    hints.append(
        f"other devices serve it until they hear of this; {shell.command('grants', space.name)} shows who has"
    )
    return Done(hints=hints)


def _about_recovery(device: LocalDevice, space: Space, passed: Grant) -> Iterator[str]:
    """Yields what to know about a grant in a space that has been recovered."""
    known = device.store.access_store.known
    if succession := known.recoveries.by_successor.get(space.namespace):
        if reason := objection(known.access.groups, passed.read.receiver, succession.former_owners):
            yield f"this may let in whoever has the former owner's device, because {reason}"
        if any(regrant.route == passed.read.route for regrant in known.recoveries.regrants):
            yield "a device that had this space before its recovery gets the ticket by sync"


def _is_in_use(device: LocalDevice, seat: Capability, known: list[Capability]) -> bool:
    """Returns whether this is the write capability of a current group member, which would be reissued."""
    access = device.store.access_store.access
    return is_seat(seat) and any(
        is_bench_for(seat.parent, write) and access.groups.admits(write.receiver, seat.receiver)
        for write in known
    )


def _other_ways_in(device: LocalDevice, space: Space, key: bytes, known: list[Capability]) -> Iterator[str]:
    """Yields a message for each way in which `key` has access that revoking it here does not end."""
    access, now, who = device.store.access_store.access, device.clock(), party_text(device, key)
    live = [capability for capability in known if access.is_live(capability, now)]
    if any(root.user == key for root in (own.read for own in space.grants)):
        yield f"{who} owns {space.name}, and nobody can revoke that"
    for granter in {
        c.parent.receiver for c in live if c.receiver == key and not is_bench(c) and not is_seat(c)
    }:
        yield (
            f"{who} has a grant from {ids.to_text(granter)}, which only a device earlier in its chain "
            "can revoke; ask that one"
        )
    for group in {c.receiver for c in live if is_group(c.receiver) and access.groups.admits(c.receiver, key)}:
        yield (
            f"{who} has access through the group {party_text(device, group)}; "
            "remove it there with 'willowd group remove', or revoke the group"
        )


def _check_mirror(space: Space, receiver: bytes, *, write: bool) -> None:
    if not is_sealed(space.namespace):
        raise UserError(
            f"{space.name} is not sealed, so a mirror could read it; grant it without --mirror, "
            "or move the files to a space made with 'willowd create --sealed'"
        )
    if write:
        raise UserError("a mirror has no key to write with; give --mirror or --write, not both")
    if is_group(receiver):
        raise UserError("a mirror is one device, not a group; grant --mirror to each device")


def _check_role(device: LocalDevice, space: Space, receiver: bytes, *, mirror: bool) -> list[str]:
    """Refuses to make a mirror a member or the reverse, and returns any warnings.

    This stops a forgotten --mirror from handing a server the keys.
    """
    manager, access, who = (
        device.grant_manager.key_manager(space.namespace),
        device.store.access_store.access,
        party_text(device, receiver),
    )
    keyed = (
        [note.read for note in space.keyring.news.notes if note.holder == receiver] if space.keyring else []
    )
    if mirror and any(access.lapse(read, receiver, (), device.clock()) is None for read in keyed):
        raise UserError(f"{who} has been given keys to {space.name}; revoke it first, then grant --mirror")
    if not mirror and manager and receiver in manager.mirrors():
        raise UserError(
            f"{who} is a mirror of {space.name}; add --mirror, or revoke it first to make it a member"
        )
    if mirror and keyed:
        return [
            f"if {who} ever got a ticket or a group's keys for {space.name}, "
            "it can still read its names and older files"
        ]
    return []


def _grant_to_pass_on(
    device: LocalDevice, space: Space, path: Path, granted: Path | None, *, write: bool, mirror: bool
) -> Grant:
    """Returns this device's longest-lasting grant that allows the request, or raises `UserError`."""
    target, access, now = target_text(space.name, path), device.store.access_store.access, device.clock()
    covering = [own for own in space.grants if granted is not None and is_prefix(own.area.path, granted)]
    if not covering:
        own_paths = ", ".join(
            sorted({target_text(space.name, space.shown_path(own.area.path)) for own in space.grants})
        )
        raise UserError(f"this device has no grant for {target}; pass on {own_paths}, or a path below")
    live = [own for own in covering if access.is_live(own.read, now)]
    if space.namespace in access.succeeded:
        raise UserError(
            f"{space.name} has been recovered, and this device has no new grant; "
            f"see {shell.command('status')}"
        )
    if not live:
        how = "has expired" if covering[-1].area.has_ended(now) else "was revoked"
        raise UserError(f"this device's grant for {target} {how}; ask the granter for a new ticket")
    own = [own for own in live if own.read.receiver == device.key.public]
    if not own:
        raise UserError(
            f"this device has {target} through a group, whose grant cannot be passed on; "
            "add the device with 'willowd group add', or ask the granter"
        )
    usable = [own for own in own if own.write or not write]
    if not usable:
        raise UserError(f"this device may only read {target}; grant it without --write")
    if is_sealed(space.namespace) and not mirror:
        usable = [own for own in usable if space.keyring and space.keyring.of(own.read)]
        if not usable:
            raise UserError(f"this device has no key to {target}; grant it with --mirror, or ask a member")
    return max(usable, key=lambda own: (own.area.end or MAX_NUMBER, -len(own.read.delegations)))
