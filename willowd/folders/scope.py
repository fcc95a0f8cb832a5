"""Decides which paths of a folder this device syncs: those that are selected and not ignored."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress

from capabilities.keys import digest
from capabilities.paths import Path, encode_path, is_prefix
from store import fs
from store.errors import Damaged
from store.index.files import IndexedFile
from store.index.problems import describe
from store.model.records import dominates
from store.state.spaces import MARKER, Folder, Space
from store.store import Store
from willowd.folders import databases, repositories
from willowd.folders.ignore import Ignores
from willowd.folders.rule_files import RuleFiles, RuleSource, RuleVersions
from willowd.folders.rules import RuleVersion
from willowd.folders.tree import Tree
from willowd.folders.uncovering import UNCOVERED, Uncovering
from willowd.merging.catalogue import Catalogue
from willowd.merging.conflict_names import start_of_copies
from willowd.merging.meta import Kind
from willowd.merging.rule_names import IGNORE_FILE, is_rule_file
from willowd.merging.versions import Version, undominated

_AWAITS_RULES = "is not sent until a .willowignore that may cover it has arrived"


class RuleMemory:
    """Owns what this process remembers of the rules from one scan to the next. It needs the engine's lock.

    Rules that have just gone still apply until `expire` is called, because an editor may empty a file
    before it saves it. Such rules are said to be lapsing.
    """

    def __init__(self) -> None:
        self._rules: dict[tuple[Folder, Path], frozenset[RuleVersion]] = {}
        self._lapsing: set[tuple[Folder, Path]] = set()
        self.in_first_sync: dict[Folder, bool] = {}

    def recall(self, folder: Folder, directory: Path, found: Iterable[RuleVersion]) -> list[RuleVersion]:
        """Remembers the versions `found` in a directory, and returns them with any that are lapsing."""
        key, current = (folder, directory), frozenset(filter(None, found))
        rules = current | self._rules.get(key, frozenset())
        if rules:
            self._rules[key] = rules
        if rules != current:
            self._lapsing.add(key)
        return sorted(rules, key=lambda version: version if isinstance(version, bytes) else b"")

    def is_lapsing(self, folder: Folder) -> bool:
        return any(key[0] == folder for key in self._lapsing)

    def is_lapsing_in(self, folder: Folder, directory: Path) -> bool:
        return (folder, directory) in self._lapsing

    def expire(self, folder: Folder) -> list[Path]:
        """Forgets the rules that have gone, and returns the directories that had them."""
        lapsed = {key for key in self._lapsing if key[0] == folder}
        self._lapsing -= lapsed
        for key in lapsed:
            del self._rules[key]
        return sorted(directory for _, directory in lapsed)


class Scope:
    """Owns the ignore files as one scan or batch read them. It needs the engine's lock.

    What any known version of an ignore file covers is ignored, because a wrong guess here is a leak.
    """

    def __init__(
        self, store: Store, space: Space, tree: Tree, memory: RuleMemory, outer: RuleSource | None = None
    ) -> None:
        """For a folder inside another whose ignore files apply too, `outer` is that one's `source`."""
        self._store = store
        self._space = space
        self._tree = tree
        self._memory = memory
        self._outer = outer
        self._catalogue = Catalogue(store.entries, space.namespace)
        self._files = RuleFiles(store, tree)
        self._found: dict[Path, RuleVersions] = {}
        self._kept = store.spaces.earlier_rules.kept(space.namespace)
        self.awaited: set[Path] = set()  # In these directories an ignore file is on its way.
        self.source = RuleSource(outer.root if outer else tree.folder.path, self._read)
        self.ignores = Ignores(self.source.root, self._in_force, ignores_case=tree.names.ignores_case)
        self._uncovering = Uncovering(
            store,
            space.namespace,
            self.source,
            self._in_force,
            self._is_lapsing_in,
            self._inode_of,
            ignores_case=tree.names.ignores_case,
        )
        self._is_first_sync = self._follow_first_sync()

    def excludes(self, path: Path, *, is_directory: bool) -> bool:
        """Returns True if the path is not synced on this device.

        Raises `OSError` if an ignore file cannot be read, since what it covers must not be sent.
        """
        if not is_selected(self._space, path) or self.is_nested(path):
            return True
        is_kept_here = bool(self._kept) and any(path[: end + 1] in self._kept for end in range(len(path)))
        if is_kept_here:
            return True
        is_ignored = self.ignores.ignores(path, is_directory=is_directory)
        if is_ignored and self._is_first_sync and self._tree.stat(path):
            # The user has begun to rely on the rules, however long the first sync may still take.
            self._is_first_sync = self._memory.in_first_sync[self._tree.folder] = False
        if is_ignored or repositories.is_temporary(self._tree, path):
            return True
        return not is_directory and self._is_side_file(path)

    def is_nested(self, path: Path) -> bool:
        """Returns True if the path lies in a place that is left to another space."""
        return self._space.nested_at(path) is not None

    def holds_nested(self, path: Path) -> bool:
        """Returns True if a directory has the folder of another space in it."""
        places = (place.path for place in self._space.nested if is_prefix(path, place.path))
        return any(os.path.lexists(self._tree.folder.locate(place)) for place in places)

    def _is_side_file(self, path: Path) -> bool:
        """Returns True if the path is a database's journal or log index, on disk or among the records.

        A peer of the first release sends journals, and one may arrive before its database.
        """
        if path == self._tree.folder.path or databases.database_for(path) is None:
            return False
        if databases.is_side_file(self._tree, path):
            return True
        winner = self._catalogue.at(path).winner
        with suppress(Damaged):
            if winner and self._tree.stat(path) is None and (copy := self._store.copies.get(winner.copy)):
                beginning = next(self._store.chunks.read(copy, winner.content))
                return databases.begins_like_side_file(path, beginning)
        return False

    def awaits_rules(self, path: Path) -> bool:
        """Returns True if an ignore file that may cover the path is on its way. Call `excludes` first."""
        return path[-1] != IGNORE_FILE and any(is_prefix(directory, path[:-1]) for directory in self.awaited)

    def obstacle(self, path: Path) -> str | None:
        """Returns why a change at a path that is not excluded must not be published yet, or None."""
        if self.awaits_rules(path):
            return _AWAITS_RULES
        if not self._uncovering.remembers_anything:
            return None
        try:
            file_stat = self._tree.stat(path)
            kinds = [file_stat.is_directory] if file_stat else [False, True]
            is_held = any(self._uncovering.holds(path, is_directory=kind) for kind in kinds)
        except OSError as error:
            return f"cannot be read: {describe(error)}"
        return UNCOVERED if is_held else None

    def prepare_change(self, path: Path, old: IndexedFile | None, new: Version | None) -> None:
        """Remembers the rules in a file that a sync is about to change. It may raise `TooManyRules`."""
        if not self._is_own_change(path, old):
            rules = self._files.content(new) if new and new.kind is not Kind.DIRECTORY else None
            writers = sorted(old.record.vector if old else (), key=lambda writer: writer[1])
            was_own = not writers or writers[-1][0] == self._store.spaces.device
            self._uncovering.remember(path, rules, was_own=was_own, is_first_sync=self._is_first_sync)

    def agree_to_send(self, paths: Iterable[Path], below: Path) -> None:
        """Records the user's consent to send these uncovered paths.

        The rule changes at and below `below` that uncovered them are accepted for good.
        """
        file_stats = {path: self._tree.stat(path) for path in paths}
        self._uncovering.agree(
            {path: file_stat.is_directory for path, file_stat in file_stats.items() if file_stat}, below
        )

    def _read(self, directory: Path) -> RuleVersions:
        if directory not in self._found:
            if self._outer and len(directory) < len(self._tree.folder.path):
                self._found[directory] = self._outer.read(directory)
            else:
                self._found[directory] = self._files.read(directory)
                self._uncovering.follow_rename(directory)
                self._uncovering.note_placed(directory)
        return self._found[directory]

    def _in_force(self, directory: Path) -> list[RuleVersion]:
        """Returns all the versions of a directory's ignore file that apply now."""
        found = self._read(directory)
        if found.is_awaited:
            self.awaited.add(directory)
        versions = self._memory.recall(self._tree.folder, directory, [*found.on_disk.values(), *found.others])
        # Having no rules is a version too, so an exception counts only once the ignore file itself has it.
        if versions and not found.on_disk.get(IGNORE_FILE):
            return [*versions, b""]
        return versions

    def _is_lapsing_in(self, directory: Path) -> bool:
        self._in_force(directory)
        return self._memory.is_lapsing_in(self._tree.folder, directory)

    def _inode_of(self, directory: Path) -> int | None:
        if len(directory) > len(self._tree.folder.path):
            with suppress(OSError):
                return fs.status(self._tree.name(directory)).st_ino
        return None

    def _is_own_change(self, path: Path, old: IndexedFile | None) -> bool:
        """Returns True if the change comes from a command on this device, such as `put` or `rm`."""
        table, namespace = self._store.spaces.earlier_rules, self._space.namespace
        if old is None and (path[-1] != IGNORE_FILE or path[:-1] in table.sizes(namespace)):
            return False  # It may be a peer's version that this device has only signed anew.
        versions = self._catalogue.at(path).versions
        latest = undominated(versions)
        return bool(latest) and all(
            all(entry.id in table.signed_here for entry in version.sources)
            and (old is None or dominates(version.vector, old.record.vector))
            for version in latest
        )

    def _follow_first_sync(self) -> bool:
        """Returns True while a folder that was joined empty is being filled, and notes when that ends.

        Until then, its user has relied on no earlier rules.
        """
        store, folder, in_first_sync = self._store, self._tree.folder, self._memory.in_first_sync
        if folder not in in_first_sync:
            is_member = self._outer is None and store.spaces.secret(folder.namespace) is None
            in_first_sync[folder] = is_member and not self._uncovering.remembers_anything and self._is_empty()
        if not in_first_sync[folder]:
            return False
        has_more = store.entries.wanted.has_any(folder.namespace) or store.downloads.bytes_done(
            folder.namespace
        )
        if not has_more and not self._is_empty():
            in_first_sync[folder] = False  # This batch places the last of what has been fetched.
        return True

    def _is_empty(self) -> bool:
        try:
            return set(self._tree.children(self._tree.folder.path)) <= {MARKER}
        except OSError:
            return False


def fingerprint_of(space: Space, rules: Mapping[Path, list[bytes]]) -> bytes:
    """Returns a hash of all that leaves paths out, given the `Ignores.digests` of a full scan."""
    files = sorted(encode_path(at) + version for at, versions in rules.items() for version in versions)
    nested = b"".join(b"/" + encode_path(place.path) for place in space.nested)
    return digest(digest(b"".join(files)) + b"".join(map(encode_path, space.only)) + nested)


def is_selected(space: Space, path: Path) -> bool:
    """Returns True if the space's selection includes the path.

    It includes the directories above a selected path, their ignore files, and the path's conflict copies.
    """
    return not space.only or any(
        is_prefix(chosen, path)
        or is_prefix(path, chosen)
        or (is_rule_file(path[-1]) and is_prefix(path[:-1], chosen))
        or (path[:-1] == chosen[:-1] and path[-1].startswith(start_of_copies(chosen[-1])))
        for chosen in space.only
    )
