"""The command `conflicts`, and finding the conflicts that other commands act on."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

from msgspec import Struct

from capabilities.paths import Path, is_prefix
from capabilities.timestamps import from_unix_ns
from store import fs
from store.index.contested import contested_paths
from store.index.files import FileStat
from store.index.phases import Phase
from store.state.spaces import Space
from willowd.commands.parties import name_of, party_text
from willowd.commands.targets import find_places, find_target, refresh
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.text import count_text, path_text, shortened, target_text, time_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.conflict_names import conflict_path, original_of, start_of_copies
from willowd.merging.versions import Version
from willowd.platform.shell import command
from willowd.reports.conflicts import ConflictReport, ConflictVersionReport

Shown = tuple[Path, Version]


class Conflict(Struct, frozen=True):
    """A path, the version that has its name if any, and its conflict copies."""

    space: Space
    path: Path
    winner: Version | None
    copies: list[Shown]

    @property
    def versions(self) -> list[Shown]:
        return [(self.path, self.winner), *self.copies] if self.winner else self.copies

    @property
    def target(self) -> str:
        return target_text(self.space.name, self.path)


def conflicts(device: LocalDevice, target: str | None) -> list[ConflictReport]:
    return [
        ConflictReport(
            space.name,
            path_text(conflict.path),
            [path_text(copy) for copy, _ in conflict.copies],
            [_version_report(device, conflict, *shown) for shown in conflict.versions],
        )
        for space, place in find_places(device, target)
        for conflict in _current(device, space, place)
    ]


def conflicts_hint(device: LocalDevice, space: Space, path: Path) -> str | None:
    """Returns a line about the conflicts at and below a path, or None. It reads only the index."""
    found = _indexed(device, space, path)
    if not found:
        return None
    which = found[0].target + (f" and {count_text(len(found) - 1, 'more file')}" if found[1:] else "")
    return (
        f"there is a conflict in {which}: devices had different versions, and each is kept; "
        f"see {command('conflicts', target_text(space.name, path))}"
    )


def find_conflict(device: LocalDevice, target: str) -> Conflict:
    """Returns the conflict of a file or of its copy. Raises `UserError` if there is none."""
    space, path = find_target(device, target)
    found = _current(device, space, path)
    as_copy = (conflict for conflict in found if path in dict(conflict.copies))
    if conflict := next(as_copy, None) or next((c for c in found if c.path == path), None):
        return conflict
    if found:
        raise UserError(f"{shortened(target)} is a directory; name a file in it, such as {found[0].target}")
    raise UserError(
        f"{shortened(target)} is not in conflict; {command('conflicts')} lists the files that are"
    )


def _current(device: LocalDevice, space: Space, place: Path) -> list[Conflict]:
    """Returns the conflicts at a place, after a scan of those of their files that have changed on disk."""
    found = _indexed(device, space, place)
    paths = {path for conflict in found for path in (conflict.path, *dict(conflict.copies))}
    changed = [path for path in sorted(paths) if _differs_from_index(device, space, path)]
    for path in changed:
        refresh(device, space, path)
    return _indexed(device, space, place) if changed else found


def _differs_from_index(device: LocalDevice, space: Space, path: Path) -> bool:
    if (folder := space.folder_for(path)) is None or path == folder.path:
        return False
    row, on_disk = device.store.files.get(folder, path), None
    with suppress(OSError, ValueError):  # A peer's name may be one that this system cannot look up.
        on_disk = FileStat.of(fs.status(fs.Name(None, folder.locate(path))))
    return on_disk != (row.stat if row else None)


def _indexed(device: LocalDevice, space: Space, place: Path) -> list[Conflict]:
    """Returns the conflicts at and below a place, and the one in which the place is a copy."""
    if space.is_mirror:
        return []
    catalogue, copies = Catalogue(device.store.entries, space.namespace), defaultdict(list)
    for path in sorted(_possible_copies(device, space, catalogue, place)):
        originals = [at for at in catalogue.originals(path) if path[-1].startswith(start_of_copies(at[-1]))]
        version = catalogue.at(path).winner if originals else None
        if version and not version.is_directory:
            copies[originals[0]].append((path, version))
    return [
        Conflict(space, path, catalogue.at(path).winner, copies[path])
        for path in sorted(copies)
        if is_prefix(place, path) or place in dict(copies[path])
    ]


def _possible_copies(device: LocalDevice, space: Space, catalogue: Catalogue, place: Path) -> set[Path]:
    """Returns every path near a place that may be a conflict copy, without a walk over the other files.

    A copy has a record, or lies in a folder, or could not be written there, or has yet to be fetched.
    """
    store, namespace, parent = device.store, space.namespace, place[:-1]
    named = [*store.entries.marked(namespace), *(problem.path for problem in store.problems.of(namespace))]
    for folder in space.folders:
        named += store.files.marked(folder)
    found = {path for path in named if path and is_prefix(parent, path) and original_of(path[-1])}
    contested = contested_paths(store.index, namespace, parent, only_wanted=_is_all_in_folders(device, space))
    for path in contested | ({place} - {()}):
        found.update(_copies_of(catalogue, path))
    return found


def _copies_of(catalogue: Catalogue, path: Path) -> Iterable[Path]:
    return (conflict_path(path, loser) for loser in catalogue.at(path).losers)


def _is_all_in_folders(device: LocalDevice, space: Space) -> bool:
    """Returns True if folders show all that this device may read of the space."""
    granted = (space.shown_path(grant.area.path) for grant in space.grants)
    return (
        not space.only
        and all(space.folder_for(path) is not None for path in granted)
        and all(device.store.phases.of(folder) is Phase.READY for folder in space.folders)
        and device.store.entries.dirty_paths.is_clear(space.namespace, ())
    )


def _version_report(
    device: LocalDevice, conflict: Conflict, path: Path, version: Version
) -> ConflictVersionReport:
    author = author_of(device, conflict, version)
    if author == device.key.public:
        name = "this device"
    elif author and not name_of(device, author) and version.meta.label:
        # Anyone can choose a host name, so it does not stand alone.
        name = f"{party_text(device, author)} on {version.meta.label}"
    else:
        name = party_text(device, author) if author else "another device"
    saved = version.timestamp if version.is_directory else from_unix_ns(version.meta.mtime)
    return ConflictVersionReport(
        path=path_text(path),
        author=ids.to_text(author) if author else "",
        name=name,
        time=time_text(saved),
        size=version.content.size,
        kind=version.kind.name.lower(),
        here=version.has_content,
    )


def author_of(device: LocalDevice, conflict: Conflict, version: Version) -> bytes | None:
    """Returns the device that wrote a version, or None for a directory that only its children imply."""
    if not version.sources:
        return None
    entry = version.sources[0]
    counted = dict(entry.record.vector)
    if entry.subspace in counted:
        return entry.subspace
    # Another device has given the copy its record, whose vector names the entry that it was made from.
    store, namespace = device.store, conflict.space.namespace
    authors = {past.id: past.subspace for past in store.superseded.at(namespace, conflict.path)}
    authors |= {other.id: other.subspace for other in store.entries.at(namespace, conflict.path)}
    return next((authors[entry_id] for entry_id in counted if entry_id in authors), entry.subspace)
