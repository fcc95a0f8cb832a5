"""What `status` says about access."""

from collections.abc import Iterator

from capabilities.access import Lapse, is_bench_for, is_seat
from capabilities.approvals import approvers
from capabilities.grants import Grant
from capabilities.keys import is_group
from capabilities.paths import Path, is_prefix, outermost
from store.state.spaces import Space
from willowd.commands import key_problems, recovery_problems, set_aside_problems
from willowd.commands.parties import party_text
from willowd.commands.problems import Problem, action
from willowd.commands.registry.access import Revoke
from willowd.device import LocalDevice
from willowd.errors import explain
from willowd.formats import ids
from willowd.formats.text import duration_text, local_time_text, target_text
from willowd.platform import shell

_LATE_SHOWN = 100


def of_device(device: LocalDevice) -> Iterator[str]:
    """Yields the problems that belong to no one space: groups, clocks and the log."""
    store = device.store
    groups = store.access_store.groups
    for group in dict.fromkeys(version.group for version in groups):
        name = party_text(device, group)
        if not (branches := groups.branches(group)):
            yield f"the group {name} has grown too large, and admits nobody; make a new one and grant to it"
        elif len(branches) > 1:
            yield (
                f"the group {name} has forked: it was changed in two places at once, and admits only devices "
                "that both versions admit. Any change by an admin of both ends that; if there is none, "
                "make a new group and grant to it"
            )
    yield from clock_problems(device)
    if store.audit.trouble is not None:
        yield f"the log is not being written: {explain(store.audit.trouble)}"


def clock_problems(device: LocalDevice) -> Iterator[str]:
    for skew in device.store.clocks.skews(device.clock()):
        side = "ahead of" if skew.seconds > 0 else "behind"
        yield (
            f"the clock of {party_text(device, skew.device)} runs {duration_text(abs(skew.seconds))} {side} "
            "this device's; set both right, or changes may not reach a device whose access has an end date"
        )


def of_space(device: LocalDevice, space: Space) -> Iterator[Problem]:
    """Yields each access problem of a space."""
    yield from recovery_problems.of_space(device, space)
    if space.namespace in device.store.access_store.access.succeeded:
        yield from set_aside_problems.of_space(device, space, ())
        return
    troubles = {grant: _trouble(device, grant) for grant in space.grants}
    sound = [grant for grant, trouble in troubles.items() if trouble is None]
    # Where several grants have one path, only the latest one's trouble is shown.
    for path, trouble in sorted({grant.area.path: trouble for grant, trouble in troubles.items()}.items()):
        if trouble and not any(is_prefix(grant.area.path, path) for grant in sound):
            yield Problem(_with_what_syncs(space, path, trouble, sound), space.shown_path(path))
    yield from set_aside_problems.of_space(device, space, sound)
    for flood in device.store.access_store.over_quota.values():
        if flood.namespace == space.namespace and not device.store.access_store.is_revoked(flood):
            who = party_text(device, flood.receiver)
            yield Problem(
                f"drops further grants and revocations made by or below {who}, who has made thousands; "
                f"end its access with {shell.command('revoke', space.name, '--from', who)}",
                actions=[action("End its access", Revoke(space.name, ids.to_text(flood.receiver)))],
            )
    if sound:
        yield from _waits(device, space, sound)
        yield from key_problems.of_space(device, space)
        if not space.is_mirror:
            yield from _dated_too_late(device, space)


def _with_what_syncs(space: Space, path: Path, trouble: str, sound: list[Grant]) -> str:
    """Returns the message about a grant that does not sync, naming the parts of the space that still do."""
    paths = outermost(grant.area.path for grant in sound)
    parts = ", ".join(target_text(space.name, space.shown_path(one)) for one in paths)
    if not parts:
        return trouble
    if not any(is_prefix(path, one) for one in paths):
        return f"{trouble}. {parts} still syncs"
    return f"syncs only in {parts}. The rest is left out, because {trouble.partition('because ')[2]}"


def _trouble(device: LocalDevice, grant: Grant) -> str | None:
    """Returns why one of this device's grants does not sync, or None if it does."""
    access_store, now, me = device.store.access_store, device.clock(), device.key.public
    access, denial, group = access_store.access, access_store.denial(grant.read), grant.read.receiver
    if grant.area.has_ended(now):
        return "no longer syncs, because its grant has expired; ask whoever shared it to share it again"
    if deciding := access.revocations.deciding(grant.read):
        revoker = party_text(device, deciding[0].signed.signer)
        return (
            f"no longer syncs, because its grant was revoked by {revoker}; "
            "its files stay here. To go on, ask for it to be shared again"
        )
    if denial is Lapse.EXPIRED:
        return "was refused, because its grant has expired by another device's clock; check both clocks"
    if not is_group(group):
        return None
    admitted = access.groups.admits(group, me, approvers(access.approvals, me, now))
    if denial is Lapse.NOT_IN_GROUP or (access.groups.chain(group) and not admitted):
        source = "another device says that " if admitted or not access.groups.chain(group) else ""
        return (
            f"does not sync, because {source}the group {party_text(device, group)} does not admit "
            "this device: it was removed, is not added yet, or needs approvals ('willowd group request'). "
            "Its files stay here"
        )
    return None


def _waits(device: LocalDevice, space: Space, sound: list[Grant]) -> Iterator[Problem]:
    """Yields the changes of write access through a group that wait for the granter to hear of them."""
    access_store, now, me = device.store.access_store, device.clock(), device.key.public
    access, writes = access_store.access, access_store.writes(space.grants)
    for grant in sound:
        path, group = grant.area.path, grant.read.receiver
        is_member = not access.groups.chain(group) or access.groups.admits(group, me)
        if (
            grant.write
            and is_group(group)
            and is_member
            and not any(is_prefix(w.area.path, path) for w in writes)
        ):
            granter = party_text(device, grant.read.parent.receiver)
            yield Problem(
                f"waits to write until {granter}, who shared it, has heard that this device is in the group; "
                "sync with it, or with a device that will",
                space.shown_path(path),
            )
    live = [
        c
        for c in access_store.known.capabilities()
        if c.namespace == space.namespace and access.is_live(c, now)
    ]
    for seat in filter(is_seat, live):
        served = [write.receiver for write in live if is_bench_for(seat.parent, write)]
        if served and all(
            access.groups.chain(g) and not access.groups.admits(g, seat.receiver) for g in served
        ):
            yield Problem(
                f"waits for {party_text(device, seat.parent.receiver)}, who shared it, "
                f"to hear that {party_text(device, seat.receiver)} has left the group; "
                "until then that device's changes may still come in through others",
                space.shown_path(seat.area.path),
            )


def _dated_too_late(device: LocalDevice, space: Space) -> Iterator[Problem]:
    """Yields entries that are dated past a live grant's end, and so do not reach its holder.

    Editing the file does not help, because its author's next entry at that path is dated later still.
    """
    store, now = device.store, device.clock()
    areas = [
        read.area for read in store.reads(space) if read.area.end and store.access_store.is_live(read, now)
    ]
    first_end = min((area.end for area in areas if area.end), default=None)
    for entry in store.entries.dated_from(space.namespace, first_end, _LATE_SHOWN) if first_end else ():
        if any(is_prefix(area.path, entry.entry_path) and area.has_ended(entry.timestamp) for area in areas):
            yield Problem(
                f"was dated {local_time_text(entry.timestamp)} by a wrong clock, so it does not reach a "
                "device whose access ends sooner; rename it, or grant for longer",
                entry.path,
            )
