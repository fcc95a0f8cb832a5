"""Decides which paths the ignore files of a tree cover."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache

from msgspec import Struct

from capabilities.keys import digest
from capabilities.paths import Path
from willowd.folders.rules import Rules, RuleVersion, parse_rules
from willowd.folders.wildcards import translate
from willowd.merging.rule_names import IGNORE_FILE, is_rule_file

# These files of editors and operating systems are ignored by default. A rule such as `!*~` overrides that.
_DEFAULTS = rb"""
*.swp
.*.sw[a-px]
*~
.#*
\#*#
~$*
.~lock.*#
*.kate-swp
*___jb_tmp___
*___jb_old___
.goutputstream-*
.DS_Store
._*
.Spotlight-V100/
.TemporaryItems/
.Trashes/
.fseventsd/
.Trash-*/
.nfs0*
.fuse_hidden*
lost+found/
[Tt]humbs.db
[Dd]esktop.ini
$RECYCLE.BIN/
System Volume Information/
"""


class _Directory(Struct):
    """The rules that apply inside one directory."""

    is_ignored: bool
    # For each ignore file at or above it, deepest first, this has its depth and its versions.
    levels: list[tuple[int, list[Rules]]]


class Ignores:
    """Owns the ignore files below one root, each as it was first read. Use it from one thread.

    As in git, the deepest file decides, and in it the last rule. An ignored directory is not entered.
    Where a file has several versions, a path is ignored if it would be with any one of them.
    """

    def __init__(
        self, root: Path, read: Callable[[Path], Sequence[RuleVersion]], *, ignores_case: bool = False
    ) -> None:
        """`read` gives the versions of a directory's ignore file. If it raises, so do these methods.

        With `ignores_case`, a path is also ignored if it would be with rules and names in small letters.
        """
        self._ignores_case = ignores_case
        self._root = root
        self._read = read
        self._files: dict[Path, dict[RuleVersion, Rules]] = {}
        self._directories: dict[Path, _Directory] = {}

    def ignores(self, path: Path, *, is_directory: bool) -> bool:
        """Returns True if the path is ignored. Raises `RulesUnusable` if that depends on unusable rules."""
        if len(path) <= len(self._root):
            return False
        parent = self._directories.get(path[:-1]) or self._enter(path[:-1])
        return _is_ignored(parent, path, is_directory=is_directory)

    @property
    def digests(self) -> dict[Path, list[bytes]]:
        """Returns a hash of each version of the ignore files that have been read so far, by directory."""
        return {
            at: [digest(each if isinstance(each, bytes) else each.reason.encode()) for each in versions]
            for at, versions in self._files.items()
        }

    def warnings(self, on_disk: bytes = b"") -> Iterator[tuple[Path, str]]:
        """Yields a path and a message for each ignore file read so far that is unusable or may be misread.

        `on_disk` is the folder's directory, with which no rule should start.
        """
        for directory, versions in self._files.items():
            refusals = [
                f"holds back its directory, because it {r.refusal}" for r in versions.values() if r.refusal
            ]
            messages = refusals or [text for rules in versions.values() if (text := rules.warning(on_disk))]
            if messages:
                yield (*directory, IGNORE_FILE), messages[0]

    def _enter(self, directory: Path) -> _Directory:
        """Reads the ignore files from the deepest directory that is known down to this one."""
        known = len(directory)
        while known >= len(self._root) and directory[:known] not in self._directories:
            known -= 1
        current = self._directories[directory[:known]] if known >= len(self._root) else _Directory(False, [])
        for depth in range(known + 1, len(directory) + 1):
            path = directory[:depth]
            if depth > len(self._root) and _is_ignored(current, path, is_directory=True):
                current = _Directory(True, [])
            elif versions := self._read(path):
                self._files[path] = {version: parse_rules(version) for version in versions}
                folded = [parse_rules(version, True) for version in versions if self._ignores_case]
                current = _Directory(
                    False, [(depth, [*self._files[path].values(), *folded]), *current.levels]
                )
            self._directories[path] = current
        return current


def _is_ignored(parent: _Directory, path: Path, *, is_directory: bool) -> bool:
    if parent.is_ignored:
        return True
    # Ignore files are always synced. Otherwise the devices' rules would drift apart, and could not be mended.
    if is_rule_file(path[-1]):
        return False
    for depth, versions in parent.levels:
        relative = b"/".join(path[depth:])
        found = [rules.match(relative, is_directory=is_directory) for rules in versions]
        if any(rule.ignores for rule in found if rule):
            return True
        if all(found):
            return False
    return bool(_default_rules(is_directory).match(path[-1]))


@cache
def _default_rules(is_directory: bool) -> re.Pattern[bytes]:
    """Returns one expression for all the default rules, since every file is matched against them."""
    lines = (line for line in _DEFAULTS.splitlines() if line and (is_directory or not line.endswith(b"/")))
    return re.compile(b"|".join(b"(?:%s)" % translate(line.removesuffix(b"/")) for line in lines))
