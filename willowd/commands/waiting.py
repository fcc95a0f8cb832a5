"""Files that wait for another device: to hold what `only` leaves out, or to send what is missing here."""

from collections import Counter
from collections.abc import Collection, Iterator

from capabilities.paths import Path, is_prefix
from capabilities.timestamps import SECOND
from store.index.files import State
from store.index.problems import Stage
from store.model.stored_entry import StoredEntry
from store.state.spaces import Space, placeholder_path
from willowd.commands.problems import Problem, action
from willowd.commands.registry.files import Rm
from willowd.commands.registry.spaces import Confirm, Only
from willowd.device import LocalDevice
from willowd.engine import repair
from willowd.formats.text import count_text, path_text, target_text
from willowd.platform import shell

# Content that a peer lacks may be on its way to that peer, so others' files are reported only after this.
PATIENCE = 3600 * SECOND
# One line of `status` names this many files or directories.
_MAX_NAMES = 8


def for_a_holder(device: LocalDevice, space: Space) -> str | None:
    """Returns a message about deselected files that stay until another device holds them, or None."""
    paths = device.store.handovers.waiting(space.namespace)
    if not (paths and space.only):
        return None
    return (
        f"still keeps {count_text(len(paths), 'file')} that 'only' leaves out, until another device shows "
        f"that it holds the same: {_names(paths)}; sync with a device that keeps them, or keep everything "
        f"here with {shell.command('only', space.name)}"
    )


def of_space(device: LocalDevice, space: Space) -> Iterator[Problem]:
    if text := for_a_holder(device, space):
        yield Problem(text, actions=[action("Keep everything here", Only(space.name, []))])
    yield from _for_content(device, space)


def _for_content(device: LocalDevice, space: Space) -> Iterator[Problem]:
    """Says which files no peer has been able to send, and what can be done about them."""
    own, others = _lacking(device, space)
    if paths := {entry.path for entry in own}:
        yield Problem(
            f"waits for {count_text(len(paths), 'file')} that this device wrote and has lost, and that no "
            f"other device has sent back: {_names(paths)}; sync with a device that has them, put them back "
            f"from a backup, or give them up with {shell.command('confirm', space.name, '--about', 'lost')}",
            actions=[action("Give them up", Confirm(space.name, undo=False, about="lost"))],
        )
    if paths := {placeholder_path(entry.path) if space.is_mirror else entry.path for entry in others}:
        target, actions = target_text(space.name, min(paths)), []
        if not space.is_mirror and device.publisher(space).capability_for(min(paths)):
            way_out = f"delete each everywhere, as with {shell.command('rm', target)}"
            actions = [action(f"Delete {path_text(min(paths))} everywhere", Rm(target, recursive=False))]
        else:
            way_out = "delete them on a device that may write"
        yield Problem(
            f"waits for {count_text(len(paths), 'file')} that no device has been able to send: "
            f"{_names(paths)}; sync with the device that wrote them. If they are lost for good, {way_out}",
            actions=actions,
        )


def give_up(device: LocalDevice, space: Space, below: Path, undo: bool) -> list[str]:
    """Answers the question that `_for_content` asks about this device's own files."""
    lost = [entry for entry in _lacking(device, space)[0] if is_prefix(below, entry.path)]
    if not lost:
        return []
    if undo:
        return [f"this device goes on waiting for {count_text(len(lost), 'file')}"]
    count = repair.withdraw(device.store, space, device.publisher(space), lost)
    return [
        f"gave up {count_text(count, 'file')}; a device that has one after all brings it back as a conflict "
        "copy, and one that has only an earlier version may move that to its history"
    ]


def undo_hint(space: Space) -> str:
    """Returns what `confirm --undo` adds, since it cannot know yet whether any peer has the files."""
    return (
        f"if {space.name} had files that no other device has, they cannot come back; "
        f"{shell.command('status')} then names them, and says how to stop waiting"
    )


def _lacking(device: LocalDevice, space: Space) -> tuple[list[StoredEntry], list[StoredEntry]]:
    """Returns the entries to report: first those that this device can take back, and then the rest."""
    store, now, publisher = device.store, device.clock(), device.publisher(space)
    wanted, namespace = store.entries.wanted, space.namespace
    if not wanted.has_any(namespace):
        return [], []
    peers, seen = _peers(device, space), store.address_book.last_seen()
    met_a_peer_lately = any(now - (seen.get(peer) or 0) < PATIENCE for peer in peers)
    found = {
        entry.id: entry
        for entry in (
            *wanted.written_by(namespace, device.key.public, only_denied=met_a_peer_lately),
            *wanted.denied_before(namespace, now - PATIENCE if peers else None),
        )
    }
    # These have a line of their own, with the true cause.
    explained = {*store.problems.below(namespace, Stage.FETCH, ())}
    explained.update(*(store.files.in_state(folder, State.DAMAGED) for folder in space.folders))
    own: list[StoredEntry] = []
    others: list[StoredEntry] = []
    for entry in found.values():
        if entry.path not in explained:
            if publisher.wrote(entry) and publisher.capability_for(entry.path):
                own.append(entry)
            else:
                others.append(entry)
    return own, others


def _peers(device: LocalDevice, space: Space) -> set[bytes]:
    """Returns the other devices that are known to have a live grant for the space."""
    access, now = device.store.access_store.access, device.clock()
    live = [read for read in device.store.reads(space) if access.is_live(read, now)]
    keys = {key for read in live for key in (*read.keys, *access.groups.members(read.receiver))}
    return keys - {device.key.public, space.namespace}


def _names(paths: Collection[Path]) -> str:
    """Names a few files one by one, and many by the directories that hold them."""
    if len(paths) <= _MAX_NAMES:
        return ", ".join(map(path_text, sorted(paths)))
    first, last = min(paths), max(paths)
    depth = next(n for n in range(len(last) + 1) if first[:n] != last[:n])
    groups = Counter(path[:depth] for path in sorted(paths)).most_common()
    names = [path_text(at) if at in paths else f"{n:,} in {path_text(at)}/" for at, n in groups[:_MAX_NAMES]]
    rest = sum(n for _, n in groups[_MAX_NAMES:])
    listed = ", ".join(names)
    return f"{listed} and {rest:,} more" if rest else listed
