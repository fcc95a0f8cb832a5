"""Holds back the files that a peer's change of the ignore rules uncovers, until the user has answered.

Before a sync changes an ignore file, the version on disk is remembered. A path is uncovered if a remembered
version ignores it and the present rules do not. The user's own edits are carried over to the remembered
versions rule by rule. So they raise no question, and do not count as an answer about another rule.
"""

from collections.abc import Callable, Sequence
from functools import partial

from msgspec.structs import replace

from capabilities.paths import Path, is_prefix
from store.index.problems import Stage
from store.state.earlier_rules import Earlier
from store.store import Store
from willowd.folders.ignore import Ignores
from willowd.folders.rule_files import RuleSource
from willowd.folders.rules import RulesUnusable, RuleVersion, parse_rules
from willowd.formats.text import size_text
from willowd.merging.rule_names import IGNORE_FILE

# A writer can change ignore files without end. With this much remembered in a space, further changes wait.
MAX_REMEMBERED = 8 * 1024 * 1024
# Every remembered version is matched against every changed path, so beyond this many the oldest merge.
MAX_EARLIER_VERSIONS = 8

UNCOVERED = (
    "was ignored until a sync or a command changed the rules, so it is not sent unless you confirm that"
)
_FULL = (
    f"is not changed, because the rules remembered here have reached the limit of {size_text(MAX_REMEMBERED)}"
)
_EVERYTHING = [b"*"]

Lines = list[bytes]


class TooManyRules(Exception):
    """An ignore file must stay as it is, because there is no room to remember it."""


class Uncovering:
    """Owns a view of the present and the remembered rules, for one scan or batch under the engine's lock."""

    def __init__(
        self,
        store: Store,
        namespace: bytes,
        source: RuleSource,
        in_force: Callable[[Path], Sequence[RuleVersion]],
        is_being_saved: Callable[[Path], bool],
        inode_of: Callable[[Path], int | None],
        *,
        ignores_case: bool,
    ) -> None:
        """The functions take a directory. `is_being_saved` tells whether its ignore file changed just now."""
        self._inode_of = inode_of
        self._table = store.spaces.earlier_rules
        self._namespace = namespace
        self._source = source
        self._in_force = in_force
        self._is_being_saved = is_being_saved
        self._read_anew = partial(Ignores, source.root, self._all_versions, ignores_case=ignores_case)
        self._ignores = self._read_anew()
        self._planned: dict[Path, Earlier] = {}

    @property
    def remembers_anything(self) -> bool:
        return bool(self._table.sizes(self._namespace))

    def holds(self, path: Path, *, is_directory: bool) -> bool:
        """Returns True if a path that the present rules do not ignore waits for the user's answer."""
        try:
            was_ignored = self._ignores.ignores(path, is_directory=is_directory)
        except RulesUnusable:
            was_ignored = True
        return was_ignored and not self._table.may_send(self._namespace, path)

    def follow_rename(self, directory: Path) -> None:
        """Carries the remembered rules along with a directory that the user has moved, found by its inode."""
        if not self.remembers_anything:
            return
        inode = self._inode_of(directory)
        if inode is None:
            return
        here = self._table.get(self._namespace, directory)
        if here and inode in here.inodes:
            return
        moved = self._table.with_inode(self._namespace, inode)
        earlier = moved or here
        if earlier is None:
            return
        versions = earlier.versions
        if here and moved:
            for lines in here.versions:
                versions = _with_version(versions, lines)
        inodes = (*here.inodes[-1:], inode) if here else (inode,)
        self._table.put(self._namespace, directory, replace(earlier, versions=versions, inodes=inodes))

    def note_placed(self, directory: Path) -> None:
        """Notes which of the changes that were planned have reached the disk."""
        earlier = self._table.get(self._namespace, directory)
        if earlier and earlier.unplaced:
            on_disk = self._on_disk(directory)
            unplaced = {
                name for name in earlier.unplaced if on_disk.get(name, []) != earlier.synced.get(name, [])
            }
            if unplaced != earlier.unplaced:
                self._table.put(self._namespace, directory, replace(earlier, unplaced=frozenset(unplaced)))

    def remember(self, path: Path, new: RuleVersion | None, *, was_own: bool, is_first_sync: bool) -> None:
        """Remembers the rules in an ignore file, or a conflict copy of one, that a sync is about to change.

        `new` is None if the file is to be removed. `was_own` says that the version on disk was written on
        this device. Raises `TooManyRules` if there is no room.
        """
        directory, name = path[:-1], path[-1]
        on_disk, stored = self._on_disk(directory), self._table.get(self._namespace, directory)
        earlier = self._planned.get(directory) or self._with_own_edits(
            directory, stored or Earlier([], on_disk)
        )
        before = on_disk.get(name, [])
        after = [] if new is None else _lines(new)
        if before is None:
            # The user may have meant an unreadable file to cover anything. A peer's took the place of
            # rules that are remembered already.
            before = _EVERYTHING if was_own else []
        if name not in on_disk and (name != IGNORE_FILE or is_first_sync):
            uncovers = False
        else:
            removes_conflict_copy = new is None and name != IGNORE_FILE
            uncovers = removes_conflict_copy or not _covers(after or [], before)
        synced = {**earlier.synced, name: after}
        if new is None:
            del synced[name]
        versions = _with_version(earlier.versions, before) if uncovers else earlier.versions
        # If the directory has been renamed and no scan has seen that yet, only its number leads to the rules.
        inodes = (inode,) if (inode := self._inode_of(directory)) else earlier.inodes
        earlier = Earlier(versions, synced, earlier.unplaced | {name}, inodes)
        if uncovers:  # The user's earlier consent does not extend to this change.
            self._table.withdraw_consent(self._namespace, directory)
        if (stored or uncovers) and not self._table.put(self._namespace, directory, earlier, MAX_REMEMBERED):
            raise TooManyRules(_FULL)
        self._planned[directory] = earlier

    def agree(self, paths: dict[Path, bool], below: Path) -> None:
        """Records the user's consent to send the paths, each of which maps to whether it is a directory.

        In the ignore files at and below `below`, the changes that uncovered them are accepted for good.
        """
        remembered = [at for at in self._table.sizes(self._namespace) if is_prefix(self._source.root, at)]
        for directory in (at for at in remembered if is_prefix(below, at)):
            depth = len(directory)
            inside = [
                (b"/".join(path[depth:length]), length < len(path) or is_directory)
                for path, is_directory in paths.items()
                if is_prefix(directory, path)
                for length in range(depth + 1, len(path) + 1)
            ]
            if inside and (stored := self._table.get(self._namespace, directory)):
                earlier = self._with_own_edits(directory, stored)
                present = self._on_disk(directory).get(IGNORE_FILE) or []
                versions = [_accepting(lines, present, set(inside)) for lines in earlier.versions]
                self._table.put(self._namespace, directory, replace(earlier, versions=versions))
        self._ignores = self._read_anew()
        held = [path for path, is_directory in paths.items() if self.holds(path, is_directory=is_directory)]
        with_parents = {path[:length] for path in held for length in range(1, len(path) + 1)}
        self._table.answer(self._namespace, with_parents, send=True)

    def _all_versions(self, directory: Path) -> Sequence[RuleVersion]:
        if (stored := self._table.get(self._namespace, directory)) is None:
            return self._in_force(directory)
        earlier = self._with_own_edits(directory, stored)
        return [*(self._in_force(directory) or [b""]), *map(b"\n".join, earlier.versions)]

    def _with_own_edits(self, directory: Path, earlier: Earlier) -> Earlier:
        """Returns `earlier` without the rules that the user removed, and with the user's new exceptions."""
        if self._is_being_saved(directory):  # An editor may have emptied the file for a moment.
            return earlier
        on_disk = self._on_disk(directory)
        now = {name: lines for name, lines in on_disk.items() if name not in earlier.unplaced}
        now |= {name: lines for name, lines in earlier.synced.items() if name in earlier.unplaced}
        if now == earlier.synced or None in now.values():
            return earlier
        had, has = _all_lines(earlier.synced), _all_lines(now)
        removed = had - has
        exceptions = [line for line in now.get(IGNORE_FILE) or () if line[:1] == b"!" and line not in had]
        versions = [
            [line for line in lines if line not in removed] + exceptions for lines in earlier.versions
        ]
        return replace(earlier, versions=versions, synced=now)

    def _on_disk(self, directory: Path) -> dict[bytes, Lines | None]:
        return {name: _lines(version) for name, version in self._source.read(directory).on_disk.items()}


def uncovered_paths(store: Store, namespace: bytes, below: Path) -> list[Path]:
    """Returns the paths that the last scans held back for an answer."""
    return [
        path for path, text in store.problems.below(namespace, Stage.SCAN, below).items() if text == UNCOVERED
    ]


def is_full(store: Store, namespace: bytes) -> bool:
    """Returns True if a change of an ignore file waits because no more rules can be remembered."""
    return _FULL in store.problems.below(namespace, Stage.WAIT, ()).values()


def _lines(version: RuleVersion) -> Lines | None:
    """Returns the rules of a version, or None if it cannot be read whole."""
    rules = parse_rules(version)
    return None if rules.refusal else rules.lines


def _all_lines(files: dict[bytes, Lines | None]) -> set[bytes]:
    return {line for lines in files.values() for line in lines or ()}


def _covers(new: Lines, old: Lines) -> bool:
    """Returns True if `new` is `old` with only ignoring rules added, and so ignores all that `old` does."""
    found = 0
    for line in new:
        if found < len(old) and line == old[found]:
            found += 1
        elif line.startswith(b"!"):
            return False
    return found == len(old)


def _with_version(versions: list[Lines], added: Lines) -> list[Lines]:
    """Returns the versions with one added, leaving out any that another covers."""
    if any(_covers(lines, added) for lines in versions):
        return versions
    versions = [*(lines for lines in versions if not _covers(added, lines)), added]
    if len(versions) <= MAX_EARLIER_VERSIONS:
        return versions
    # Without their exceptions, the two oldest together ignore at least what either did.
    merged = [line for line in dict.fromkeys(versions[0] + versions[1]) if not line.startswith(b"!")]
    return [merged, *versions[2:]]


def _accepting(lines: Lines, present: Lines, paths: set[tuple[bytes, bool]]) -> Lines:
    """Returns a remembered version that agrees with the present one on these relative paths."""
    now = parse_rules(b"\n".join(present))
    try:
        matches = (now.match(path, is_directory=is_directory) for path, is_directory in paths)
        exceptions = {rule.line for rule in matches if rule and not rule.ignores}
        lines = [line for line in lines if line not in exceptions] + sorted(exceptions)
        # Each round removes one of the rules that match a path. A path still ignored needs its own consent.
        for _ in range(MAX_EARLIER_VERSIONS):
            rules = parse_rules(b"\n".join(lines))
            matches = (rules.match(path, is_directory=is_directory) for path, is_directory in paths)
            if not (gone := {rule.line for rule in matches if rule and rule.ignores}):
                break
            lines = [line for line in lines if line not in gone]
    except RulesUnusable:
        pass  # The caller records consent for each path instead.
    return lines
