"""Pure functions that tell which names a file system can hold, and which it treats as the same."""

import re
import unicodedata

from msgspec import Struct

from store.fs.base import ICLOUD_STUB
from store.state.spaces import MARKER

FORBIDDEN = "this system forbids its name"

_WINDOWS_DEVICE = re.compile(
    r"(CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[0-9¹²³]) *(\..*)?", re.I | re.DOTALL
)
_WINDOWS_CHARACTER = re.compile(r'[\x00-\x1f<>:"\\|?*\ud800-\udfff]')
# Windows gives the marker a second, short name of this form.
_WINDOWS_MARKER = re.compile(r"WILLOW~[0-9]+", re.I)

# Each level costs time for all levels above it, so a deeper tree would hold up every other file.
MAX_DEPTH = 512


class NameRules(Struct, frozen=True):
    """How one file system treats names."""

    ignores_case: bool = False
    ignores_form: bool = False  # It treats a composed and a decomposed accent as the same.
    rewrites_case: bool = False  # It lists every name in small letters.
    rewrites_form: bool = False  # It lists a name in its own Unicode form, not as it was created.
    windows: bool = False  # It forbids the names that Windows forbids.
    icloud: bool = False  # A name such as `.a.icloud` stands for a file that is online only.

    @property
    def confuses_names(self) -> bool:
        return self.ignores_case or self.ignores_form

    @property
    def rewrites_names(self) -> bool:
        return self.rewrites_case or self.rewrites_form

    def fold(self, name: bytes) -> str:
        """Returns a key that is equal for names that cannot both exist in one directory."""
        text = _text(name)
        if self.ignores_form:
            text = unicodedata.normalize("NFD", text)
        return text.casefold() if self.ignores_case else text

    def spelling(self, name: bytes) -> str:
        """Returns a key that is equal for a name as it was written and as the file system then lists it."""
        text = _text(name)
        if self.rewrites_case:  # The disk goes letter by letter, so it keeps "ß" and "ss" apart.
            text = "".join(letter.upper() if letter.upper().lower() == letter else letter for letter in text)
        return unicodedata.normalize("NFD", text) if self.rewrites_form else text

    def refusal(self, name: bytes) -> str | None:
        """Returns the reason why no file of this name may be written, or None if one may."""
        if name in (b".", b"..") or b"/" in name or b"\0" in name:
            return "its name would lead out of the folder"
        if is_marker(name) or (self.windows and _WINDOWS_MARKER.fullmatch(_text(name))):
            return "its name is that of willowd's marker"
        if self.windows and _windows_forbids(_text(name)):
            return FORBIDDEN
        if self.is_stub(name):
            return "this system takes its name for one of iCloud's placeholders"
        return None

    def is_stub(self, name: bytes) -> bool:
        return self.icloud and bool(ICLOUD_STUB.fullmatch(name))


def is_marker(name: bytes) -> bool:
    """Returns True if any file system could take this name for the marker's.

    Some ignore case, and HFS+ ignores invisible characters. A folder can be copied to any of them.
    """
    if name.isascii():
        return name.lower() == MARKER
    visible = "".join(character for character in _text(name) if unicodedata.category(character) != "Cf")
    return visible.upper() == MARKER.decode().upper()


def _windows_forbids(name: str) -> bool:
    return bool(
        name.endswith((".", " ")) or _WINDOWS_CHARACTER.search(name) or _WINDOWS_DEVICE.fullmatch(name)
    )


def _text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")
