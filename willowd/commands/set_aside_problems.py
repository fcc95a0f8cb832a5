"""What `status` says about work that does not stand, because the grant that it was done under has ended."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from capabilities.grants import Grant
from capabilities.paths import Path, is_prefix, outermost
from store.index.set_aside import KEPT_FOR, SetAsidePath
from store.model.records import dominates
from store.model.stored_entry import StoredEntry
from store.peer.inquiry_view import MAX_IDS
from store.state.spaces import Space, placeholder_path
from willowd.commands.parties import party_text
from willowd.device import LocalDevice
from willowd.formats.text import count_text, path_text, time_text
from willowd.platform import shell

_NAMES_SHOWN = 3
_AUTHORS_SHOWN = 10


def of_space(device: LocalDevice, space: Space, sound: Sequence[Grant]) -> Iterator[str]:
    """Yields the messages. `sound` has those of this device's grants that still sync."""
    if sound:
        yield from _held_back(device, space)
    by_author: dict[bytes, list[SetAsidePath]] = defaultdict(list)
    for change in device.store.set_aside.open_paths(space.namespace):
        if not (space.is_mirror and change.is_from_predecessor):  # That is all of its old copy.
            by_author[change.author].append(change)
    for author, changes in list(by_author.items())[:_AUTHORS_SHOWN]:
        yield _set_aside_here(device, space, author, changes)
    if len(by_author) > _AUTHORS_SHOWN:
        yield f"set aside changes by {count_text(len(by_author) - _AUTHORS_SHOWN, 'more device')}"
    if any(grant.write and grant.write.delegations and grant not in sound for grant in space.grants):
        yield from _own_work(device, space, [grant for grant in sound if grant.write])


def _held_back(device: LocalDevice, space: Space) -> Iterator[str]:
    quarantine = device.store.quarantine
    granted = outermost(space.shown_path(grant.area.path) for grant in space.grants if space.former)
    if count := sum(quarantine.count(space.namespace, path, of_predecessors=True) for path in granted):
        yield (
            f"holds back {count_text(count, 'change')} from before its recovery until it learns which the "
            "new owner kept; sync with that device, or with one that has"
        )
    if count := quarantine.count(space.namespace):
        yield (
            f"holds back {count_text(count, 'change')} by a revoked writer until it learns "
            "which the revoker kept; sync with the revoker, or with a device that has"
        )


def _set_aside_here(device: LocalDevice, space: Space, author: bytes, changes: list[SetAsidePath]) -> str:
    is_own = author == device.key.public
    who = "made on this device" if is_own else f"by {party_text(device, author)}"
    paths = [placeholder_path(change.path) if space.is_mirror else change.path for change in changes]
    until = time_text(min(change.time for change in changes) + KEPT_FOR)
    count = count_text(len(changes), "change")
    why = "from before its recovery" if changes[0].is_from_predecessor else "under a grant that has ended"
    start = f"set aside {count} {who}, {why} ({_names(paths)})"
    if changes[0].is_from_predecessor and not is_own:
        start += ", which may be the thief's"
    if space.is_mirror:
        return f"{start}; they are kept for the granter until {until}"
    reviewer = "new owner" if changes[0].is_from_predecessor else "granter"
    if is_own:
        return f"{start}; the {reviewer} can accept them, and they go out again with a new grant to write"
    look = shell.command("ls", space.name, "--set-aside")
    if any(device.publisher(space).capability_for(change.path) for change in changes):
        return (
            f"{start}; see {look}, and take them in with {shell.command('accept', space.name)} before {until}"
        )
    return f"{start}; see {look}. The {reviewer} can accept them until {until}"


def _own_work(device: LocalDevice, space: Space, writable: Sequence[Grant]) -> Iterator[str]:
    """Yields what has become of this device's changes in the places where it may no longer write."""

    def is_replaced(entry: StoredEntry) -> bool:
        others = device.store.entries.at(space.namespace, entry.path)
        return any(dominates(other.record.vector, entry.record.vector) for other in others)

    def paths_of(entries: Iterable[StoredEntry]) -> list[Path]:
        return sorted(
            entry.path
            for entry in entries
            if not is_replaced(entry)
            and not any(is_prefix(grant.area.path, entry.entry_path) for grant in writable)
        )

    deliveries = device.store.deliveries
    set_aside = paths_of(deliveries.set_aside_elsewhere(space.namespace))
    if set_aside:
        count = "at least " * (len(set_aside) >= MAX_IDS) + count_text(len(set_aside), "change")
        yield (
            f"has {count} made here that the others set aside "
            f"when the grant ended ({_names(set_aside)}); "
            "ask the granter to accept them, or for a new grant to write"
        )
    if unsent := sorted(set(paths_of(deliveries.undelivered(space.namespace))) - set(set_aside)):
        yield (
            f"has {count_text(len(unsent), 'change')} made here that may not have reached another device "
            f"before the grant ended ({_names(unsent)}); "
            "they stay set aside until there is a new grant to write"
        )


def _names(paths: Sequence[Path]) -> str:
    return ", ".join(map(path_text, paths[:_NAMES_SHOWN])) + (", …" if len(paths) > _NAMES_SHOWN else "")
