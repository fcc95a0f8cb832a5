"""Repairing what a restored or copied home, or a revocation, has left inconsistent."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

from msgspec.structs import replace

from capabilities.errors import Invalid
from capabilities.paths import Path
from capabilities.timestamps import SECOND
from store.index.files import State
from store.index.forks import Fork
from store.model.records import Vector, covers
from store.model.stored_entry import StoredEntry
from store.state.spaces import Folder, Space
from store.store import Store
from willowd.folders.placer import Change, Purpose
from willowd.folders.planner import Planner, Refused
from willowd.formats.text import target_text
from willowd.merging.conflict_names import conflict_path
from willowd.merging.meta import Kind
from willowd.merging.publisher import Publisher
from willowd.merging.versions import NOTHING, Version
from willowd.platform import shell

# One of this device's own records is withdrawn once peers have lacked its content for this long.
PATIENCE = 7 * 86400 * SECOND


def keep_forks(
    store: Store, space: Space, publisher: Publisher, planners: Mapping[Folder, Planner]
) -> list[Path]:
    """Makes a conflict copy of each version that its author pruned without knowing of it.

    Returns the new records' paths. They must be written out before the versions that they come from go.
    """
    written = []
    for fork in store.forks.of(space.namespace):
        folder = space.folder_for(fork.path)
        if folder is None or folder in planners:
            store.forks.remove(fork)
            with suppress(Invalid, Refused):  # The version then stays in the history.
                written += _keep(store, space, fork, publisher, planners[folder] if folder else None)
    return written


def _keep(
    store: Store, space: Space, fork: Fork, publisher: Publisher, planner: Planner | None
) -> list[Path]:
    """Keeps one fork as a conflict copy if that is needed, and returns the path of any new record."""
    version = replace(Version.of_record(fork.record), timestamp=fork.timestamp, ids=(fork.id,))
    outcome = publisher.catalogue.at(fork.path)
    aside = conflict_path(fork.path, version)
    if (
        version.kind in (Kind.DIRECTORY, Kind.DELETED)
        or any(shown.identity == version.identity for shown in outcome.shown)
        # A touch has the fork's own content and vector, so it does not show that anyone has replaced it.
        or any(
            other.identity != version.identity and _descends(other.vector, fork) for other in outcome.versions
        )
        or publisher.catalogue.at(aside).versions
    ):
        return []
    copies = store.copies.of_path(fork.namespace, fork.path)
    copy = next((copy for copy in copies if copy.record.content == version.content), None)
    if copy is None and version.content.size:
        return []  # A device that has the content makes the conflict copy.
    if publisher.can_record(aside):
        publisher.copy_aside(fork.path, version, copy)
        return [aside]
    if short := publisher.copy_to_short_name(fork.path, version, copy):
        return [short]
    if (
        planner is not None
        and planner.folder.path != fork.path
        and not planner.excludes(aside, None, version)
    ):
        planner.changes.append(Change(aside, None, version, copy.id if copy else None, Purpose.LOCAL))
    elif fork.subspace == publisher.device:
        store.notices.add(
            fork.namespace,
            "no conflict copy",
            fork.path,
            "had a version from this device that cannot be kept beside it as a conflict copy; unless another "
            "device keeps one, it is only in the history here, which "
            f"{shell.command('history', target_text(space.name, fork.path))} lists",
        )
    return []


def _descends(vector: Vector, fork: Fork) -> bool:
    """Returns True if the vector succeeds the fork.

    A greater counter of the fork's author proves nothing, because it may come from the home's other copy.
    """
    author = fork.subspace
    has_same_counter = dict(vector).get(author) == dict(fork.record.vector).get(author)
    return has_same_counter and covers(vector, fork.record.vector)


def withdraw_lost(store: Store, space: Space, publisher: Publisher) -> None:
    """Withdraws this device's records whose content peers have lacked for a long time."""
    withdraw(store, space, publisher, store.entries.wanted.denied_for(space.namespace, PATIENCE))


def withdraw(store: Store, space: Space, publisher: Publisher, lost: Iterable[StoredEntry]) -> int:
    """Withdraws this device's records so that all devices can show one version again. Returns how many.

    A device that has the content after all sees a fork, and keeps it as a conflict copy.
    """
    count = 0
    for entry in lost:
        folder = space.folder_for(entry.path)
        old = store.files.get(folder, entry.path) if folder and folder.path != entry.path else None
        if old and old.state is State.DAMAGED:  # What is left of the file may be the only copy.
            continue
        here = Version.of_record(old.record) if old and not old.local else NOTHING
        recorded = any(v.identity == here.identity for v in publisher.catalogue.at(entry.path).versions)
        with suppress(Invalid), store.index.transaction():
            written = publisher.withdraw(entry.path, NOTHING if recorded else here)
            if old and not recorded and (copy := store.copies.get(old.copy)):
                store.copies.adopt(copy, written.sources[0])
            count += 1
    return count


def keep_last_whole(store: Store, publisher_for: Callable[[Space], Publisher], entry: StoredEntry) -> bool:
    """Publishes the version before a revoked writer's entry again, since that one's content may never come.

    Returns True if the entry's content is still wanted. Call it inside a transaction of the index.
    """
    space = store.spaces.get(entry.namespace)
    copies = [copy for copy in store.copies.of_path(entry.namespace, entry.path) if copy.retired is None]
    if space is None or any(copy.record.content == entry.record.content for copy in copies):
        return False
    publisher = publisher_for(space)
    shown = publisher.catalogue.at(entry.path).shown
    is_shown = any(entry.id in version.ids for version in shown)
    if copies and is_shown and not any(version.has_content for version in shown):
        with suppress(Invalid):
            last = Version.of_record(copies[-1].record)
            store.copies.adopt(copies[-1], publisher.write(entry.path, last, last).sources[0])
    return store.entries.wanted.has(entry)
