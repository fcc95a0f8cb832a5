"""The names of conflict copies. Each depends only on the losing entry, so all devices agree on it."""

import os
import re
from collections.abc import Iterator

from capabilities.keys import digest
from capabilities.paths import Path
from store.index.schema import CONFLICT_MARK
from willowd.formats.text import date_of
from willowd.merging.versions import Version

# With the longest mark and extension, a name stays under the usual 255 bytes.
_MAX_STEM = 150
_MAX_EXTENSION = 16
_MAX_CHARACTER = 4  # A character takes at most this many bytes in UTF-8.
# A name of one letter has 16 substitutes, and this many tries reach nearly all of them.
_SHORT_NAME_TRIES = 64

_PATTERN = re.compile(rb"(.*) \(conflict [0-9-]{10} [A-Za-z0-9 -]+\)(\.[^.]*)?", re.DOTALL)


def conflict_path(path: Path, loser: Version) -> Path:
    """Returns the path at which a version that lost a conflict at `path` is shown."""
    stem, extension = _split(path[-1])
    # The id tells apart two conflicts that one device loses on one day.
    words = (f"{date_of(loser.timestamp):%Y-%m-%d}", loser.meta.label, loser.ids[0][:3].hex())
    return (*path[:-1], stem + CONFLICT_MARK + " ".join(filter(None, words)).encode() + b")" + extension)


def start_of_copies(name: bytes) -> bytes:
    """Returns the bytes with which the name of every conflict copy of `name` begins."""
    return _split(name)[0] + CONFLICT_MARK


def original_of(name: bytes) -> tuple[bytes, bool] | None:
    """Returns the name that `name` would be a conflict copy of, or None if it is no such name.

    The second value is True if the original may have been shortened, so that only its beginning is known.
    """
    match = _PATTERN.fullmatch(name) if CONFLICT_MARK in name else None
    if match is None:
        return None
    if len(match[1]) > _MAX_STEM - _MAX_CHARACTER:
        return match[1], True
    return match[1] + (match[2] or b""), False


def short_names(name: bytes, copy: bytes) -> Iterator[bytes]:
    """Yields names for a conflict copy of `name` whose usual name, `copy`, makes its path too long.

    Every second one is no longer than `name`, and so fits wherever that does.
    """
    stem, extension = _split(name)
    for attempt in range(_SHORT_NAME_TRIES):
        mark = b"_" + digest(copy + bytes([attempt]))[:3].hex().encode()
        yield stem + mark + extension
        start = stem[: -len(mark)].decode(errors="ignore").encode()
        short_stem = start + mark if start else mark[1 : 1 + len(stem)]
        yield short_stem + extension


def ordinary_names(name: bytes, label: str) -> Iterator[bytes]:
    """Yields names under which a conflict copy of `name`, by the host `label`, is a file like any other."""
    stem, extension = _split(name.replace(CONFLICT_MARK, b" ("))
    stem += b"-" + (label.encode() or b"copy")
    yield stem + extension
    for number in range(2, _SHORT_NAME_TRIES):
        yield b"%s-%d%s" % (stem, number, extension)


def _split(name: bytes) -> tuple[bytes, bytes]:
    """Returns a name's stem, cut to at most `_MAX_STEM` bytes, and its extension."""
    stem, extension = os.path.splitext(name)
    if len(extension) > _MAX_EXTENSION:
        stem, extension = name, b""
    end = _MAX_STEM
    while end > _MAX_STEM - _MAX_CHARACTER + 1 and len(stem) > end and stem[end] & 0xC0 == 0x80:
        end -= 1  # The cut must not fall inside a UTF-8 character.
    return stem[:end], extension
