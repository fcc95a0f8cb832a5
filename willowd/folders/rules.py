"""Parses one version of an ignore file, and finds the rule that decides on a path."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

from msgspec import Struct

from willowd.folders.rule_mistakes import ABSOLUTE, mistake_in
from willowd.folders.rule_text import Undecodable, decode_rules, is_utf8
from willowd.folders.wildcards import BadPattern, translate
from willowd.formats.text import size_text

# An ignore file is held in memory, and any writer can send one.
MAX_FILE_SIZE = 1024 * 1024
# No path is longer than this.
MAX_RULE_LENGTH = 4096
# This bounds the time that it takes to translate one rule. Real rules have fewer than 30.
MAX_WILDCARDS = 128
# This many bytes of rules with wildcards are tried on one path, which takes about 30 ms at worst.
# A rule counts only if the path has its plain text, and counts several times if the path is long.
MAX_TRIED = 32 * 1024
_LONG_PATH = 256
# Rules with wildcards are looked up by this much of their plain start and end, which bounds the look-ups.
_KEY_LENGTH = 32
# This many lines of one file are warned of at a time.
MAX_WARNINGS = 5

_SPECIAL = re.compile(rb"[*?\[\]\\]")
_CONTROL = re.compile(rb"[\0-\x08\x0b\x0c\x0e-\x1f]")
# In the code pages of East Asia, the second byte of a character can be an ASCII letter, digit or sign.
_UNKNOWN_TEXT = re.compile(rb"[*?\[\\\x80-\xff].*[\]\x80-\xff][0-9@-~]?|[\x80-\xff][0-9@-~]?", re.DOTALL)


class Unreadable(Struct, frozen=True):
    """A version of an ignore file that cannot be read whole, and so may cover anything."""

    reason: str  # It follows the file's name in a sentence, and ends with the next step.


TOO_LARGE = Unreadable(f"is larger than the limit of {size_text(MAX_FILE_SIZE)}; shorten it")

RuleVersion = bytes | Unreadable


class RulesUnusable(OSError):
    """It is not known whether a path is ignored, so it is neither sent nor written."""


class Rule(Struct, frozen=True, gc=False):
    """One rule of an ignore file, with its line number and its line as written."""

    number: int
    line: bytes
    pattern: bytes
    only_directories: bool
    plain_part: bytes = b""  # Whatever the rule matches contains this.

    @property
    def ignores(self) -> bool:
        return not self.line.startswith(b"!")


class Rules:
    """Owns the parsed rules of one file. Nothing changes them afterwards, so threads may share them."""

    def __init__(self, version: RuleVersion, ignores_case: bool = False) -> None:
        self._ignores_case = ignores_case
        self.lines: list[bytes] = []  # These are the rules alone, without comments.
        self._warnings: dict[int, str] = {}  # These describe the first lines that may be misread, by number.
        self._anchored: dict[int, bytes] = {}  # These rules start with a slash.
        self.refusal: str | None = None  # If it is set, the file has not been read whole.
        self._by_name, self._by_path = _Table(), _Table()
        if isinstance(version, Unreadable):
            self.refusal = version.reason
        elif len(version) > MAX_FILE_SIZE:
            self.refusal = TOO_LARGE.reason
        else:
            self.refusal = self._read(version)
        if self.refusal:
            self.lines = []

    def match(self, path: bytes, *, is_directory: bool) -> Rule | None:
        """Returns the last rule that matches a path, which is relative to the ignore file's directory.

        Raises `RulesUnusable` if the file could not be read whole, or matching would take too long.
        """
        if self.refusal:
            raise RulesUnusable(f"a .willowignore that may cover it {self.refusal}")
        best = None
        if self._ignores_case:
            path = _in_small_letters(path)
        spellings = (path,) if path.isascii() else {path, _composed(path)}
        for spelling in spellings:
            best = self._by_name.match(spelling[spelling.rfind(b"/") + 1 :], is_directory, best)
            best = self._by_path.match(spelling, is_directory, best)
        return best

    def warning(self, directory: bytes = b"") -> str | None:
        """Describes the lines that may be misread. `directory` is where the file's folder is on this disk."""
        found = dict(self._warnings)
        if directory.count(b"/") > 1:  # A folder such as /data may well hold a directory of its own name.
            for number, line in self._anchored.items():
                if line.startswith(directory + b"/"):
                    found.setdefault(number, f"has a rule in line {number} that {ABSOLUTE}")
        texts = [found[number] for number in sorted(found)]
        more = ". Later lines have mistakes too" * (len(texts) > MAX_WARNINGS)
        return ". It also ".join(texts[:MAX_WARNINGS]) + more or None

    def _read(self, data: bytes) -> str | None:
        """Adds the file's rules, and returns the reason if it cannot add them all."""
        try:
            text = decode_rules(data)
        except Undecodable:
            return "has NUL bytes or mixes encodings, so its lines cannot be told apart; save it as UTF-8"
        if text.unsure:
            first = text.unsure[0]
            self._warn(first, f"may change its encoding within line {first}; save it as UTF-8")
        for number, line in enumerate(text.lines, start=1):
            if not line.startswith(b"#"):
                if limit := _exceeded_limit(line):
                    return f"has more than the limit of {limit} in line {number}; shorten that rule"
                try:
                    self._add_line(number, line)
                except BadPattern as fault:
                    step = "end a directory's name with '/'" if line.endswith(b"\\") else "correct it"
                    self._warn(
                        number, f"has a rule in line {number} that {fault}, and matches nothing; {step}"
                    )
            if mistake := mistake_in(line[:MAX_RULE_LENGTH]):
                self._warn(number, f"has a rule in line {number} that {mistake}")
        for line in text.guesses:
            if not line.startswith((b"#", b"!")) and not _exceeded_limit(line):
                with suppress(BadPattern):
                    self._add(len(text.lines) + 1, line, line)
                    self.lines.append(line)
        return None

    def _add_line(self, number: int, line: bytes) -> None:
        if line.endswith(b" "):  # Spaces at the end do not count, except one that a backslash escapes.
            line = line.rstrip(b" ")
            backslashes = len(line) - len(line.rstrip(b"\\"))
            if backslashes % 2:
                line += b" "
        if not line:
            return
        self.lines.append(line)
        if line.startswith(b"/"):
            self._anchored[number] = line
        if control := _CONTROL.search(line):
            self._warn(number, f"has a control character in line {number}, so that rule may miss; remove it")
            if not line.startswith(b"!"):  # It may begin with a rule that had no line end.
                for end in range(max(1, control.start() - 1), control.start() + 1):
                    with suppress(BadPattern):
                        self._add(number, line, line[:end])
        if not line.isascii():
            if not is_utf8(line):
                self._warn(
                    number, f"is not UTF-8 in line {number}, so that rule is a guess; save it as UTF-8"
                )
                if not line.startswith(b"!"):
                    self._add(number, line, b"/".join(map(_widened, line.split(b"/"))))
            elif (composed := _composed(line)) != line:
                self._add(number, line, composed)
        self._add(number, line, line)

    def _add(self, number: int, line: bytes, spelling: bytes) -> None:
        if self._ignores_case:
            spelling = _in_small_letters(spelling)
        pattern = spelling.removeprefix(b"!").removesuffix(b"/")
        table = self._by_path if b"/" in pattern else self._by_name
        table.add(number, line, pattern.removeprefix(b"/"), only_directories=spelling.endswith(b"/"))

    def _warn(self, number: int, warning: str) -> None:
        """Keeps a line's first warning. One more than is shown is kept, which tells that there are more."""
        if len(self._warnings) <= MAX_WARNINGS:
            self._warnings.setdefault(number, warning)


class _Table:
    """Owns rules, indexed by their plain text so that only the few that may match a path are tried on it.

    It does not change once its `Rules` has been built, so it needs no lock.
    """

    def __init__(self) -> None:
        self._plain: dict[tuple[bytes, bool], Rule] = {}
        # The keys are the length of a rule's plain start, that start, the length of its end, and that end.
        self._wild: dict[int, dict[bytes, dict[int, dict[bytes, list[Rule]]]]] = {}

    def add(self, number: int, line: bytes, pattern: bytes, *, only_directories: bool) -> None:
        pieces = _SPECIAL.split(pattern)
        if len(pieces) == 1:
            rule = self._plain[pattern, True] = Rule(number, line, pattern, only_directories)
            if not only_directories:
                self._plain[pattern, False] = rule
            return
        plain_part = b""
        if b"[" in pattern or b"\\" in pattern:
            translate(pattern)  # Only these can be malformed. The others are translated when first tried.
        else:
            plain_part = max(pieces, key=len).removeprefix(b"/")
        # The slash of `**/` need not be in the path.
        start, end = pieces[0][:_KEY_LENGTH], pieces[-1].removeprefix(b"/")[-_KEY_LENGTH:]
        ends = self._wild.setdefault(len(start), {}).setdefault(start, {}).setdefault(len(end), {})
        ends.setdefault(end, []).append(Rule(number, line, pattern, only_directories, plain_part))

    def match(self, text: bytes, is_directory: bool, best: Rule | None) -> Rule | None:
        """Returns the last rule that matches, or `best` if that is later."""
        plain = self._plain.get((text, is_directory))
        if plain and (best is None or plain.number > best.number):
            best = plain
        if not self._wild:
            return best
        tried = 0
        for rule in self._candidates(text):
            is_later = best is None or rule.number > best.number
            if is_later and (is_directory or not rule.only_directories) and rule.plain_part in text:
                tried += len(rule.pattern) * (1 + len(text) // _LONG_PATH)
                if tried > MAX_TRIED:
                    raise RulesUnusable(
                        "a .willowignore takes too long to match it, with more than the limit of "
                        f"{size_text(MAX_TRIED)} of wildcard rules to try; give it fewer"
                    )
                if _compiled(rule.pattern).match(text):
                    best = rule
        return best

    def _candidates(self, text: bytes) -> Iterator[Rule]:
        for start_length, starts in self._wild.items():
            if by_end := starts.get(text[:start_length]):
                for end_length, ends in by_end.items():
                    if rules := ends.get(text[len(text) - end_length :]):
                        yield from reversed(rules)


@lru_cache(maxsize=128)
def parse_rules(version: RuleVersion, ignores_case: bool = False) -> Rules:
    return Rules(version, ignores_case)


@lru_cache(maxsize=MAX_TRIED // 4)
def _compiled(pattern: bytes) -> re.Pattern[bytes]:
    return re.compile(translate(pattern))


def _exceeded_limit(line: bytes) -> str | None:
    """Returns the limit that a rule exceeds, in words, or None."""
    if len(line) > MAX_RULE_LENGTH:
        return f"{MAX_RULE_LENGTH:,} bytes"
    if len(line) > MAX_WILDCARDS and sum(map(line.count, b"*?[")) > MAX_WILDCARDS:
        return f"{MAX_WILDCARDS} wildcards"
    return None


def _widened(name: bytes) -> bytes:
    """Returns a pattern for all that a name in an unknown code page may stand for."""
    if name.isascii():
        return name
    return _UNKNOWN_TEXT.sub(b"*" if b"[" in name else b"*[\x80-\xff]*", name)


def _in_small_letters(text: bytes) -> bytes:
    return text.decode(errors="surrogateescape").lower().encode(errors="surrogateescape")


def _composed(text: bytes) -> bytes:
    """Returns the text in NFC. Systems differ in how they spell an accented letter."""
    return unicodedata.normalize("NFC", text.decode(errors="surrogateescape")).encode(
        errors="surrogateescape"
    )
