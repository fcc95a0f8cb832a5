"""Reading and replacing the text of the settings file."""

import os
import pathlib
import stat
import tempfile
from contextlib import suppress

from store import fs
from willowd.errors import UserError
from willowd.formats.text import decode_typed, size_text

# The template with a thousand peers is a fifth of this, and parsing this much takes a moment.
MAX_BYTES = 128 * 1024


def read_text(file: pathlib.Path) -> str:
    """Returns the file's text, which is empty if it is missing."""
    return decode_typed(_read(file))


def write_text(file: pathlib.Path, text: str) -> None:
    """Replaces the file in one step, as UTF-8. A link to it, its mode and its line ends stay."""
    if b"\r" in _read(file):
        text = text.replace("\n", "\r\n")
    data = text.encode("utf-8", "surrogateescape")
    if len(data) > MAX_BYTES:
        raise UserError(f"{file} would be larger than {size_text(MAX_BYTES)}; shorten it first")
    real = file.resolve()
    descriptor, draft = tempfile.mkstemp(dir=real.parent)
    try:
        with open(descriptor, "wb") as stream:
            stream.write(data)
        fs.flush(bytes(real.parent), [os.fsencode(draft)])
        with suppress(OSError):  # The file may be missing, and FAT has no modes.
            os.chmod(draft, stat.S_IMODE(real.stat().st_mode))
        fs.replace(os.fsencode(draft), bytes(real))
        fs.flush(bytes(real.parent), [])
    finally:
        pathlib.Path(draft).unlink(missing_ok=True)


def _read(file: pathlib.Path) -> bytes:
    try:
        if not stat.S_ISREG(file.stat().st_mode):  # Opening a FIFO would wait for a writer.
            raise UserError(f"{file} is not a regular file; delete it, or put a text file in its place")
        with file.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except FileNotFoundError:
        return b""
    if len(data) > MAX_BYTES:
        raise UserError(
            f"{file} is larger than {size_text(MAX_BYTES)}, which no settings need; shorten it, or delete it"
        )
    return data
