"""The commands `conflicts` and `resolve`."""

from collections import defaultdict
from collections.abc import Iterable

from capabilities.paths import Path, is_prefix
from store.state.spaces import Space
from willowd.commands import files
from willowd.commands.drafts import Drafts
from willowd.commands.targets import check_may_write, find_places, find_target, problems_at, refresh
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.text import count_text, name_text, path_text, target_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.conflict_names import start_of_copies
from willowd.merging.meta import Kind
from willowd.merging.versions import Version
from willowd.reports.conflicts import ConflictReport
from willowd.reports.done import Done

Copies = list[tuple[Path, Version]]


def conflicts(device: LocalDevice, target: str | None) -> list[ConflictReport]:
    reports = []
    for space, place in find_places(device, target):
        refresh(device, space, place[:-1])
        for path, copies in sorted(_conflicts(device, space, place[:-1]).items()):
            if is_prefix(place, path) or place in dict(copies):
                reports.append(
                    ConflictReport(space.name, path_text(path), [path_text(copy) for copy, _ in copies])
                )
    return reports


def resolve(
    device: LocalDevice, target: str, keep: str, body: Iterable[bytes] | None = None, typed: str = ""
) -> Done:
    """Keeps one version of a file in conflict, and deletes its conflict copies.

    `keep` names the file itself, one of its copies, or another file whose content is `body`.
    `typed` is `keep` as the user wrote it.
    """
    with device.engine.lock():
        space, path = find_target(device, target)
        check_may_write(device, space, path)
        refresh(device, space, path[:-1])
        found = _conflicts(device, space, path[:-1])
        path = next((at for at, copies in found.items() if path in dict(copies)), path)
        if path not in found:
            raise UserError(f"{target} is not in conflict; 'willowd conflicts' lists the files that are")
        catalogue, copies = Catalogue(device.store.entries, space.namespace), found[path]
        winner = catalogue.at(path).winner
        candidates = [(path, winner), *copies] if winner else copies
        if not all(version.has_content for _, version in candidates):
            raise UserError(
                f"a version of {target} has not arrived yet; sync first, so that you see them all"
            )
        kept = next(((at, version) for at, version in candidates if _is_called(space, at, keep)), None)
        if kept is None and any(_is_called(space, at, typed) for at, _ in candidates):
            raise UserError(f"{typed} names both a version in conflict and {keep}; give --keep a whole path")
        if kept is not None or body is not None:
            # These go first, or the write below would keep this device's own under a shorter name.
            can_record = device.publisher(space).can_record
            files.delete(device, space, [copy for copy in copies if copy != kept and not can_record(copy[0])])
        if kept is not None:
            _keep_version(device, space, path, *kept)
        elif body is not None:
            files.put(device, target_text(space.name, path), body)
        else:
            names = ", ".join(f"'{name_text(at[-1])}'" for at, _ in candidates)
            raise UserError(
                f"there is no file {keep}; give --keep one of {names}, or a file with merged content"
            )
        files.delete(device, space, [(at, shown) for at, _ in copies if (shown := catalogue.at(at).winner)])
    hint = f"resolved; {count_text(len(copies), 'conflict file')} went to the history"
    return Done(hints=[hint, *problems_at(device, space, path)])


def _conflicts(device: LocalDevice, space: Space, prefix: Path) -> dict[Path, Copies]:
    """Returns the conflict copies below `prefix`, by the path of their original."""
    catalogue, found = Catalogue(device.store.entries, space.namespace), defaultdict(list)
    for path, version in files.shown_below(device, space, prefix):
        originals = [at for at in catalogue.originals(path) if path[-1].startswith(start_of_copies(at[-1]))]
        if originals and version.kind is not Kind.DIRECTORY:
            found[originals[0]].append((path, version))
    return found


def _is_called(space: Space, path: Path, name: str) -> bool:
    names = [name_text(path[-1]), path_text(path), target_text(space.name, path)]
    folder = space.folder_for(path)
    return name in names or (folder is not None and name == name_text(folder.locate(path)))


def _keep_version(device: LocalDevice, space: Space, path: Path, source: Path, version: Version) -> None:
    if source != path:
        with Drafts(device, space) as drafts:
            name = target_text(space.name, source)
            drafts.add(path, version.meta, files.read_copy(device, version.copy, version.content, name))
            drafts.publish()
