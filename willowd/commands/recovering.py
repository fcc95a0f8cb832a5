"""The command `recover`, by which a member takes a space over from an owner that is lost."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from capabilities.access import Delegated
from capabilities.grants import read_capability
from capabilities.key_news import mark_of
from capabilities.keys import SecretKey, is_group
from capabilities.meadowcap import is_sealed, new_owned_namespace
from capabilities.recovery import MAX_PREDECESSORS, RecoveryKey, Succession
from capabilities.signed_notices import UNSIGNED
from store.state.spaces import Space
from willowd.access.regrants import given_grants, objection
from willowd.commands import recovery_files
from willowd.commands.parties import find_party, name_of, party_text
from willowd.commands.recovery_problems import grant_command
from willowd.commands.targets import find_space, refresh, spaces_inside
from willowd.device import LocalDevice
from willowd.errors import UserError, explain
from willowd.folders import marker
from willowd.formats import ids
from willowd.formats.recovery_files import (
    ListedGrant,
    RecoveryFile,
    has_passphrase,
    parse_recovery_file,
    read_text,
)
from willowd.formats.text import as_local_time, count_text, is_group_name, path_text, target_text, time_text
from willowd.platform import shell
from willowd.reports.access import ListedGrantReport
from willowd.reports.done import Done


def listed_grants(device: LocalDevice, file: str, passphrase: str) -> list[ListedGrantReport]:
    """Returns the grants in a recovery file, as this device knows them now. It changes nothing."""
    found = parse_recovery_file(read_text(file), passphrase)
    space = _space_for(device, found)
    found = _with_own_grants(device, space, found)
    return [_report(device, space, found, grant) for grant in found.grants]


def recover(
    device: LocalDevice,
    file: str,
    passphrase: str,
    keep: Sequence[str] = (),
    drop: Sequence[str] = (),
    *,
    keep_all: bool = False,
) -> Done:
    """Makes this device the owner of a successor. Run again after a crash, it finishes the work."""
    text = read_text(file)
    found = parse_recovery_file(text, passphrase)
    with device.engine.lock(), device.grant_manager.lock:
        device.engine.access_work.follow_successors()
        space = _space_for(device, found)
        found = _with_own_grants(device, space, found)
        reports = [_report(device, space, found, grant) for grant in found.grants]
        chosen = _choose(device, found, reports, keep, drop, keep_all=keep_all)
        is_due = _is_succession_due(device, space)
        if not is_due and not space.former:
            raise UserError(
                f"this device owns {space.name} itself; run this on another member if this one is lost"
            )
        old_reads = [Delegated(read) for grant in found.grants for read in grant.reads]
        device.store.news.learn([found.announcement, *old_reads])
        for grant in found.grants:
            if (name := _name_for(device, grant)) and grant.receiver != device.key.public:
                device.store.access_store.set_name(grant.receiver, name)
        if is_due:
            refresh(device, space, ())
            _announce_successor(device, space, found)
            device.engine.access_work.follow_successors()
            space = find_space(device, space.name)
        device.regranter.give(space, chosen)
        device.regranter.maintain()
    while device.engine.work_one_batch():
        pass
    hints = list(_summary(device, space, found, reports, chosen))
    try:
        recovery_files.check_place(device, file)
        recovery_files.write_file(device, space, file, found, passphrase if has_passphrase(text) else "")
        hints.append(f"{file} is good for another recovery; keep it away from this device")
    except (OSError, UserError) as error:
        hints.append(
            f"the recovery file still works, but its list of grants was not refreshed: {explain(error)}"
        )
    hints += (
        f"{inner.name}, a space of its own inside it, is not recovered by this. If the lost device has "
        "it, recover it with its own file, or have that device revoked there"
        for inner in spaces_inside(device, find_space(device, space.name), ())
    )
    return Done(hints=hints)


def _space_for(device: LocalDevice, found: RecoveryFile) -> Space:
    """Returns the space that the file can recover on this device, or raises `UserError`."""
    store, key = device.store, SecretKey(found.seed).public
    keys = {found.announcement.namespace: found.announcement} | store.access_store.known.recoveries.keys
    spaces = [s for s in store.spaces.all() if s.namespace in keys and keys[s.namespace].key == key]
    if not spaces:
        if store.spaces.get(found.announcement.namespace):
            raise UserError(
                "this device has heard of another recovery key for that space first; "
                "run this on another member"
            )
        raise UserError(
            f"this is the recovery file of another space, which its owner calls '{found.name}'; "
            "run this on a member of that space"
        )
    space = min(spaces, key=lambda space: space.namespace in store.access_store.access.succeeded)
    if lack := _lack(device, space):
        raise UserError(f"this device cannot recover {space.name}, because {lack}")
    return space


def _with_own_grants(device: LocalDevice, space: Space, found: RecoveryFile) -> RecoveryFile:
    """Returns the file with the grants added that this device itself gave in the space to be recovered."""
    if _is_succession_due(device, space):
        namespace = space.namespace
    elif space.former and found.announcement.namespace != space.namespace:  # An earlier run was cut short.
        namespace = space.former[-1].namespace
    else:
        return found
    listed = {read for grant in found.grants for read in grant.reads}
    own = (grant for grant in given_grants(device.store, space, namespace) if grant.reads[-1] not in listed)
    return replace(found, grants=(*found.grants, *own))


def _lack(device: LocalDevice, space: Space) -> str | None:
    """Returns what keeps this device from having the whole space, with the next step."""
    store, elsewhere = device.store, "run this on a member that has the whole space"
    if space.is_mirror:
        return f"it is only a mirror; {elsewhere}"
    if all(grant.area.path for grant in space.grants):
        return f"its grant is for only a part; {elsewhere}"
    if space.only:
        return f"it keeps only some paths; {elsewhere}"
    has_synced = (
        store.entries.has_any(space.namespace) or space.namespace in store.access_store.known.recoveries.keys
    )
    has_keys = space.keyring is None or any(not holding.path for holding in space.keyring.holdings)
    if store.phases.is_joining(space) or not (has_synced and has_keys):
        return "it has not caught up since it joined or lost its index; sync with another member first"
    if not all(map(marker.is_present, space.folders)):
        return f"a folder is missing; see {shell.command('status')}"
    return None


def _is_succession_due(device: LocalDevice, space: Space) -> bool:
    """Returns True unless this device owns the space already, and has heard of no other successor."""
    known = device.store.access_store.known
    is_contested = space.namespace in known.access.succeeded or bool(known.recoveries.rivals(space.namespace))
    return is_contested or space.root.user != device.key.public


def _lineage(device: LocalDevice, space: Space, found: RecoveryFile) -> tuple[list[bytes], list[bytes]]:
    """Returns every space that is known to have the file's key, and their owners other than this device."""
    key, recoveries = SecretKey(found.seed).public, device.store.access_store.known.recoveries
    successions = [s for s in recoveries.by_successor.values() if s.announcement.key == key]
    listed = [read_capability(read) for grant in found.grants for read in grant.reads]
    spaces = {space.namespace, found.announcement.namespace, *(read.namespace for read in listed)}
    owners = {space.root.user, *(read.user for read in listed)}
    for succession in successions:
        spaces |= {succession.successor, *succession.predecessors}
        owners |= {succession.owner, *succession.former_owners}
    return sorted(spaces), sorted(owners - {device.key.public})


def _announce_successor(device: LocalDevice, space: Space, found: RecoveryFile) -> None:
    predecessors, former_owners = _lineage(device, space, found)
    if max(len(predecessors), len(former_owners)) > MAX_PREDECESSORS:
        raise UserError(
            f"this space has been recovered {MAX_PREDECESSORS} times; share the folder as a new space"
        )
    key = SecretKey(found.seed)
    successor = new_owned_namespace(device.random, sealed=is_sealed(space.namespace))
    revoked = recovery_files.revoked_marks(device, found, predecessors)
    announcement = RecoveryKey(UNSIGNED, successor.public, key.public).signed_by(successor)
    succession = Succession(
        UNSIGNED, announcement, tuple(predecessors), device.key.public, tuple(former_owners), revoked
    )
    device.store.spaces.add_secret(successor.public, successor.seed)
    device.store.news.learn([succession.signed_by(key)])


def _report(device: LocalDevice, space: Space, found: RecoveryFile, grant: ListedGrant) -> ListedGrantReport:
    access_store = device.store.access_store
    known, read = access_store.known, grant.read
    revocations = known.access.revocations.of(read)
    is_left_out = False
    # The file may not have been refreshed since an earlier recovery.
    if read.namespace != space.namespace and space.former:
        carried = [r for r in known.recoveries.regrants if (r.successor, r.read) == (space.namespace, read)]
        is_left_out = (
            not carried and grant.receiver != device.key.public and space.root.user != device.key.public
        )
        if carried:
            routes = {regrant.route for regrant in carried}
            revocations = [r for r in known.access.revocations.by_id.values() if r.capability.route in routes]
    heard = min(
        (access_store.heard_at[r.id] for r in revocations if r.id in access_store.heard_at), default=None
    )
    is_revoked = revocations or any(mark_of(link) in found.revoked for link in read.lineage)
    state = "revoked" if is_revoked or is_left_out else "live"
    return ListedGrantReport(
        space=space.name,
        path=path_text(grant.path),
        receiver=ids.to_text(grant.receiver),
        name=_name_for(device, grant),
        kind="group" if is_group(grant.receiver) else "mirror" if grant.mirror else "device",
        write=grant.write,
        expires=None if grant.end is None else time_text(grant.end),
        state="expired" if grant.end is not None and grant.end <= device.clock() else state,
        revoked_at=None if heard is None else time_text(heard),
        objection=objection(known.access.groups, grant.receiver, _lineage(device, space, found)[1]),
        is_this_device=grant.receiver == device.key.public,
    )


def _name_for(device: LocalDevice, grant: ListedGrant) -> str | None:
    """Returns this device's name for a receiver, or else the former owner's, if that is free here."""
    is_free = grant.name and is_group_name(grant.name) and grant.name not in device.store.access_store.names()
    return name_of(device, grant.receiver) or (grant.name if is_free else None)


def _choose(
    device: LocalDevice,
    found: RecoveryFile,
    reports: list[ListedGrantReport],
    keep: Sequence[str],
    drop: Sequence[str],
    *,
    keep_all: bool,
) -> list[ListedGrant]:
    """Returns the grants to give again: by default the live ones."""
    named = {report.name: grant.receiver for grant, report in zip(found.grants, reports, strict=True)}
    receivers = {grant.receiver for grant in found.grants}
    kept, dropped = (
        {named.get(typed) or find_party(device, typed, receivers) for typed in some} for some in (keep, drop)
    )
    for unknown in sorted((kept | dropped) - receivers):
        raise UserError(
            f"the recovery file lists no grant to {party_text(device, unknown)}; "
            f"{shell.command('recover', 'FILE', '--list')} shows those that it has"
        )
    return [
        grant
        for grant, report in zip(found.grants, reports, strict=True)
        if grant.receiver not in dropped
        and report.state != "expired"
        and not report.objection
        and (report.state == "live" or keep_all or grant.receiver in kept)
    ]


def _summary(
    device: LocalDevice,
    space: Space,
    found: RecoveryFile,
    reports: list[ListedGrantReport],
    chosen: list[ListedGrant],
) -> Iterator[str]:
    yield f"this device now owns {space.name}; the others follow as they meet it, or a device that has"
    for grant, report in zip(found.grants, reports, strict=True):
        who, target = party_text(device, grant.receiver), target_text(space.name, grant.path)
        if report.is_this_device or report.state == "expired":
            continue
        if grant in chosen:
            yield f"granted {target} again to {who}"
            continue
        reason = report.objection or ("you left it out" if report.state == "live" else "it was revoked")
        heard = None if report.objection else report.revoked_at
        when = f", as heard at {as_local_time(heard)}" if heard else ""
        later = grant_command(target, report.receiver, write=grant.write, mirror=grant.mirror)
        yield f"did not grant {target} to {who}, because {reason}{when}; to let it in, run {later}"
    succession = device.store.access_store.known.recoveries.by_successor[space.namespace]
    for former in sorted({*succession.former_owners} - {grant.receiver for grant in found.grants}):
        yield f"{party_text(device, former)} is a former owner, so it is shut out unless you share with it"
    if left := device.store.set_aside.open_paths(space.namespace):
        yield f"set aside {count_text(len(left), 'change')}; see {shell.command('status')}"
    yield (
        "whatever the former owner's device changed before now has come along; "
        f"{shell.command('history', space.name)} lists the earlier versions, "
        f"and {shell.command('restore', space.name, '--at', 'TIME')} takes everything back to before the loss"
    )
    yield "what only the other devices have is set aside here as they connect, for you to look at and accept"
    yield "the former owner's links have ended, and any mirror fetches everything again"
