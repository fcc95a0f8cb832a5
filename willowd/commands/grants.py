"""The command `grant`, and the grants that `share` makes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from msgspec import Struct, structs

from capabilities.encoding import MAX_NUMBER
from capabilities.errors import Unauthorised
from capabilities.grants import Grant
from capabilities.keys import is_group
from capabilities.meadowcap import is_sealed
from capabilities.paths import Path, is_prefix
from store.state.spaces import Space
from willowd.access.regrants import objection
from willowd.commands.parties import about_match, find_party, name_of, party_text
from willowd.commands.targets import exists, find_granted
from willowd.device import LocalDevice
from willowd.errors import NeedsConsent, UserError
from willowd.folders import nesting
from willowd.folders.outer_rules import Cover, cover_of
from willowd.formats.text import local_time_text, path_text, target_text
from willowd.formats.tickets import MAX_INNER, Ticket
from willowd.platform import shell
from willowd.reports.done import Done


class InnerSpace(Struct, frozen=True):
    """A space whose folder lies inside a shared one, and which is granted along with it."""

    names: Path  # These lead from the shared directory to the inner folder.
    target: str
    write: bool


class Plan(Struct, frozen=True):
    """What a grant will give, once its receiver is known."""

    target: str
    write: bool
    lifetime: int | None  # This is in microseconds.
    inner: tuple[InnerSpace, ...] = ()
    hints: tuple[str, ...] = ()  # These say which inner spaces go along, and which do not.


def grant(
    device: LocalDevice,
    target: str,
    receiver: str,
    write: bool,
    lifetime: int | None,
    mirror: bool = False,
    pass_on: bool | None = None,
) -> Done:
    """Passes on one of this device's grants, and returns the ticket. See `plan` for `pass_on`."""
    key = find_party(device, receiver)
    if mirror:
        _check_mirror(find_granted(device, target)[0], key, write=write)
    planned = plan(device, target, write, lifetime, mirror=mirror, pass_on=pass_on)
    ticket, hints = issue(device, planned, key, mirror=mirror)
    if match := about_match(device, receiver, key):
        hints[:0] = match
    elif receiver != party_text(device, key) and name_of(device, key):
        hints.insert(0, f"this ticket is for {party_text(device, key)}")
    taker = "each device of the group" if is_group(key) else "the other device"
    join = shell.command("join", "TICKET") if mirror else shell.command("join", "TICKET", "DIR")
    hints += [*planned.hints, f"{taker} takes this ticket with {join}"]
    if find_granted(device, target)[0].keyring and is_group(key):
        hints.append("their keys come by sync, so let this device meet one of them, or a mirror")
    return Done(ticket.text(), hints)


def plan(
    device: LocalDevice,
    target: str,
    write: bool,
    lifetime: int | None,
    *,
    mirror: bool = False,
    pass_on: bool | None = None,
) -> Plan:
    """Checks that this device can grant `target`, and finds the spaces inside it. It changes nothing.

    `pass_on` says whether an inner space goes along though it is someone else's, or though the outer ignore
    rules name files in it. With None, such a space raises `NeedsConsent`.
    """
    space, path, granted = find_granted(device, target)
    _grant_to_pass_on(device, space, path, granted, write=write, mirror=mirror)
    inner, hints, doubts = [], [], []
    for place in nesting.places_below(space, path):
        occupant = nesting.occupant_of(device.store, place)
        if occupant is None or nesting.lies_in_vacant_place(device.store, space, place):
            continue
        found, folder = occupant
        part, cover = (
            target_text(found.name, folder.path if folder in found.folders else ()),
            cover_of(device.store, place),
        )
        doubt = _doubt_about(device, space, found, cover)
        try:
            if mirror:
                raise UserError("a mirror is given each space by itself")
            if cover is Cover.ALL:
                raise UserError(f"{space.name} ignores its directory")
            may_write = write and _may_pass_on_writing(device, part)
            check_may_grant(device, part, write=may_write)
            if doubt and pass_on is False:
                raise UserError(f"it {doubt}; add --pass-on to share it all the same")
        except UserError as error:
            hints.append(f"{part} lies inside, and is left out: {error}")
            continue
        doubts += [f"{part}, which {doubt}"] if doubt else []
        inner.append(InnerSpace(place.path[len(path) :], part, may_write))
        hints.append(_inner_hint(inner[-1], cover))
    if len(inner) > MAX_INNER:
        raise UserError(f"{target} holds over {MAX_INNER} other spaces; share smaller parts of it")
    if doubts and pass_on is None:
        raise NeedsConsent(f"{target} holds {'; and '.join(doubts)}. That would be shared too", "pass_on_ok")
    return Plan(target, write, lifetime, tuple(inner), tuple(hints))


def issue(
    device: LocalDevice, planned: Plan, key: bytes, *, mirror: bool = False
) -> tuple[Ticket, list[str]]:
    """Makes the planned grants for a receiver, and returns their ticket with hints."""
    if key == device.key.public:
        raise UserError(
            "that is this device's own id; give --to the output of 'willowd id' on the other device"
        )
    included, left_out = [], []
    for inner in planned.inner:
        try:
            check_may_grant(device, inner.target, write=inner.write)
            _check_role(device, find_granted(device, inner.target)[0], key, mirror=False)
            included.append(inner)
        except UserError as error:
            left_out.append(f"{inner.target} is left out after all: {error}")
    ticket, hints = _pass_on(device, planned.target, key, planned.write, planned.lifetime, mirror=mirror)
    tickets = []
    for inner in included:
        given, _ = _pass_on(device, inner.target, key, inner.write, planned.lifetime, mirror=False)
        device.store.spaces.nesting.note_given_along(ticket.grant.read, given.grant.read)
        tickets.append((inner.names, given))
    return structs.replace(ticket, inner=tuple(tickets)), hints + left_out


def _doubt_about(device: LocalDevice, outer: Space, inner: Space, cover: Cover) -> str | None:
    """Returns why the user must agree before an inner space goes along, in words that follow "it"."""
    doubts = []
    if inner.root.user != device.key.public:
        doubts.append(f"is {party_text(device, inner.root.user)}'s")
    if cover is Cover.SOME_FILES:
        doubts.append(
            f"has files that the ignore rules of {outer.name} name, though those do not apply in it"
        )
    return " and ".join(doubts) or None


def _inner_hint(inner: InnerSpace, cover: Cover) -> str:
    rights = "read and write" if inner.write else "read"
    rules = "" if cover is Cover.NO_RULES else "; only its own .willowignore applies there"
    return (
        f"this includes {path_text(inner.names)}, to {rights}, which is also synced as {inner.target}{rules}"
    )


def _may_pass_on_writing(device: LocalDevice, target: str) -> bool:
    with suppress(UserError):
        check_may_grant(device, target, write=True)
        return True
    return False


def _pass_on(
    device: LocalDevice, target: str, key: bytes, write: bool, lifetime: int | None, *, mirror: bool
) -> tuple[Ticket, list[str]]:
    """Makes one grant, and returns its ticket with hints."""
    space, path, granted = find_granted(device, target)
    now = device.clock()
    hints = _check_role(device, space, key, mirror=mirror)
    own = _grant_to_pass_on(device, space, path, granted, write=write, mirror=mirror)
    end = own.area.end
    if lifetime is not None:
        end = min(max(now, own.area.start) + lifetime, end or MAX_NUMBER)
    if end is not None:
        hints.append(
            f"it ends at {local_time_text(end)}" + (", with this device's own" if end == own.area.end else "")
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
    return Ticket(space.name, passed, tuple(map(str, device.addresses())), keys), hints


def check_may_grant(device: LocalDevice, target: str, *, write: bool) -> None:
    """Raises `UserError` unless this device has a grant for `target` that it can pass on."""
    _grant_to_pass_on(device, *find_granted(device, target), write=write, mirror=False)


def _about_recovery(device: LocalDevice, space: Space, passed: Grant) -> Iterator[str]:
    """Yields what to know about a grant in a space that has been recovered."""
    known = device.store.access_store.known
    if succession := known.recoveries.by_successor.get(space.namespace):
        if reason := objection(known.access.groups, passed.read.receiver, succession.former_owners):
            yield f"this may let in whoever has the former owner's device, because {reason}"
        if any(regrant.route == passed.read.route for regrant in known.recoveries.regrants):
            yield "a device that had this space before its recovery gets the ticket by sync"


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
        raise UserError(f"this device's grant for {target} {how}; ask for it to be shared again")
    own = [own for own in live if own.read.receiver == device.key.public]
    if not own:
        raise UserError(
            f"this device has {target} through a group, whose grant cannot be passed on; "
            "add the device with 'willowd group add', or ask whoever shared it"
        )
    usable = [own for own in own if own.write or not write]
    if not usable:
        raise UserError(f"this device may only read {target}; grant it without --write")
    if is_sealed(space.namespace) and not mirror:
        usable = [own for own in usable if space.keyring and space.keyring.of(own.read)]
        if not usable:
            raise UserError(f"this device has no key to {target}; grant it with --mirror, or ask a member")
    return max(usable, key=lambda own: (own.area.end or MAX_NUMBER, -len(own.read.delegations)))
