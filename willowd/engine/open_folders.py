"""What scans and writes both need of a folder: its tree, its rules and the notes in its marker."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from capabilities.timestamps import Clock
from store.index.problems import Stage
from store.state.spaces import Folder, Space
from store.store import Store
from willowd.folders import drives, marker
from willowd.folders.opener import FolderOpener
from willowd.folders.scope import RuleMemory, Scope
from willowd.folders.tree import Tree


class OpenFolders:
    """Owns what this process remembers of its folders from one batch to the next. Hold the engine's lock."""

    def __init__(self, store: Store, clock: Clock) -> None:
        self._store = store
        self.opener = FolderOpener(store, clock)
        self.rule_memory = RuleMemory()
        # This maps each folder to the revision of the earlier rules that its marker has.
        self._rules_copied: dict[Folder, int] = {}

    @contextmanager
    def opened(self, folder: Folder) -> Iterator[tuple[Space | None, Tree | None]]:
        """Yields a folder's space and its tree. The tree is None if the folder is paused or has been left."""
        space = self._store.spaces.get(folder.namespace)
        tree = self.opener.open(folder) if space and folder in space.folders else None
        with tree or ExitStack():
            yield space, tree

    def scope(self, space: Space, tree: Tree) -> Scope:
        """Returns the rules that decide which of a folder's paths are synced."""
        return Scope(self._store, space, tree, self.rule_memory, drives.rules_above(self._store, space, tree))

    def copy_earlier_rules(self, folder: Folder) -> None:
        """Writes the space's earlier rules to the folder's marker, if they have changed."""
        table = self._store.spaces.earlier_rules
        if self._rules_copied.get(folder, 0) != table.revision:
            self._rules_copied[folder] = table.revision
            marker.note_earlier_rules(folder, table.export(folder.namespace))

    def note_progress(self, folder: Folder) -> None:
        """Writes the index's last sequence number to the folder's marker, to tell an older index by."""
        marker.note_progress(folder, self._store.entries.last_seq())

    def retry_writes(self, folder: Folder) -> None:
        """Marks as dirty each path in the folder whose write has failed or is waiting."""
        with self._store.index.transaction():
            for stage in (Stage.WRITE, Stage.WAIT):
                for path in self._store.problems.below(folder.namespace, stage, folder.path):
                    self._store.entries.dirty_paths.add(folder.namespace, path)
