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
from willowd.commands.problems import Problem, action
from willowd.commands.registry.recovery import Accept, LsSetAside
from willowd.device import LocalDevice
from willowd.formats import ids
from willowd.formats.text import count_text, local_time_text, path_text
from willowd.platform import shell

_NAMES_SHOWN = 3
_AUTHORS_SHOWN = 10


def of_space(device: LocalDevice, space: Space, sound: Sequence[Grant]) -> Iterator[Problem]:
    """Yields the problems. `sound` has those of this device's grants that still sync."""
    if sound:
        yield from map(Problem, _held_back(device, space))
    by_author: dict[bytes, list[SetAsidePath]] = defaultdict(list)
    for change in device.store.set_aside.open_paths(space.namespace):
        if not (space.is_mirror and change.is_from_predecessor):  # That is all of its old copy.
            by_author[change.author].append(change)
    for author, changes in list(by_author.items())[:_AUTHORS_SHOWN]:
        yield _set_aside_here(device, space, author, changes)
    if len(by_author) > _AUTHORS_SHOWN:
        yield Problem(
            f"set aside changes by {count_text(len(by_author) - _AUTHORS_SHOWN, 'more device')}",
            actions=[] if space.is_mirror else [action("Look at them", LsSetAside(space.name, None))],
        )
    if any(grant.write and grant.write.delegations and grant not in sound for grant in space.grants):
        yield from map(Problem, _own_work(device, space, [grant for grant in sound if grant.write]))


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
            "which of them were kept; sync with the device that revoked it, or with one that has"
        )


def _set_aside_here(device: LocalDevice, space: Space, author: bytes, changes: list[SetAsidePath]) -> Problem:
    is_own = author == device.key.public
    who = "made on this device" if is_own else f"by {party_text(device, author)}"
    paths = [placeholder_path(change.path) if space.is_mirror else change.path for change in changes]
    until = local_time_text(min(change.time for change in changes) + KEPT_FOR)
    count = count_text(len(changes), "change")
    why = "from before its recovery" if changes[0].is_from_predecessor else "under a grant that has ended"
    start = f"set aside {count} {who}, {why} ({_names(paths)})"
    if changes[0].is_from_predecessor and not is_own:
        start += ", which may be the thief's"
    if space.is_mirror:
        return Problem(f"{start}; they are kept until {until}, so that a member can accept them")
    reviewer = "the new owner" if changes[0].is_from_predecessor else "whoever gave that grant"
    author_id = ids.to_text(author)
    actions = [action("Look at them", LsSetAside(space.name, author_id))]
    look = shell.command("ls", space.name, "--set-aside")
    if is_own:
        step = f"{reviewer} can accept them, and they are sent again once this device may write"
    elif any(device.publisher(space).capability_for(change.path) for change in changes):
        step = f"see {look}, and take them in with {shell.command('accept', space.name)} before {until}"
        actions += [
            action("Accept them", Accept(space.name, author_id)),
            action("Dismiss them", Accept(space.name, author_id, dismiss=True)),
        ]
    else:
        step = f"see {look}; {reviewer} can accept them until {until}"
    return Problem(f"{start}; {step}", actions=actions)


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
            "ask whoever shared it to accept them, or to let this device write again"
        )
    if unsent := sorted(set(paths_of(deliveries.undelivered(space.namespace))) - set(set_aside)):
        yield (
            f"has {count_text(len(unsent), 'change')} made here that may not have reached another device "
            f"before the grant ended ({_names(unsent)}); "
            "they stay set aside until this device may write again"
        )


def _names(paths: Sequence[Path]) -> str:
    return ", ".join(map(path_text, paths[:_NAMES_SHOWN])) + (", …" if len(paths) > _NAMES_SHOWN else "")
