"""Decides which changes a folder needs in order to show a version at a path."""

from contextlib import suppress

from msgspec.structs import replace

from capabilities.paths import Path
from store.index.files import IndexedFile, State
from store.index.problems import describe
from store.store import Store
from willowd.folders import nesting
from willowd.folders.names import MAX_DEPTH, NameRules
from willowd.folders.placer import Change, Purpose
from willowd.folders.rules import RulesUnusable
from willowd.folders.scope import Scope
from willowd.folders.tree import Tree
from willowd.folders.uncovering import TooManyRules
from willowd.formats.text import path_text
from willowd.merging.meta import Kind
from willowd.merging.rule_names import IGNORE_FILE, is_rule_file
from willowd.merging.versions import Version
from willowd.platform.shell import command


class Refused(Exception):
    """A change cannot be made in this folder, and the text says why. Any content stays in the spool."""


class AwaitsRules(Refused):
    """A change waits for an ignore file that may cover it. Its content is not fetched meanwhile."""


class Planner:
    """Owns the changes that are planned for one batch in one folder. Hold the engine's lock."""

    def __init__(self, store: Store, tree: Tree, scope: Scope) -> None:
        self._store = store
        self._names: NameRules = tree.names
        self._scope = scope
        self._indexed: dict[Path, set[bytes]] = {}
        self._siblings: dict[Path, dict[str, bytes]] = {}
        self._allowed: set[bytes] = set()
        self._inner: dict[Path, bool] = {}
        self.tree = tree
        self.folder = tree.folder
        self.changes: list[Change] = []

    def indexed(self, path: Path) -> IndexedFile | None:
        return self._store.files.get(self.folder, path) if path != self.folder.path else None

    def excludes(self, path: Path, old: IndexedFile | None, new: Version | None) -> bool:
        """Returns True if the path is left out of this folder. Call it before `plan`.

        Raises `Refused` for a path that must not even be looked up on disk, or whose rules are unusable.
        """
        if len(path) > MAX_DEPTH:
            if new and not new.is_directory:
                raise Refused(f"is not written, because it is over {MAX_DEPTH} levels deep; move it higher")
            return True
        if self._scope.is_nested(path):
            return _left_to_another_space(new)
        if old is None and new is None:
            self._notice_removed_rules(path)
            return False
        # Another system may have made a name here that this one forbids. Such a file is in place already.
        for name in path[len(self.folder.path) :] if old is None else ():
            if name not in self._allowed and (reason := self._names.refusal(name)):
                raise Refused(f"is not written, because {reason}")
            self._allowed.add(name)
        if self._lies_in_inner_folder(path if new and new.is_directory else path[:-1]):
            return _left_to_another_space(new)
        # A rule may cover only directories, so both the old and the new kind are checked.
        kinds = set()
        if old:
            kinds.add(old.stat.is_directory)
        if new:
            kinds.add(new.is_directory)
        try:
            return any(self._scope.excludes(path, is_directory=kind) for kind in kinds)
        except OSError as error:
            raise _without_rules(error) from None

    def _lies_in_inner_folder(self, directory: Path) -> bool:
        """Returns True if another space's folder is there or above, although no scan has seen it yet."""
        if directory not in self._inner:
            above = (directory[:end] for end in range(len(self.folder.path) + 1, len(directory) + 1))
            is_inner = False
            for path in above:
                if path not in self._inner:
                    self._inner[path] = is_inner or nesting.is_inner_folder(self._store, self.tree, path)
                is_inner = self._inner[path]
            self._inner[directory] = is_inner
        return self._inner[directory]

    def _notice_removed_rules(self, path: Path) -> None:
        """Has the scope read a directory's rules again, since a file that was never placed held some too."""
        if is_rule_file(path[-1]) and not any(map(self._names.refusal, path[len(self.folder.path) :])):
            with suppress(OSError):
                self._scope.excludes(path, is_directory=False)

    def plan(self, path: Path, old: IndexedFile | None, new: Version | None) -> None:
        """Plans the change from `old` to `new`, if one is needed and its content is here.

        Raises `Refused` if the folder cannot take the change.
        """
        if old is not None and old.state in (State.MISSING, State.HELD):
            return  # The path is planned again once its deletion has been sent or undone.
        if self.folder.is_read_only:
            on_disk = Version.of_record(old.record).identity if old else None
            if path != self.folder.path and on_disk != (new.identity if new else None):
                raise Refused(
                    "has changed elsewhere, but cannot be written: the folder was read-only when shared"
                )
            return
        if (old or new) and self._scope.awaits_rules(path):
            raise AwaitsRules("waits for a .willowignore that may cover it")
        if old and not old.local and not (new and new.is_directory) and self._scope.holds_nested(path):
            raise Refused(nesting.STAYS)
        if new is None:
            if old is not None and not old.local:
                self._add(Change(path, old, None))
        elif path == self.folder.path:
            if new.kind is not Kind.DIRECTORY:
                raise Refused(
                    f"is not a directory, so it cannot be a synced folder; read it with {command('cat')}"
                )
        elif (
            old
            and old.state is not State.DAMAGED
            and (current := Version.of_record(old.record)).identity == new.identity
        ):
            self._plan_same_content(old, current, new)
        else:
            self._claim_name(path)
            if new.has_content:
                self._add(Change(path, old, new, new.copy))

    def evict(self, old: IndexedFile) -> None:
        """Plans to remove a file that is not selected, unless it has a local edit or a pending deletion."""
        if not (old.local or self.folder.is_read_only) and old.state not in (State.MISSING, State.HELD):
            self._add(Change(old.path, old, None, purpose=Purpose.EVICT))

    def _add(self, change: Change) -> None:
        """Adds a change to the plan. Before an ignore file is changed, its present rules are remembered."""
        name, fold = change.path[-1], self._names.fold
        if is_rule_file(name):
            try:
                self._scope.prepare_change(change.path, change.old, change.new)
            except TooManyRules as error:
                raise Refused(str(error)) from None
            except OSError as error:
                raise _without_rules(error) from None
        elif self._names.confuses_names and fold(name) == fold(IGNORE_FILE):
            raise Refused("is not changed, because this file system takes it for a .willowignore; rename it")
        self.changes.append(change)

    def _plan_same_content(self, old: IndexedFile, current: Version, new: Version) -> None:
        if old.local:
            return
        if _modes_and_time(current) != _modes_and_time(new):
            self.changes.append(Change(old.path, old, new))
        elif old.record != new.record():
            self._store.files.put(self.folder, replace(old, record=new.record()))

    def _claim_name(self, path: Path) -> None:
        """Reserves a path's names, or raises `Refused` if the file system takes one for a sibling's.

        The name that was indexed or planned first keeps its place.
        """
        if not self._names.confuses_names:
            return
        for length in range(len(self.folder.path), len(path)):
            parent, name = path[:length], path[length]
            if parent not in self._indexed:
                self._indexed[parent] = self._store.files.names_in(self.folder, parent)
                self._siblings[parent] = {
                    self._names.fold(sibling): sibling for sibling in self._indexed[parent]
                }
            if name in self._indexed[parent]:
                continue
            other = self._siblings[parent].setdefault(self._names.fold(name), name)
            if other != name:
                raise _taken_for(path_text((*parent, other)))
            if self._opens_another((*parent, name)):
                raise _taken_for("a name here that is not synced")

    def _opens_another(self, path: Path) -> bool:
        """Returns True if the path opens a file of another name, as by case or by a Windows short name."""
        with suppress(OSError):  # Writing it reports the error.
            if self.tree.stat(path) is not None and self.tree.find(path) is None:
                # FUSE remembers a name for a second after it has gone, so the listing must agree.
                listed = map(self._names.fold, self.tree.children(path[:-1]))
                return b"~" in path[-1] or self._names.fold(path[-1]) in listed
        return False


def _left_to_another_space(new: Version | None) -> bool:
    """Raises `Refused` for a file, so that it is reported. Otherwise returns True."""
    if new and not new.is_directory:
        raise Refused(nesting.NOT_WRITTEN)
    return True


def _taken_for(other: str) -> Refused:
    return Refused(
        f"is not written, because this file system takes it for {other}; rename one of them on another device"
    )


def _modes_and_time(version: Version) -> object:
    return version.meta.executable, version.meta.privacy, version.meta.mtime


def _without_rules(error: OSError) -> Refused:
    if isinstance(error, RulesUnusable):
        return Refused(f"waits, because {error}")
    return Refused(f"waits, because the ignore rules cannot be read: {describe(error)}")
