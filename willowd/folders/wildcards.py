"""Translates a gitignore pattern to a regular expression over bytes, which is how git compares names.

The expression commits to the earliest place for each part between two stars, which is always the best
place. So a match takes at most the pattern's length times the path's, however many stars there are.
"""

import re
import string
from enum import Enum, auto

_CLASSES = {
    b"alnum": string.ascii_letters + string.digits,
    b"alpha": string.ascii_letters,
    b"blank": " \t",
    b"cntrl": "".join(map(chr, (*range(32), 127))),
    b"digit": string.digits,
    b"graph": string.ascii_letters + string.digits + string.punctuation,
    b"lower": string.ascii_lowercase,
    b"print": string.ascii_letters + string.digits + string.punctuation + " ",
    b"punct": string.punctuation,
    b"space": " \t\n\r",
    b"upper": string.ascii_uppercase,
    b"xdigit": string.hexdigits,
}

_TOKEN = re.compile(
    rb"(?P<stars>\*+)|(?P<any>\?)|(?P<set>\[[!^]?)|(?P<plain>[^*?\[\\]+)|\\(?P<escaped>.)", re.S
)
_MEMBER = re.compile(rb"\[:(?P<name>[^\]]*):\]|(?P<low>\\.|[^\\])(?:-(?P<high>\\.|[^\\\]]))?", re.S)


class BadPattern(Exception):
    """The pattern is malformed, so git would match nothing with it. The text says what is wrong."""


class _Gap(Enum):
    IN_NAME = auto()  # This stands for any bytes but slashes.
    DIRECTORIES = auto()  # This stands for any number of directories, each with its slash.


def translate(pattern: bytes) -> bytes:
    """Returns an expression for `re.match`. Strip the pattern's `!` and its outer slashes first."""
    parts: list[list[bytes]] = [[b""]]  # `**/` divides the parts, and `*` the pieces of each.
    for token in _tokens(pattern):
        if token is _Gap.DIRECTORIES:
            parts.append([b""])
        elif token is _Gap.IN_NAME:
            parts[-1].append(b"")
        else:
            parts[-1][-1] += token
    parts[-1][-1] += rb"\Z"
    return _join(rb"(?:[^/]*/)*?", [_join(rb"[^/]*?", pieces) for pieces in parts])


def _join(gap: bytes, pieces: list[bytes]) -> bytes:
    return pieces[0] + b"".join(b"(?>%s%s)" % (gap, piece) for piece in pieces[1:])


def _tokens(pattern: bytes) -> list[bytes | _Gap]:
    tokens: list[bytes | _Gap] = []
    at, has_plain_start = 0, True
    while at < len(pattern):
        if (found := _TOKEN.match(pattern, at)) is None:
            raise BadPattern("ends in a backslash")
        start, at = found.span()
        if found["set"]:
            expression, at = _read_set(pattern, at, negated=len(found["set"]) > 1)
            tokens.append(expression)
        elif not found["stars"]:
            tokens.append(b"[^/]" if found["any"] else re.escape(found["plain"] or found["escaped"]))
        # git cuts off a pattern's plain start first, so there `a**/b` crosses directories as `**/b` does.
        elif at - start == 1 or not (has_plain_start or pattern[start - 1 : start] == b"/"):
            tokens.append(_Gap.IN_NAME)
        elif at == len(pattern):
            tokens += [_Gap.DIRECTORIES, _Gap.IN_NAME]
        elif pattern.startswith(b"/", at):
            tokens.append(_Gap.DIRECTORIES)
            at += 1
        elif pattern.startswith(rb"\/", at):
            tokens += [_Gap.IN_NAME, b"/", _Gap.DIRECTORIES]
            at += 2
        else:
            tokens.append(_Gap.IN_NAME)
        has_plain_start = has_plain_start and bool(found["plain"])
    return tokens


def _read_set(pattern: bytes, at: int, *, negated: bool) -> tuple[bytes, int]:
    """Returns the expression for the set whose first member is at `at`, and where the set ends."""
    members = b""
    while not (members and pattern.startswith(b"]", at)):
        if (found := _MEMBER.match(pattern, at)) is None:
            raise BadPattern("has a '[' that is not closed")
        at = found.end()
        if found["name"] is None:
            low, high = found["low"][-1], (found["high"] or found["low"])[-1]
            members += rb"\x%02x-\x%02x" % (low, max(low, high))
        elif found["name"] in _CLASSES:
            members += re.escape(_CLASSES[found["name"]].encode())
        else:
            raise BadPattern("names an unknown class of characters")
    negation = b"^" if negated else b""
    return b"(?!/)[%s%s]" % (negation, members), at + 1
