"""Text files as lines, apart from how those are encoded and ended."""

import codecs
import re
from collections.abc import Iterable

from msgspec import Struct

# Larger files are neither compared nor merged, since all versions are held in memory as lines.
MAX_TEXT = 2 * 1024 * 1024

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
    b"": "utf-8",
}
# Text has no control characters but these: bell, backspace, white space, DOS's end of file, and escape.
_BINARY = re.compile(r"[\x00-\x06\x0e-\x19\x1c-\x1f]|\A%PDF-")


class Style(Struct, frozen=True):
    """How lines become bytes."""

    mark: bytes  # This is the byte-order mark, which also gives the encoding.
    newline: str
    ends_in_newline: bool

    def encode(self, lines: Iterable[str]) -> bytes:
        """Returns lines with a newline after each. Raises `UnicodeError` if one cannot be encoded."""
        return "".join(line + self.newline for line in lines).encode(_MARKS[self.mark], "surrogateescape")

    @property
    def unwritten(self) -> int:
        """Returns the number of bytes that the last line's newline lacks in the file."""
        return 0 if self.ends_in_newline else len(self.encode([""]))


class Text(Struct, frozen=True):
    """A file's lines without their endings. Bytes that are not UTF-8 are kept as surrogates."""

    lines: list[str]
    style: Style

    def to_bytes(self) -> bytes:
        body = self.style.encode(self.lines)
        return self.style.mark + body[: max(0, len(body) - self.style.unwritten)]


def read_texts(files: Iterable[bytes]) -> list[Text] | None:
    """Splits the versions of one file into lines, or returns None if any is not text.

    If one mixes line endings, all are split at line feeds alone, and a carriage return is part of its line.
    """
    decoded = []
    for data in files:
        mark = next(filter(data.startswith, _MARKS))
        errors = "surrogateescape" if _MARKS[mark] == "utf-8" else "strict"
        try:
            text = data[len(mark) :].decode(_MARKS[mark], errors)
        except UnicodeError:
            return None
        if _BINARY.search(text):
            return None
        decoded.append((mark, text))
    endings = [set(re.findall(r"\r\n|\r|\n", text)) for _, text in decoded]
    is_mixed = any(len(found) > 1 for found in endings)
    usual = next((min(found) for found in endings if found), "\n")
    return [
        _split(text, mark, "\n" if is_mixed else min(found, default=usual))
        for (mark, text), found in zip(decoded, endings, strict=True)
    ]


def _split(text: str, mark: bytes, newline: str) -> Text:
    lines = text.split(newline)
    ends_in_newline = lines[-1] == ""
    return Text(lines[:-1] if ends_in_newline else lines, Style(mark, newline, ends_in_newline))
