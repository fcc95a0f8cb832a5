"""What `status` says about the recovery of a space."""

from collections.abc import Iterator

from capabilities.keys import is_group
from capabilities.meadowcap import Capability, Mode, decode_capability, is_sealed
from capabilities.paths import Path, is_prefix
from capabilities.recovery import Succession
from store.index.set_aside import KEPT_FOR
from store.state.spaces import Space, placeholder_path
from willowd.commands.parties import party_text
from willowd.commands.problems import Problem, action
from willowd.commands.registry.access import Grant
from willowd.commands.registry.recovery import Recover
from willowd.device import LocalDevice
from willowd.formats import ids
from willowd.formats.text import target_text
from willowd.platform import shell

# This many of the devices that ask for a grant are named.
_MAX_ASKING = 20


def of_space(device: LocalDevice, space: Space) -> Iterator[Problem]:
    recoveries = device.store.access_store.known.recoveries
    if succession := recoveries.to_follow(space.namespace):
        yield Problem(_left_behind(device, space, succession))
        return
    granted = sorted({space.shown_path(grant.area.path) for grant in space.grants})
    if space.former and any(not any(is_prefix(path, f.path) for path in granted) for f in space.folders):
        parts = ", ".join(target_text(space.name, path) for path in granted)
        yield Problem(
            f"syncs only in {parts} since its recovery; the rest needs a new grant, and its files stay here"
        )
    for rival in recoveries.rivals(space.namespace):
        recover = Recover(file="", passphrase="", keep=[], drop=[], keep_all=False)
        yield Problem(
            f"was recovered twice: this device follows {party_text(device, space.root.user)}, "
            f"and has heard that {party_text(device, rival.owner)} has used the recovery file too. "
            f"To unite the two, run {shell.command('recover', 'FILE')} again on one of them",
            actions=[action("Recover again", recover, needs=["file", "passphrase"])],
        )
    succession = recoveries.by_successor.get(space.namespace)
    if succession and succession.owner == device.key.public:
        yield from _asking(device, space, succession)


def notices_of(device: LocalDevice, space: Space) -> Iterator[str]:
    """Yields what needs no answer on this device: the peers that need an upgrade."""
    store, now = device.store, device.clock()
    known = store.access_store.known
    old_peers = store.address_book.old_peers()
    if not old_peers or space.namespace in known.access.succeeded:
        return
    if space.namespace in known.recoveries.keys:
        lack = "cannot follow a recovery"
    elif any(
        decode_capability(ending.capability).namespace == space.namespace
        and now < store.access_store.heard_at[key] + KEPT_FOR
        for key, ending in known.endings.items()
    ):
        lack = "cannot keep, or hand in, the work of a writer whose grant has ended"
    else:
        return
    holders = {
        holder
        for read in store.reads(space)
        if known.access.is_live(read, now)
        for holder in (read.receiver, *known.access.groups.members(read.receiver))
    }
    for peer in sorted(old_peers & holders):
        yield f"is shared with {party_text(device, peer)}, whose older willowd {lack}; upgrade it"


def grant_command(target: str, receiver: str, *, write: bool, mirror: bool) -> str:
    flags = ["--write"] * write + ["--mirror"] * mirror
    return shell.command("grant", target, "--to", receiver, *flags)


def _left_behind(device: LocalDevice, space: Space, succession: Succession) -> str:
    start = f"no longer syncs, because {party_text(device, succession.owner)} has recovered it"
    if device.store.spaces.get(succession.successor):
        return f"{start}, and this device has joined the new space under another name; its files stay here"
    if device.key.public in succession.former_owners:
        return f"{start} and taken this device's place as its owner; its files stay here"
    return f"{start}; its files stay here. It goes on once that device, or the earlier sharer, shares it anew"


def _asking(device: LocalDevice, space: Space, succession: Succession) -> Iterator[Problem]:
    """Yields a message for each holder of an old grant that has asked for a new one, and has none."""
    store, now = device.store, device.clock()
    recoveries = store.access_store.known.recoveries
    asking = {
        request.holder: request.read
        for request in recoveries.requests
        if request.read.namespace in succession.predecessors
        and request.holder not in (device.key.public, *succession.former_owners)
        and not recoveries.has_regrant(space.namespace, request.holder)
        and now < store.access_store.heard_at[request.id] + KEPT_FOR
    }
    for holder, read in list(asking.items())[:_MAX_ASKING]:
        target = target_text(space.name, _clear_path(device, space, read))
        write, mirror = _old_role(device, read, holder)
        through = (
            f"the group {party_text(device, read.receiver)}"
            if is_group(read.receiver)
            else party_text(device, read.parent.receiver)
        )
        grant = Grant(target, ids.to_text(holder), write, lifetime=None, mirror=mirror)
        yield Problem(
            f"is asked for by {party_text(device, holder)}, which had {target} through {through} "
            f"before the recovery{_ending(device, read)}. It may be the thief's, so ask its user; "
            f"to let it in, run {grant_command(target, ids.to_text(holder), write=write, mirror=mirror)}",
            actions=[action("Let it in", grant)],
        )
    if len(asking) > _MAX_ASKING:
        yield Problem(
            f"is asked for by {len(asking) - _MAX_ASKING} more devices, which may all be the thief's"
        )


def _ending(device: LocalDevice, old: Capability) -> str:
    if device.store.access_store.is_revoked(old):
        return ", by a grant that was revoked"
    return ", by a grant that has expired" if old.area.has_ended(device.clock()) else ""


def _clear_path(device: LocalDevice, space: Space, old: Capability) -> Path:
    """Returns the path of a capability for a predecessor, in clear if this device has the key."""
    path = old.area.path
    if not (path and is_sealed(old.namespace)):
        return path
    return device.store.spaces.former_keyring(space, old.namespace).open_path(path) or placeholder_path(path)


def _old_role(device: LocalDevice, read: Capability, holder: bytes) -> tuple[bool, bool]:
    """Returns whether the holder of an old grant is known to have been a writer, and whether a mirror."""
    known = device.grant_manager.known(read.namespace)
    write = any((c.mode, c.route) == (Mode.WRITE, read.route) for c in known)
    has_keys = any(note.holder == holder for note in device.store.access_store.key_news(read.namespace).notes)
    return write, is_sealed(read.namespace) and not (write or has_keys or is_group(read.receiver))
