"""Opening folders, and pausing those that are not there: all their files would look deleted."""

import os

from capabilities.timestamps import Clock
from store.phases import Phase
from store.problems import Stage, describe
from store.spaces import Folder
from store.store import Store
from willowd.folders import marker, spool
from willowd.folders.names import NameRules
from willowd.folders.tree import Tree


class Access:
    def __init__(self, store: Store, clock: Clock) -> None:
        self._store = store
        self._clock = clock
        self._checked: dict[Folder, NameRules] = {}

    def open(self, folder: Folder) -> Tree | None:
        if not marker.is_present(folder):
            self.pause(folder, absence(folder))
            return None
        try:
            if folder not in self._checked:
                spool.tidy(self._store, folder, self._clock())
                self._checked[folder] = marker.probe(folder)
            return Tree(folder, self._checked[folder])
        except OSError as error:
            self.pause(folder, f"{os.fsdecode(folder.directory)} cannot be used: {describe(error)}")
            return None

    def distrust(self) -> None:
        """For when files may have moved without the index hearing of it."""
        self._checked.clear()

    def pause(self, folder: Folder, cause: str) -> None:
        store, message = self._store, pause_message(cause)
        self._checked.pop(folder, None)
        with store.index.transaction():
            if store.phases.of(folder) is Phase.READY:
                store.phases.set(folder, Phase.PAUSED)
            if store.problems.below(folder.namespace, Stage.SCAN, folder.path).get(folder.path) != message:
                store.problems.note(folder.namespace, Stage.SCAN, folder.path, message)


def absence(folder: Folder) -> str:
    if marker.is_newer(folder):
        return "a newer willowd has taken it over, and this one must be upgraded"
    return f"its marker {os.fsdecode(folder.marker)} is missing, or is another folder's"


def pause_message(cause: str) -> str:
    return (
        f"is paused, because {cause}; it resumes by itself once that is mended. "
        "If it has moved, run 'willowd relocate DIR'; if it is gone for good, leave the space and join again"
    )
