"""The commands `revoke` and `unshare`."""

from collections.abc import Iterator

from capabilities.access import is_bench, is_seat
from capabilities.keys import is_group
from capabilities.meadowcap import Capability, Mode
from capabilities.paths import is_prefix
from capabilities.revocation import Cause
from store.state.links import Link
from willowd.commands import links
from willowd.commands.holdings import Holdings, holdings_at
from willowd.commands.parties import find_party, party_text
from willowd.commands.targets import find_place
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.text import count_text, target_text
from willowd.platform import shell
from willowd.reports.done import Done


def revoke(device: LocalDevice, target: str, receiver: str, force: bool = False) -> Done:
    """Ends a receiver's grants at and below a place, also in the spaces whose folders lie there."""
    if links.is_link(device, receiver):
        return links.revoke(device, find_place(device, target)[0], receiver)
    with device.grant_manager.lock:
        outer, *_ = places = holdings_at(device, target)
        key = find_party(device, receiver, {c.receiver for place in places for c in place.grants})
        if key == device.key.public:
            leave = shell.command("leave", outer.space.name)
            raise UserError(f"that is this device's own id; to stop syncing, run {leave}")
        cause_of = device.store.access_store.known.cause_of
        theirs = {place: [c for c in place.grants if c.receiver == key] for place in places}
        # After an expiry or a removal, others may still vouch for the writer. This ends that too.
        ending = {
            place: [
                c
                for c in held
                if place.may_end(c) and place.is_within(c) and cause_of(c) is not Cause.REVOKED
            ]
            for place, held in theirs.items()
        }
        notes = _end(device, ending, advice=None if force else "add --force")
        remaining = [
            text for place in holdings_at(device, target) for text in _other_ways_in(device, place, key)
        ]
    who = party_text(device, key)
    if not any(ending.values()):
        if remaining:
            raise UserError("; also, ".join(dict.fromkeys(remaining)))
        if not any(theirs.values()):
            raise UserError(
                f"this device knows of no grant to {who} in {outer.target}; {_holders_text(device, places)}"
            )
        return Done(hints=[f"the grants of {who} in {outer.target} were revoked already"])
    hints = [_revoked_text(place, ended, who) for place, ended in ending.items() if ended]
    return Done(hints=[*hints, *dict.fromkeys(remaining), *notes])


def holders(device: LocalDevice, target: str) -> str:
    """Returns a sentence that names those whom `revoke` could be given at a place."""
    with device.grant_manager.lock:
        return _holders_text(device, holdings_at(device, target))


def unshare(device: LocalDevice, target: str, *, preview: bool = False) -> Done:
    """Ends every grant, link and waiting code that this device may end at a place, or only names them."""
    with device.grant_manager.lock:
        places = holdings_at(device, target)
        ending = {
            place: [c for c in place.of_others() if place.may_end(c) and place.is_within(c)]
            for place in places
        }
        ended_links = [
            (place, link) for place in places for link in place.links() if is_prefix(place.path, link.path)
        ]
        hints = [
            f"the grant to {party_text(device, receiver)} for {held} {'ends' if preview else 'has ended'}"
            for place, ended in ending.items()
            for receiver, held in dict.fromkeys((c.receiver, place.target_of(c)) for c in ended)
        ]
        hints += [f"{_link_text(*link)} {'ends' if preview else 'has ended'}" for link in ended_links]
        kept = [text for place in places for text in _kept(device, place, ending[place])]
        if not hints:
            hints = [f"this device has no grant or link to end in {places[0].target}"]
        elif any(ending.values()):
            kept.append("the files that they have received stay on their devices")
        if preview:
            return Done(hints=hints + kept)
        notes = _end(device, ending, advice=f"end each with {shell.command('revoke', '--force')}")
        for _, link in ended_links:
            device.store.links.end(link.id)
        device.grant_manager.unshared += [
            (place.space.namespace, place.path) for place in places if place.is_whole
        ]
    device.store.spaces.changed.emit()
    return Done(hints=hints + kept + notes)


def _end(device: LocalDevice, ending: dict[Holdings, list[Capability]], advice: str | None) -> list[str]:
    """Revokes capabilities, and returns what to know about that.

    With `advice`, it refuses to revoke any if that could undo a writer's earlier work.
    """
    for place, ended in ending.items():
        if (
            advice
            and device.store.phases.is_joining(place.space)
            and any(c.mode is Mode.WRITE for c in ended)
        ):
            raise UserError(
                f"this device has not caught up with {place.space.name}, so revoking a writer now would "
                f"undo its earlier work everywhere; sync with another device first, or {advice}"
            )
    notes = []
    for place, ended in ((place, ended) for place, ended in ending.items() if ended):
        space = place.space
        if lacking := device.grant_manager.revoke(ended):
            notes.append(
                f"{count_text(len(lacking), 'file')} of theirs had not arrived, and will if another device "
                f"has the content; {shell.command('ls', space.name)} lists them; 'willowd rm' gives one up"
            )
        if space.keyring:
            is_owner = device.store.spaces.secret(space.namespace)
            started = (
                "a new key has begun" if is_owner else "the owner starts a new key when it hears of this"
            )
            notes.append(f"{started}; 'willowd status' shows who still waits for it")
        notes.append(
            f"other devices go on sending {space.name} until they hear of this; "
            f"{shell.command('grants', space.name)} shows who has heard"
        )
    device.grant_manager.maintain()
    return notes


def _revoked_text(place: Holdings, ended: list[Capability], who: str) -> str:
    below = {c.receiver for c in place.known if _descends(c, ended) and not is_bench(c)} - {ended[0].receiver}
    also = f", and with it {count_text(len(below), 'receiver')} below it" if below else ""
    return f"revoked {who} in {place.target}{also}"


def _descends(capability: Capability, ancestors: list[Capability]) -> bool:
    return any(ancestor.route in capability.links for ancestor in ancestors)


def _holders_text(device: LocalDevice, places: list[Holdings]) -> str:
    names = [
        party_text(device, c.receiver) for place in places for c in place.of_others() if place.may_end(c)
    ]
    names += [link.name for link in places[0].links()]
    if not names:
        return f"nobody has it from this device, as {shell.command('grants', places[0].target)} shows"
    return f"these have it from this device: {', '.join(dict.fromkeys(names))}"


def _other_ways_in(device: LocalDevice, place: Holdings, key: bytes) -> Iterator[str]:
    """Yields a message for each way in which `key` still has access at a place."""
    held = [c for c in place.of_others() if c.receiver == key and not is_seat(c)]
    if place.space.root.user == key:
        yield _owner_text(device, place)
    yield from dict.fromkeys(_stays_text(device, place, capability) for capability in held)
    for group in place.groups_admitting(key) - {key}:
        yield (
            f"{party_text(device, key)} has access through the group {party_text(device, group)}; "
            "remove it there with 'willowd group remove', or revoke the group"
        )


def _kept(device: LocalDevice, place: Holdings, ended: list[Capability]) -> Iterator[str]:
    """Yields a message for everyone who still has access at a place once these grants have ended."""
    if place.space.root.user != device.key.public:
        yield _owner_text(device, place)
    staying = (c for c in place.of_others() if not is_seat(c) and not _descends(c, ended) and c not in ended)
    yield from dict.fromkeys(_stays_text(device, place, capability) for capability in staying)
    for link in (link for link in place.links() if not is_prefix(place.path, link.path)):
        end = shell.command("revoke", place.space.name, "--from", link.name)
        yield f"{_link_text(place, link)} stays, since it covers more than {place.target}; end it with {end}"


def _owner_text(device: LocalDevice, place: Holdings) -> str:
    return f"{party_text(device, place.space.root.user)} owns {place.space.name}, and nobody can revoke that"


def _stays_text(device: LocalDevice, place: Holdings, capability: Capability) -> str:
    who, held = party_text(device, capability.receiver), place.target_of(capability)
    if is_group(capability.receiver):
        who = f"the group {who}"
    if place.may_end(capability):
        return f"{who} has all of {held}, and a grant cannot be ended in part; end it with " + shell.command(
            "revoke", held, "--from", party_text(device, capability.receiver)
        )
    return (
        f"{who} has a grant from {party_text(device, capability.parent.receiver)}, which only that device or "
        "one that it has the folder from can revoke; ask that one"
    )


def _link_text(place: Holdings, link: Link) -> str:
    label = f' ("{link.label}")' if link.label else ""
    return f"the link to {target_text(place.space.name, link.path)}{label}"
