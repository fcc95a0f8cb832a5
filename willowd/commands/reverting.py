"""The command `revert`."""

from contextlib import suppress

from msgspec.structs import replace

from capabilities.paths import Path, is_prefix, outermost
from store.index.files import Hold, IndexedFile, State
from store.state.spaces import Folder, Space
from willowd.commands.history_room import check_history_keeps
from willowd.commands.local_changes import local_changes
from willowd.commands.pausing import check_runs
from willowd.commands.targets import find_target, problems_at, refresh
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.folders import marker
from willowd.folders.local_changes import LocalKind
from willowd.folders.names import is_marker
from willowd.folders.placer import Change
from willowd.folders.scope import Scope
from willowd.folders.tree import Tree
from willowd.formats.text import count_text, name_text, target_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.rule_names import is_rule_file
from willowd.merging.versions import Version
from willowd.platform.shell import command
from willowd.reports.done import Done


def revert(device: LocalDevice, target: str) -> Done:
    """Moves the local changes at and below `target` to the history, and brings back the shared versions."""
    with device.engine.lock():
        space, prefix = find_target(device, target)
        folders = [f for f in space.folders if is_prefix(prefix, f.path) or f == space.folder_for(prefix)]
        _check_folders(device, space, prefix, folders)
        check_runs(device, target)
        refresh(device, space, prefix)
        chosen = {folder: _choose(device, space, folder, prefix) for folder in folders}
        rows = [row for rows in chosen.values() for row in rows]
        _check_nothing_is_lost(device, space, rows)
        for folder in folders:
            _discard(device, folder, chosen[folder])
        missing = _count_missing(device, space, prefix, rows)
        left = [
            change.path
            for change in local_changes(device, space)
            if is_prefix(prefix, change.path) and change.kind is not LocalKind.DELETED
        ]
    hints = []
    if done := len({row.path for row in rows} - set(left)):
        hints.append(
            f"reverted {count_text(done, 'local change')}; {command('history', target)} lists what was here"
        )
    if missing:
        hints.append(f"{count_text(missing, 'shared file')} will come back at the next sync with a peer")
    if left:
        hints.append(
            f"left {count_text(len(left), 'local change')}, such as {target_text(space.name, left[0])}. "
            "An ignore file is reverted only by its own name, and a directory stays while it holds "
            "something that is not synced"
        )
    reported = {f"{target_text(space.name, c.path)} {c.kind.message}" for c in local_changes(device, space)}
    hints += [hint for hint in problems_at(device, space, prefix) if hint not in reported]
    return Done(hints=hints or [f"{target} has no local changes"])


def _check_folders(device: LocalDevice, space: Space, prefix: Path, folders: list[Folder]) -> None:
    """Raises `UserError` unless there is a folder here that is syncing, and some of it may only be read."""
    target, may_write = target_text(space.name, prefix), device.publisher(space).capability_for
    if not folders:
        raise UserError(
            f"{target} has no folder here, and so no local changes; {command('status')} lists the folders"
        )
    if all(may_write(max(prefix, folder.path, key=len)) for folder in folders):
        raise UserError(
            f"this device may write {target}, so its changes are shared and not local; to undo one, find "
            f"it with {command('history', target)} and use {command('restore')}"
        )
    for folder in folders:
        if not marker.is_present(folder):
            raise UserError(f"the folder {name_text(folder.directory)} is not there; put it back first")


def _choose(device: LocalDevice, space: Space, folder: Folder, prefix: Path) -> list[IndexedFile]:
    """Returns the rows of the local changes to revert in one folder."""
    files, publisher = device.store.files, device.publisher(space)
    chosen: dict[Path, IndexedFile] = {}
    with device.engine.opened(folder) as (_, tree):
        if tree is None or folder.is_read_only:
            return []
        scope, marked = device.engine.scope(space, tree), dict[Path, bool]()
        for path in sorted(files.in_state(folder, State.LOCAL), reverse=True):  # Children come first.
            row = files.get(folder, path)
            if row is None or not is_prefix(prefix, path) or publisher.capability_for(path):
                continue
            with suppress(OSError):  # What cannot be looked at stays, and the scan has reported it.
                if not _must_stay(tree, scope, row, prefix, marked) and not _holds_more(tree, row, chosen):
                    chosen[path] = row
    return list(chosen.values())


def _must_stay(tree: Tree, scope: Scope, row: IndexedFile, prefix: Path, marked: dict[Path, bool]) -> bool:
    """Returns True for what is not this folder's to revert. `marked` caches where markers are."""
    path = row.path
    if scope.excludes(path, is_directory=row.stat.is_directory):
        return True
    # Without its ignore file, the next `revert` would take away the files that the user has ignored.
    if is_rule_file(path[-1]) and path != prefix:
        return True
    for directory in (path[:length] for length in range(len(tree.folder.path) + 1, len(path))):
        if directory not in marked:
            marked[directory] = any(map(is_marker, tree.children(directory)))
        if marked[directory]:
            return True
    return False


def _holds_more(tree: Tree, row: IndexedFile, chosen: dict[Path, IndexedFile]) -> bool:
    """Returns True for a directory that will not be empty once the chosen files have gone."""
    return row.stat.is_directory and any((*row.path, name) not in chosen for name in tree.children(row.path))


def _check_nothing_is_lost(device: LocalDevice, space: Space, rows: list[IndexedFile]) -> None:
    """Raises `UserError` if the history would drop the changes, or no shared version could come back."""
    check_history_keeps(
        device, [row.stat.size for row in rows], "nothing was reverted", "move the files away"
    )
    access, now = device.store.access_store.access, device.clock()
    if rows and not any(access.is_live(grant.read, now) for grant in space.grants):
        raise UserError(
            f"nothing was reverted, because this device's access to {space.name} has ended, so it cannot "
            "fetch the shared versions; ask for a new ticket"
        )


def _discard(device: LocalDevice, folder: Folder, rows: list[IndexedFile]) -> None:
    """Has a scan index the files as old versions, which the usual steps then replace or remove."""
    if not rows:
        return
    store, engine = device.store, device.engine
    store.files.put_all(folder, [replace(row, hold=Hold.DISCARD) for row in rows])
    engine.scan(folder, outermost(row.path for row in rows))
    engine.merge_dirty_paths()
    # A file goes now even if its shared version has yet to be fetched, so that no later edit begins from it.
    catalogue, waiting = Catalogue(store.entries, folder.namespace), []
    for row in rows:
        now, winner = store.files.get(folder, row.path), catalogue.at(row.path).winner
        is_discarded = now and not now.local and Version.of_record(now.record).identity == row.local_identity
        if is_discarded and winner and not winner.has_content:
            waiting.append(Change(row.path, now, None))
    with engine.opened(folder) as (_, tree):
        if tree is not None and waiting:
            engine.place(tree, waiting)


def _count_missing(device: LocalDevice, space: Space, prefix: Path, rows: list[IndexedFile]) -> int:
    """Counts the reverted and the deleted files whose shared versions are not on this device."""
    catalogue = Catalogue(device.store.entries, space.namespace)
    deleted = (c.path for c in local_changes(device, space) if c.kind is LocalKind.DELETED)
    paths = {*(row.path for row in rows), *(path for path in deleted if is_prefix(prefix, path))}
    return sum(not winner.has_content for path in paths if (winner := catalogue.at(path).winner))
