"""Ignore rules, in gitignore syntax."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import groupby

import regex

from capabilities.keys import digest
from capabilities.paths import Path, encode_path
from willowd.text import decode_typed

IGNORE_FILE = b".willowignore"

# Editors' and systems' litter. A rule such as `!*~` takes one back.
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

_NOT_UTF8 = re.compile("[\udc80-\udcff]")

# A writer can send rules that take minutes to match.
MATCH_SECONDS = 2
_too_slow: set[bytes] = set()

Rule = tuple["regex.Pattern[str]", bool]


class Ignores:
    """As in git: the deepest file decides, and in it the last rule; an ignored directory is not entered."""

    def __init__(self, root: Path, read: Callable[[Path], list[bytes]]) -> None:
        """`read` gives the versions of a directory's ignore file. If it raises, so do these methods."""
        self._root = root
        self._read = read
        self._files: dict[Path, list[bytes]] = {}
        self._levels: dict[Path, list[tuple[int, list[bytes]]]] = {}  # the files that bear on a directory
        self._directories: dict[Path, bool] = {root: False}

    def ignores(self, path: Path, *, is_directory: bool) -> bool:
        for length in (
            () if self._directories.get(path[:-1]) is False else range(len(self._root) + 1, len(path))
        ):
            above = path[:length]
            if above not in self._directories:
                self._directories[above] = self._matches(above, is_directory=True)
            if self._directories[above]:
                return True
        return len(path) > len(self._root) and self._matches(path, is_directory=is_directory)

    @property
    def fingerprint(self) -> bytes:
        """Of all the files that have been read."""
        files = sorted((at, data) for at, versions in self._files.items() for data in versions)
        return digest(b"".join(encode_path(at) + digest(data) for at, data in files))

    def doubts(self) -> Iterator[tuple[Path, str]]:
        """The files read so far that may not mean what their authors did."""
        for directory, data in ((at, data) for at, versions in self._files.items() for data in versions):
            lines = enumerate(decode_typed(data).split("\n"), start=1)
            if number := next((n for n, line in lines if line[:1] != "#" and _NOT_UTF8.search(line)), None):
                message = f"is not UTF-8 in line {number}, so that rule may miss; save it as UTF-8"
                yield (*directory, IGNORE_FILE), message

    def _matches(self, path: Path, *, is_directory: bool) -> bool:
        if (levels := self._levels.get(path[:-1])) is None:
            files = [(length, self._file(path[:length])) for length in range(len(self._root), len(path))]
            levels = self._levels[path[:-1]] = [
                *(level for level in reversed(files) if level[1]),
                (len(path) - 1, [_DEFAULTS]),
            ]
        if path[-1] == IGNORE_FILE:  # or the devices' rules would drift apart
            return False
        for length, versions in levels:
            verdicts = [_verdict(data, b"/".join(path[length:]) + b"/" * is_directory) for data in versions]
            if True in verdicts or False in verdicts:
                return True in verdicts
        return False

    def _file(self, directory: Path) -> list[bytes]:
        if directory not in self._files:
            self._files[directory] = self._read(directory)
        return self._files[directory]


def _verdict(rules: bytes, path: bytes) -> bool | None:
    text = _normal(path.decode(errors="surrogateescape"))
    with suppress(TimeoutError):
        if not (_too_slow and digest(rules) in _too_slow):
            found = (
                ignored
                for pattern, ignored in _parse(rules)
                if pattern.search(text, timeout=MATCH_SECONDS, concurrent=len(text) > 32)
            )
            return next(found, None)
    _too_slow.update([digest(rules)] if rules is not _DEFAULTS else [])
    raise TimeoutError("a rule in a .willowignore above takes too long to match; give it fewer stars")


@lru_cache(maxsize=64)
def _parse(data: bytes) -> list[Rule]:
    """The last rule first. A line that is no pattern is passed over, as git does."""
    from pathspec.patterns.gitignore.spec import GitIgnoreSpecPattern  # slow to import

    rules: list[tuple[str, bool]] = []
    for line in _normal(decode_typed(data)).split("\n"):
        with suppress(ValueError, re.error):
            if not line.startswith("!"):  # a letter of some code page: better to keep too much back
                line = _NOT_UTF8.sub("?", line)
            # pathspec lets a rule match all below a directory, where git asks about each path by itself.
            spelled_out = re.sub(r"/\*\*(/?) *$", r"/**/*\1", line)
            expression, ignored = GitIgnoreSpecPattern.pattern_to_regex(spelled_out)
            if expression is not None and ignored is not None:
                # Several become one expression, which cannot name a group twice.
                rules.append((re.compile(re.sub(r"\(\?P<\w+>", "(?:", expression)).pattern, ignored))
    runs = groupby(reversed(rules), key=lambda rule: rule[1])
    return [
        (regex.compile(rf"(?:{'|'.join(text for text, _ in run)})\Z", regex.DOTALL), ignored)
        for ignored, run in runs
    ]


def _normal(text: str) -> str:
    return unicodedata.normalize("NFC", text)
