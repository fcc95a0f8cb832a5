"""The command `accept`, and the forms of `ls` and `cat` that show what is set aside."""

from collections.abc import Iterator
from contextlib import suppress

from capabilities.errors import Invalid
from capabilities.paths import Path
from store.index.set_aside import KEPT_FOR, Review, SetAsideEntry
from store.state.spaces import Space
from willowd.commands.files import read_copy
from willowd.commands.parties import find_party, name_of, party_text
from willowd.commands.problems import how_to_set
from willowd.commands.targets import check_may_write, find_target, problems_at, refresh
from willowd.device import LocalDevice
from willowd.engine.vouching import content_of
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.text import count_text, local_time_text, path_text, target_text, time_text
from willowd.merging.meta import Kind
from willowd.merging.versions import Version
from willowd.platform import shell
from willowd.reports.done import Done
from willowd.reports.files import SetAsideReport

# One transaction accepts this many changes.
_BATCH = 500


def listing(device: LocalDevice, target: str, author: str | None) -> list[SetAsideReport]:
    space, prefix = find_target(device, target)
    device.engine.merge_dirty_paths()
    return [_report(device, item) for item in _chosen(device, space, prefix, author)]


def cat(device: LocalDevice, target: str, author: str | None) -> Iterator[bytes]:
    space, path = find_target(device, target)
    device.engine.merge_dirty_paths()
    found = [item.entry for item in _chosen(device, space, path, author) if item.entry.path == path]
    if not found:
        raise UserError(f"no version of {target} is set aside here; {_list_command(space)} lists what is")
    if len(found) > 1:
        authors = ", ".join(party_text(device, entry.subspace) for entry in found)
        raise UserError(f"several versions of {target} are set aside; add --from with one of: {authors}")
    [entry], version = found, Version.of_entry(found[0])
    if version.kind is not Kind.FILE:
        raise UserError(
            f"what is set aside at {target} is not a file; {_list_command(space)} says what it is"
        )
    copy = content_of(device.store, entry)
    if copy is None and version.content.size:
        raise UserError(f"the set-aside content of {target} has not arrived; sync with a device that has it")
    yield from read_copy(device, copy.id if copy else None, version.content, target)


def accept(device: LocalDevice, target: str, author: str | None) -> Done:
    """Publishes the set-aside versions at and below `target` as this device's own."""
    with device.engine.lock():
        space, prefix = find_target(device, target)
        refresh(device, space, prefix)
        chosen = _need_some(device, space, prefix, author)
        publisher = device.publisher(space)
        allowed = [item for item in chosen if publisher.capability_for(item.entry.path)]
        if not allowed:
            check_may_write(device, space, chosen[0].entry.path)
        accepted = sum(
            _accept_batch(device, space, allowed[at : at + _BATCH]) for at in range(0, len(allowed), _BATCH)
        )
        device.engine.merge_dirty_paths()
        left = [item for item in _chosen(device, space, prefix, author) if item.review is Review.OPEN]
    lacking = (
        f"{count_text(len(left), 'change')} could not be accepted: the content has not arrived, "
        "or this device may not write there. Sync with a device that has it, and run this again. "
        f"If it still does not arrive, dismiss other changes, or make room with {how_to_set('history_size')}"
    )
    if not accepted:
        raise UserError(lacking)
    hints = [f"accepted {count_text(accepted, 'change')}; any version that this replaced is in the history"]
    return Done(hints=hints + [lacking] * bool(left) + problems_at(device, space, prefix))


def dismiss(device: LocalDevice, target: str, author: str | None) -> Done:
    """Stops reporting the set-aside versions at and below `target`. They can still be accepted."""
    with device.engine.lock():
        space, prefix = find_target(device, target)
        device.engine.merge_dirty_paths()
        chosen = _need_some(device, space, prefix, author)
        with device.store.index.transaction():
            for item in chosen:
                device.store.set_aside.mark(item, Review.DISMISSED)
            # The content of other changes may fit now.
            device.store.entries.dirty_paths.add_set_aside(space.namespace)
    until = local_time_text(min(item.time for item in chosen) + KEPT_FOR)
    return Done(
        hints=[f"dismissed {count_text(len(chosen), 'change')}, which can still be accepted until {until}"]
    )


def _accept_batch(device: LocalDevice, space: Space, items: list[SetAsideEntry]) -> int:
    count = 0
    with device.store.index.transaction():
        review = device.engine.access_work.review(space)
        for item in items:
            with suppress(Invalid):  # It stays set aside, and is counted as left.
                count += review.would_change(item.entry) and review.take_in(item.entry)
    return count


def _chosen(device: LocalDevice, space: Space, prefix: Path, author: str | None) -> list[SetAsideEntry]:
    """Returns the changes at and below a path that could be accepted, with the newest at each path first."""
    wanted = None if author is None else find_party(device, author)
    groups = device.store.access_store.groups
    found = [
        item
        for item in device.store.set_aside.below(space.namespace, prefix)
        if item.review in (Review.OPEN, Review.DISMISSED)
        and (wanted in (None, item.entry.subspace) or groups.has_named(wanted or b"", item.entry.subspace))
    ]
    return sorted(found, key=lambda item: (item.entry.path, -item.entry.timestamp))


def _need_some(device: LocalDevice, space: Space, prefix: Path, author: str | None) -> list[SetAsideEntry]:
    if chosen := _chosen(device, space, prefix, author):
        return chosen
    by = "" if author is None else f" by {author}"
    raise UserError(
        f"nothing{by} is set aside in {target_text(space.name, prefix)} on this device; "
        f"{_list_command(space)} lists what is, and a sync may bring more"
    )


def _list_command(space: Space) -> str:
    return shell.command("ls", space.name, "--set-aside")


def _report(device: LocalDevice, item: SetAsideEntry) -> SetAsideReport:
    entry, version = item.entry, Version.of_entry(item.entry)
    return SetAsideReport(
        path=path_text(entry.path),
        size=version.content.size,
        kind=version.kind.name.lower(),
        here=not version.content.size or content_of(device.store, entry) is not None,
        author=ids.to_text(entry.subspace),
        name=name_of(device, entry.subspace),
        kept_until=time_text(item.time + KEPT_FOR),
        dismissed=item.review is Review.DISMISSED,
    )
