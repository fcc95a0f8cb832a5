"""Opens folders, and pauses those that are not there, because all their files would look deleted."""

import os
from contextlib import suppress

from capabilities.timestamps import SECOND, Clock
from store import fs
from store.fs import places
from store.index.files import FileStat
from store.index.phases import Phase
from store.index.problems import Stage, describe
from store.state.spaces import Folder
from store.store import Store
from willowd.folders import databases, marker, rollback, spool
from willowd.folders.probe import FileSystem, probe
from willowd.folders.tree import Tree
from willowd.formats.text import count_text
from willowd.platform import advice, shell

# A program that has just removed the marker may be about to remove or replace the rest.
_MARKER_GRACE = 2 * SECOND


class FolderOpener:
    """Owns what it has found out about the folders' file systems, and when markers went missing.

    Hold the engine's lock.
    """

    def __init__(self, store: Store, clock: Clock) -> None:
        self._store = store
        self._clock = clock
        self._home = fs.status(fs.Name(None, bytes(places.real_path(store.directory))))
        self._checked: dict[Folder, FileSystem] = {}
        self._lost_at: dict[Folder, int] = {}

    def open(self, folder: Folder) -> Tree | None:
        """Returns the folder's tree, or pauses the folder and returns None if it cannot be used."""
        try:
            lacked_marker = not marker.is_present(folder)
            if lacked_marker and not self._renew_marker(folder):
                self.pause(folder, absence(folder))
                return None
            is_restored = rollback.check(self._store, folder, self._clock())
            if is_restored or lacked_marker:
                self._checked.pop(folder, None)
                self._tidy_and_report_losses(folder)
            if folder not in self._checked:
                self._check(folder)
            return Tree(folder, self._checked[folder], self._home)
        except OSError as error:
            self.pause(folder, f"{os.fsdecode(folder.directory)} cannot be used: {describe(error)}")
            return None

    def recheck_all(self) -> None:
        """Has every folder checked again. Call it when files may have moved and the index does not know."""
        self._checked.clear()

    def pause(self, folder: Folder, cause: str) -> None:
        """Pauses the folder if it was ready, and records the cause as a problem."""
        store, message = self._store, pause_message(folder, cause)
        self._checked.pop(folder, None)
        with store.index.transaction():
            if store.phases.of(folder) is Phase.READY:
                store.phases.set(folder, Phase.PAUSED)
            if store.problems.below(folder.namespace, Stage.SCAN, folder.path).get(folder.path) != message:
                store.problems.note(folder.namespace, Stage.SCAN, folder.path, message)

    def _check(self, folder: Folder) -> None:
        """Cleans up after a possible crash, and finds out what the folder's file system can do."""
        if os.path.isdir(folder.spool):
            spool.tidy(self._store, folder, self._clock())
        else:
            self._tidy_and_report_losses(folder)
        databases.discard_unfinished(folder)
        self._store.markers.set_root(folder, marker.identity_of(folder.directory))
        self._checked[folder] = probe(folder)
        self._lost_at.pop(folder, None)

    def _tidy_and_report_losses(self, folder: Folder) -> None:
        store = self._store
        before = len(store.history.below(folder.namespace, folder.path))
        spool.tidy(store, folder, self._clock())
        lost = before - len(store.history.below(folder.namespace, folder.path))
        if lost > 0:
            message = (
                f"has lost {count_text(lost, 'earlier version')} from its history, because "
                f"{os.fsdecode(folder.marker)} was removed or put back; other devices keep their own"
            )
            store.notices.add(folder.namespace, "history lost", folder.path, message)

    def _renew_marker(self, folder: Folder) -> bool:
        """Makes a new marker, and returns True, if only the marker has gone and the files are in place."""
        store, now = self._store, self._clock()
        if folder in self._checked:
            self._lost_at[folder] = now
        was_just_lost = 0 <= now - self._lost_at.get(folder, 0) < _MARKER_GRACE
        if not marker.may_be_renewed(folder) or was_just_lost:
            return False
        is_untouched = self._has_a_file(folder, exactly=True)
        if not (is_untouched or self._looks_the_same(folder)):
            return False
        with store.index.transaction():
            rollback.begin_suspicion(store, folder, now, 0, is_likely=not is_untouched)
        marker.create(folder, store.directory)
        # The count goes on, or a backup of the old marker would later pass for the newer one.
        marker.note_changes(folder, store.markers.changes(folder))
        return True

    def _looks_the_same(self, folder: Folder) -> bool:
        """Returns True if this seems to be the same directory, with an indexed file in it if it had any."""
        is_same_directory = self._store.markers.root(folder) == marker.identity_of(folder.directory)
        # A read-only medium may get another identity each time that it is mounted.
        if (is_same_directory or folder.is_read_only) and self._has_a_file(folder, exactly=False):
            return True
        return is_same_directory and not self._store.files.has_files(folder)

    def _has_a_file(self, folder: Folder, *, exactly: bool) -> bool:
        """Returns True if some indexed file has the same size and time, or with `exactly` the same stat."""

        def traits(file_stat: FileStat) -> object:
            return file_stat if exactly else (file_stat.size, file_stat.mtime)

        with Tree(folder) as tree:
            pending = [folder.path]
            while pending:  # Only indexed directories are entered, so a foreign tree costs little.
                directory = pending.pop()
                with suppress(OSError):
                    for path in [(*directory, name) for name in tree.children(directory)]:
                        known, found = self._store.files.get(folder, path), tree.stat(path)
                        if known is None or found is None:
                            continue
                        if found.is_directory:
                            pending.append(path)
                        elif traits(found) == traits(known.stat):
                            return True
        return False


def absence(folder: Folder) -> str:
    """Returns why a folder whose marker is not present is paused."""
    if marker.is_newer(folder):
        return "a newer willowd has taken it over, and this one must be upgraded"
    if marker.is_denied(folder):
        return f"this system denies access to {os.fsdecode(folder.directory)}; {advice.for_denied_folder()}"
    if folder.is_drive or folder.is_read_only:
        return f"what was mounted at {os.fsdecode(folder.directory)} is not there"
    if os.path.isdir(folder.marker) and marker.owner(folder)[0]:
        return (
            f"{os.fsdecode(folder.directory)} is another folder, or the one from before a restore; "
            "move it aside, and copy from it what you need"
        )
    return f"{os.fsdecode(folder.directory)} is missing, or lacks its own hidden .willowd directory"


def pause_message(folder: Folder, cause: str) -> str:
    message = f"cannot sync, because {cause}; it goes on by itself once that is put right"
    if folder.is_drive or marker.is_denied(folder):
        return message
    if folder.is_read_only:
        return f"{message}. If it is gone for good, leave the space"
    return (
        f"{message}. If it has moved, run {shell.command('relocate', 'DIR')}; "
        f"if it was deleted, {shell.command('restore', os.fsdecode(folder.directory))} fetches it again"
    )
