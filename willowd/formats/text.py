"""Names and numbers as people type and read them."""

import codecs
import os
import re
import sys
import unicodedata
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from capabilities.errors import Malformed
from capabilities.paths import Path, check_path
from capabilities.timestamps import SECOND, to_unix_ns
from willowd.errors import UserError

_MAX_NAME = 64
# A message repeats this many characters of a value, which is enough to recognise it.
_MAX_REPEATED = 80
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_LAST_PRINTABLE_SECOND = 253_402_300_799  # This is the end of the year 9999.
_BIDI_CONTROLS = frozenset(map(chr, (*range(0x202A, 0x202F), *range(0x2066, 0x206A))))


def printable(text: str) -> str:
    """Escapes the characters that could control a terminal, reorder text or fake a new line."""
    if text.isprintable():
        return text
    return "".join(_escape(character) if _is_unsafe(character) else character for character in text)


def _is_unsafe(character: str) -> bool:
    return unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in _BIDI_CONTROLS


def _escape(character: str) -> str:
    if 0xDC80 <= ord(character) <= 0xDCFF:  # This surrogate stands for a byte that is not UTF-8.
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()


def shortened(text: str) -> str:
    """Returns a value for use in a message, without its middle if it is long."""
    if len(text) <= _MAX_REPEATED:
        return text
    return f"{text[: _MAX_REPEATED - 23]}...{text[-20:]}"


def is_space_name(name: str) -> bool:
    return (
        0 < len(name) <= _MAX_NAME
        and name == name.strip() == printable(name)
        and name[0] not in ".-"
        and not {"/", "\\"} & set(name)
    )


def is_group_name(name: str) -> bool:
    """Returns True if the name may name a group: it is shorter than any id, and one word in a rule."""
    return bool(re.fullmatch(r"\w[\w.@-]{0,28}", name))


def check_space_name(name: str) -> None:
    if not is_space_name(name):
        raise UserError(
            f"'{shortened(name)}' cannot name a space; choose up to {_MAX_NAME} characters with no slash, "
            "that do not begin with '.' or '-'"
        )


def first_free(stem: str, is_taken: Callable[[str], bool]) -> str:
    """Returns the first of `stem`, `stem-2`, `stem-3` and so on that is not taken."""
    name = stem
    number = 1
    while is_taken(name):
        number += 1
        name = f"{stem}-{number}"
    return name


def split_target(target: str) -> tuple[str, Path]:
    """Splits SPACE[/PATH] into the space's name and the path. Raises `UserError` for a bad path."""
    name, *parts = target.replace(os.sep, "/").split("/")
    if ".." in parts or "\0" in target:
        raise UserError(f"'{target}' is not a path in a space; write it from the space's root, without '..'")
    path = tuple(name_bytes(part) for part in parts if part not in ("", "."))
    try:
        check_path((*path, b""))
    except Malformed:
        raise UserError("the path is longer than 4096 bytes; choose a shorter one") from None
    return name, path


def path_text(path: Path) -> str:
    return name_text(b"/".join(path))


def name_text(name: bytes) -> str:
    """Decodes a name from any device. On Windows `os.fsdecode` fails for one that is not UTF-8."""
    return name.decode(sys.getfilesystemencoding(), "surrogateescape")


def name_bytes(text: str) -> bytes:
    """Reverses `name_text`, and also takes the halves of characters that a name on Windows may hold."""
    try:
        return text.encode(sys.getfilesystemencoding(), "surrogateescape")
    except UnicodeEncodeError:
        return text.encode("utf-8", "surrogatepass")


def target_text(name: str, path: Path) -> str:
    return f"{name}/{path_text(path)}" if path else name


def parse_duration(text: str) -> int | None:
    """Parses a duration such as "7d" into microseconds. Returns None if it is malformed or zero."""
    match = re.fullmatch(r"([0-9]{1,10}) ?([smhdw])", text.strip().lower())
    if match is None or int(match[1]) == 0:
        return None
    return int(match[1]) * _UNITS[match[2]] * SECOND


def duration_text(seconds: int) -> str:
    """Returns the duration, rounded to the largest unit that fits into it at least twice."""
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * length:
            return count_text(round(seconds / length), unit)
    return count_text(seconds, "second")


def parse_size(text: str) -> int | None:
    """Parses a size such as "500 MB" or "2GiB" into bytes. Returns None if it is malformed."""
    match = re.fullmatch(r"([0-9]{1,18}(?:\.[0-9]+)?) ?(?:([kmgt])(i?))?b?", text.strip().lower())
    if match is None:
        return None
    number, prefix, binary = match.groups()
    base = 1024 if binary else 1000
    power = "kmgt".index(prefix) + 1 if prefix else 0
    return min(int(float(number) * base**power), 2**62)


def decode_typed(data: bytes) -> str:
    """Decodes a text file as editors save it, and turns every line ending into a newline.

    It reads UTF-8 and UTF-16 with or without a byte-order mark, and UTF-32 with one.
    """
    # In UTF-16, mostly ASCII text has a zero in every other byte.
    even_zeros, odd_zeros = data[0::2].count(0), data[1::2].count(0)
    looks_like_utf16 = even_zeros != odd_zeros and even_zeros + odd_zeros > len(data) // 4
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", errors="replace")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    elif looks_like_utf16:
        text = data.decode("utf-16-be" if even_zeros > odd_zeros else "utf-16-le", errors="replace")
    else:
        text = data.decode("utf-8-sig", errors="surrogateescape")
    return re.sub(r"\r\n?", "\n", text)


def date_of(timestamp: int) -> datetime:
    """Converts a Willow timestamp to UTC, in whole seconds and no later than the year 9999."""
    seconds = min(to_unix_ns(timestamp) // 10**9, _LAST_PRINTABLE_SECOND)
    # On Windows `fromtimestamp` fails after the year 3000.
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)


def time_text(timestamp: int) -> str:
    return date_of(timestamp).strftime("%Y-%m-%dT%H:%M:%SZ")


def local_time_text(timestamp: int) -> str:
    """Returns a Willow timestamp in this machine's time zone, such as "2026-12-24 14:05"."""
    return _local_text(date_of(timestamp), "minutes")


def as_local_time(utc_text: str, *, seconds: bool = False) -> str:
    """Returns a time from a report, which `time_text` wrote, in this machine's time zone."""
    return _local_text(datetime.fromisoformat(utc_text), "seconds" if seconds else "minutes")


def _local_text(date: datetime, precision: str) -> str:
    try:
        return date.astimezone().replace(tzinfo=None).isoformat(" ", precision)
    except (OverflowError, OSError, ValueError):  # The system knows no time zone for so distant a date.
        return f"{date.replace(tzinfo=None).isoformat(' ', precision)} UTC"


def size_text(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"


def count_text(count: int, noun: str) -> str:
    """Returns the count with its noun, such as "1 file" or "1,200 files"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
