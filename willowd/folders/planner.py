"""Deciding what a folder must do to show a version at a path."""

from msgspec.structs import replace

from capabilities.paths import Path
from store.files import Indexed, State
from store.problems import describe
from store.store import Store
from willowd.folders.ignore import IGNORE_FILE
from willowd.folders.names import MAX_DEPTH, NameRules
from willowd.folders.placer import Change, Purpose
from willowd.folders.scope import Scope
from willowd.folders.tree import Tree
from willowd.merging.meta import Kind
from willowd.merging.versions import Version
from willowd.text import path_text


class Refused(Exception):
    """A version has no place in this folder. Its content stays in the spool."""


class AwaitsRules(Refused):
    """Nor is its content fetched yet."""


class Planner:
    """Good for one batch of one folder."""

    def __init__(self, store: Store, tree: Tree, scope: Scope) -> None:
        self._store = store
        self._names: NameRules = tree.names
        self._scope = scope
        self._siblings: dict[Path, dict[str, bytes]] = {}
        self._allowed: set[bytes] = set()
        self.tree = tree
        self.folder = tree.folder
        self.changes: list[Change] = []

    def indexed(self, path: Path) -> Indexed | None:
        return self._store.files.get(self.folder, path) if path != self.folder.path else None

    def excludes(self, path: Path, old: Indexed | None, new: Version | None) -> bool:
        """Raises `Refused` for a path that must not even be looked up on disk."""
        if len(path) > MAX_DEPTH:
            if new and not new.is_directory:
                raise Refused(f"is not written, because it is over {MAX_DEPTH} levels deep; move it higher")
            return True
        for name in path[len(self.folder.path) :] if new or old else ():
            if name not in self._allowed and (reason := self._names.refusal(name)):
                raise Refused(f"is not written, because {reason}")
            self._allowed.add(name)
        try:
            kinds = {old and old.stamp.is_directory, new and new.kind is Kind.DIRECTORY} - {None}
            return any(self._scope.excludes(path, is_directory=bool(kind)) for kind in kinds)
        except OSError as error:
            raise Refused(f"waits, because the ignore rules cannot be read: {describe(error)}") from None

    def plan(self, path: Path, old: Indexed | None, new: Version | None) -> None:
        if old is not None and old.state in (State.MISSING, State.HELD):
            return  # settled again once its deletion has gone out, or been undone
        if self.folder.is_read_only:
            on_disk = Version.of_record(old.record).identity if old else None
            if path != self.folder.path and on_disk != (new.identity if new else None):
                raise Refused("has changed elsewhere, but this folder cannot be written")
            return
        if (old or new) and self._scope.awaits_rules(path):
            raise AwaitsRules("waits for a .willowignore that may cover it")
        if new is None:
            if old is not None and not old.local:
                self._check_removal(path)
                self.changes.append(Change(path, old, None))
        elif path == self.folder.path:
            if new.kind is not Kind.DIRECTORY:
                raise Refused("is not a directory, so a folder cannot mirror it; read it with 'willowd cat'")
        elif (
            old
            and old.state is not State.DAMAGED
            and (had := Version.of_record(old.record)).identity == new.identity
        ):
            self._plan_same_content(old, had, new)
        else:
            self._claim_name(path)
            if new.is_here:
                self.changes.append(Change(path, old, new, new.copy))

    def evict(self, old: Indexed) -> None:
        if not (old.local or self.folder.is_read_only) and old.state not in (State.MISSING, State.HELD):
            self.changes.append(Change(old.path, old, None, purpose=Purpose.EVICT))

    def _check_removal(self, path: Path) -> None:
        """A peer that moves or deletes a directory must not thereby have this device's ignored files sent."""
        try:
            hides = path[-1] == IGNORE_FILE and self._scope.hides_something(path[:-1])
        except OSError:
            hides = True
        if hides:
            raise Refused(
                "was deleted elsewhere, but keeps files here from being sent; delete it to send them"
            )

    def _plan_same_content(self, old: Indexed, had: Version, new: Version) -> None:
        if old.local:
            return
        if _modes_and_time(had) != _modes_and_time(new):
            self.changes.append(Change(old.path, old, new))
        elif old.record != new.record():
            self._store.files.put(self.folder, replace(old, record=new.record()))

    def _claim_name(self, path: Path) -> None:
        """Where two names cannot both stand, the one that is there keeps its place."""
        for length in range(len(self.folder.path), len(path)) if self._names.confuses_names else ():
            parent, name = path[:length], path[length]
            if parent not in self._siblings:
                indexed = self._store.files.stamps_in(self.folder, parent)
                self._siblings[parent] = {self._names.fold(sibling): sibling for sibling in indexed}
            other = self._siblings[parent].setdefault(self._names.fold(name), name)
            if other != name:
                raise Refused(
                    f"is not written, because this file system takes it for {path_text((*parent, other))}; "
                    "rename one of them on another device"
                )


def _modes_and_time(version: Version) -> object:
    return version.meta.executable, version.meta.privacy, version.meta.mtime
