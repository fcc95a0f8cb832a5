"""Decodes the lines of an ignore file, which several programs may have written in different encodings.

In Windows PowerShell, `>>` adds UTF-16 to a UTF-8 file, and other shells add UTF-8 to a UTF-16 file.
Here UTF-16 and UTF-32 are called wide, and UTF-8 and the code pages narrow.
"""

import codecs
import re
from contextlib import suppress
from functools import cache

from msgspec import Struct

# Among the byte-order marks, that of UTF-32 comes first, because it begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_WIDE = ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_MARK = b"(?:%s)" % b"|".join(map(re.escape, _MARKS))

# `Icon[\r]` is a common rule for macOS, so a carriage return before a bracket ends no line.
_LINE_END = re.compile(rb"\r\n|\r(?!\])|\n|\xef\xbb\xbf|\x1a\Z")
_UTF8 = rb"(?:[\t -~]|[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3})"
# Narrow text also decodes as UTF-16, mostly as Chinese. These patterns show that it is narrow.
_NARROW_SIGN = re.compile(rb"(?:%s{3}|[\r\n]\0%s{1,2})(?:[\r\n](?!\0)|\Z)|\r\n|[^\0]\n\Z" % (_UTF8, _UTF8))
_NARROW_WORD = re.compile(rb"[\t -~]{5}|[\r\n]{2}")
# Bytes that may be either narrow or wide are read both ways, up to this length. No name is longer.
_MAX_SECOND_READING = 1024


class Undecodable(Exception):
    """No encoding fits the file, so it is not even known where its lines begin."""


class RuleText(Struct, frozen=True):
    """The decoded lines of an ignore file."""

    lines: list[bytes]  # These are in UTF-8, unless they were in a code page.
    guesses: list[bytes] = []  # These are second readings of bytes that may be either narrow or wide.
    unsure: list[int] = []  # These are the numbers of the lines in which the encoding may change.


class _Forms(Struct, frozen=True):
    """Patterns for the ways in which a file in a given wide encoding may continue."""

    latin_line: re.Pattern[bytes]
    narrow_lines: re.Pattern[bytes]
    narrow_then_latin: re.Pattern[bytes]
    latin_then_narrow: re.Pattern[bytes]
    wide_line: re.Pattern[bytes]


def is_utf8(text: bytes) -> bool:
    return text.decode(errors="ignore").encode() == text


def decode_rules(data: bytes) -> RuleText:
    """Splits an ignore file into lines. Raises `Undecodable` if no encoding or mix of encodings fits."""
    marked = _mark_at(data, 0)
    looks_wide = marked is not None or b"\0" in data or re.search(_MARK + rb".?[\x01-\x08]", data)
    if not looks_wide:
        return _decode_narrow(data)
    if marked and not _NARROW_SIGN.search(data) and (text := _to_utf8(data, _MARKS[marked])):
        return RuleText(_LINE_END.split(text.removeprefix(codecs.BOM_UTF8)))
    readings = []
    encodings = [_MARKS[marked]] if marked else _WIDE
    for encoding in encodings:
        with suppress(Undecodable):
            readings.append(_decode_mixed(data, encoding))
            if not readings[-1].unsure:
                break
    if not readings:
        raise Undecodable
    best, *others = sorted(readings, key=lambda reading: len(reading.unsure))
    for other in others:  # Where the encoding changes within a line, both byte orders may fit.
        if len(other.unsure) == len(best.unsure):
            known = set(best.lines)
            best.guesses.extend(line for line in other.lines if line not in known)
    return best


def _decode_narrow(data: bytes) -> RuleText:
    """Splits a file that has no NUL byte.

    A wide line end has a NUL, so only an unfinished last line can be wide here.
    """
    text = RuleText(_LINE_END.split(data), [], [])
    last_line = text.lines[-1]
    control = re.search(rb"[\x01-\x08]", last_line)  # Greek, Cyrillic and Arabic letters have such a byte.
    if control or not is_utf8(last_line):
        starts = {0, max(0, control.start() - 1), control.start()} if control else {0}
        for encoding in _WIDE:
            _guess_wide(text, last_line, starts, encoding)
    return text


def _decode_mixed(data: bytes, encoding: str) -> RuleText:
    """Decodes a file line by line. A change of encoding ends a line too, since a program appended there."""
    text, at = RuleText([], [], []), 0
    while at < len(data):
        forms = _forms(encoding)
        if mark := _mark_at(data, at):
            encoding, at = _MARKS[mark], at + len(mark)
            continue
        if found := forms.latin_line.match(data, at):
            text.lines.append(found["wide"].decode(encoding).encode())
        elif found := forms.narrow_lines.match(data, at):
            text.lines.extend(_LINE_END.split(found[0].removesuffix(b"\n").removesuffix(b"\r")))
            last_line = at + found[0].rstrip(b"\r\n").rfind(b"\n") + 1
            _guess_wide(text, data, {at, last_line}, encoding)
        elif found := forms.narrow_then_latin.match(data, at) or forms.latin_then_narrow.match(data, at):
            parts = found.groupdict()
            parts["wide"] = parts["wide"].decode(encoding).encode()
            parts["narrow"] = parts["narrow"].removeprefix(codecs.BOM_UTF8)
            text.unsure.append(len(text.lines) + 1)
            text.lines.extend(parts.values())
            _guess_wide(text, data, {at}, encoding)
        else:
            found = forms.wide_line.match(data, at)
            if found is None or _NARROW_WORD.search(found[0]):
                raise Undecodable
            line = _to_utf8(found["wide"], encoding)
            if not line or _is_swapped(line.decode()):
                raise Undecodable
            text.lines.append(line)
            if _NARROW_SIGN.search(found["wide"]) or re.match(_UTF8 + b"{2}", found["wide"]):
                text.unsure.append(len(text.lines))
        at = found.end()
    return text


def _guess_wide(text: RuleText, data: bytes, starts: set[int], encoding: str) -> None:
    """Adds the wide readings of lines that were taken for narrow. A wrong guess matches no real file."""
    for start in sorted(starts):
        found = _forms(encoding).wide_line.match(data[start : start + _MAX_SECOND_READING])
        if found and (line := _to_utf8(found["wide"], encoding)):
            text.guesses.append(line)


def _is_swapped(line: str) -> bool:
    """Returns True if this is Latin text that was read in the wrong byte order."""
    return sum(ord(character) % 256 == 0 for character in line) > len(line) / 2


def _mark_at(data: bytes, at: int) -> bytes | None:
    return next((mark for mark in _MARKS if data.startswith(mark, at)), None)


def _to_utf8(data: bytes, encoding: str) -> bytes | None:
    """Returns the bytes converted to UTF-8, or None if they are not text in this encoding."""
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        return None
    # The last three are line ends and a byte-order mark whose bytes were paired wrongly.
    return None if re.search("[\0\u0a00\u0d00\ufffe]", text) else text.encode()


@cache
def _forms(encoding: str) -> _Forms:
    width = len("a".encode(encoding))

    def wide(byte: bytes) -> bytes:
        padding = rb"\x00" * (width - 1)
        return b"(?:%s)" % (byte + padding if encoding.endswith("le") else padding + byte)

    latin = b"(?:(?!%s)%s)" % (_MARK, wide(rb"[^\0-\x08\n-\x1f]"))
    wide_break = b"(?:%s%s|%s)" % (wide(rb"\r"), wide(rb"\n"), wide(rb"[\r\n]"))
    wide_end = rb"(?:%s|(?=%s|\xef\xbb\xbf)|\Z)" % (wide_break, _MARK)
    narrow = rb"(?:(?!%s)[^\0-\x08\n-\x1f])" % _MARK
    narrow_end = rb"(?:(?!%s)(?:\r\n|\r|\n)|(?=%s)|\Z)" % (wide_break, _MARK)
    # The repeats are bounded at the length of the longest path, because each one takes memory.
    forms = (
        rb"(?!\xef\xbb\xbf)(?P<wide>%s{,4096})%s" % (latin, wide_end),
        rb"(?:%s{,4096}%s){1,64}" % (narrow, narrow_end),
        # One wide character is too little evidence: it may be a stray NUL.
        rb"(?P<narrow>%s{1,4096}?)(?P<wide>%s{2,4096}|%s?(?=%s))%s"
        % (_UTF8, latin, latin, wide_break, wide_end),
        rb"(?P<wide>%s{2,4096})(?P<narrow>%s{,4096})%s" % (latin, _UTF8, narrow_end),
        rb"(?P<wide>(?:.{%d}){1,4096}?)%s" % (width, wide_end),
    )
    return _Forms(*(re.compile(form, re.DOTALL) for form in forms))
