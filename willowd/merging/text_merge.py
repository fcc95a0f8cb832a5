"""The three-way merge of two edited versions of a text. Where there is doubt, it refuses."""

import re
from collections.abc import Sequence
from typing import TypeVar

from msgspec import Struct

from willowd.merging.line_diff import Edit, edits
from willowd.merging.text import Style, Text

_Value = TypeVar("_Value")

_NOT_UTF8 = re.compile("[\udc80-\udcff]")


class Unmergeable(Exception):
    """The versions cannot be merged. The text gives the cause, as a clause."""


class _Reach(Struct, frozen=True):
    """An edit, and the range of old lines within which it may really have been made."""

    edit: Edit
    start: int
    end: int


def merge_texts(base: Text, one: Text, other: Text) -> Text:
    """Returns `base` with the edits of both versions. Raises `Unmergeable` or `TooDifferent`."""
    mine, theirs = edits(base.lines, one.lines), edits(base.lines, other.lines)
    shared = set(mine) & set(theirs)
    _check_apart(_reaches(base.lines, mine), _reaches(base.lines, theirs))
    lines: list[str] = []
    at = 0
    for edit in sorted([*mine, *(e for e in theirs if e not in shared)], key=lambda e: (e.start, e.end)):
        lines += [*base.lines[at : edit.start], *edit.lines]
        at = edit.end
    lines += base.lines[at:]
    _check_encodings(one, other, lines)
    style = Style(
        _changed(base.style.mark, one.style.mark, other.style.mark),
        _changed(base.style.newline, one.style.newline, other.style.newline),
        _changed(base.style.ends_in_newline, one.style.ends_in_newline, other.style.ends_in_newline),
    )
    return Text(lines, style)


def _changed(base: _Value, one: _Value, other: _Value) -> _Value:
    """Returns the value that a version has changed to, if any has."""
    if base not in (one, other) and one != other:
        raise Unmergeable("each has changed the encoding or the line endings in its own way")
    return other if one == base else one


def _check_encodings(one: Text, other: Text, merged: list[str]) -> None:
    """Raises `Unmergeable` if one version is in an encoding such as Latin-1, and the other is in Unicode."""
    if _is_legacy(one) != _is_legacy(other):
        unicode = other if _is_legacy(one) else one
        is_surely_unicode = unicode.style.mark or not all(map(str.isascii, unicode.lines))
        if is_surely_unicode and any(map(_NOT_UTF8.search, merged)):
            raise Unmergeable("they are saved in different encodings")


def _is_legacy(text: Text) -> bool:
    return any(map(_NOT_UTF8.search, text.lines))


def _reaches(base: Sequence[str], changes: Sequence[Edit]) -> list[_Reach]:
    """Finds how far each edit can slide. Among repeated lines, an insertion or deletion has no one place."""
    found = []
    for number, edit in enumerate(changes):
        start, end = edit.start, edit.end
        if count := abs(edit.growth):
            longer = edit.lines if edit.growth > 0 else base[start:end]
            head, tail = longer[:count], longer[-count:]
            lowest = changes[number - 1].end if number else 0
            highest = changes[number + 1].start if number + 1 < len(changes) else len(base)
            while start > lowest and base[start - 1] == head[(start - 1 - edit.start) % count]:
                start -= 1
            while end < highest and base[end] == tail[(end - edit.end) % count]:
                end += 1
        found.append(_Reach(edit, start, end))
    return found


def _check_apart(mine: Sequence[_Reach], theirs: Sequence[_Reach]) -> None:
    """Raises `Unmergeable` if different edits overlap, or add lines at one place, where no order is known."""
    first = 0
    for one in mine:
        while first < len(theirs) and theirs[first].end < one.start:
            first += 1
        for other in (theirs[number] for number in range(first, len(theirs))):
            if other.start > one.end:
                break
            if one.edit == other.edit:
                continue
            line = max(one.start, other.start)
            if one.edit.growth > 0 and other.edit.growth > 0:
                place = f"after line {line}" if line else "at the top"
                raise Unmergeable(f"their edits clash: both add lines {place}")
            if one.start < other.end and other.start < one.end:
                raise Unmergeable(f"their edits clash at line {line + 1}")
