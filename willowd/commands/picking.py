"""Lists and makes directories on this device's disks, for the web page's folder picker."""

import os
import pathlib
import string
from contextlib import suppress

from store import fs
from store.fs import places
from willowd.commands.registry.page_reports import DiskPlace, DiskReport
from willowd.errors import UserError
from willowd.folders.names import NameRules
from willowd.formats.text import name_bytes, printable

# The picker shows this many names of one directory. Any other can be typed.
MAX_NAMES = 1000

_DRIVES = (*(f"{letter}:\\" for letter in string.ascii_uppercase), "/media", "/run/media", "/Volumes")


def list_directory(directory: str, with_files: bool) -> DiskReport:
    """Lists the directory, or the nearest one above it that exists. Hidden names are left out."""
    wished = places.real_path(directory)
    place = next((path for path in (wished, *wished.parents) if os.path.isdir(path)), wished)
    found = []
    with os.scandir(place) as entries:
        for entry in entries:
            with suppress(OSError):  # A link may lead where this user cannot look.
                if not entry.name.startswith(".") and (entry.is_dir() or (with_files and entry.is_file())):
                    found.append(DiskPlace(entry.name, entry.path, entry.is_dir()))
    found.sort(key=lambda each: (not each.is_directory, each.name.casefold()))
    trail = [DiskPlace(path.name or str(path), str(path)) for path in (*reversed(place.parents), place)]
    return DiskReport(str(place), os.sep, trail, _shortcuts(), found[:MAX_NAMES], len(found))


def make_directory(parent: str, name: str) -> str:
    """Makes one directory inside another, and returns its path."""
    if name in ("", os.curdir, os.pardir) or {"/", os.sep} & set(name) or printable(name) != name:
        raise UserError("give the new folder a name, with no slash or control character in it")
    if reason := NameRules(windows=fs.HAS_WINDOWS_NAMES).refusal(name_bytes(name)):
        raise UserError(f"that folder cannot be made, because {reason}; choose another name")
    place = places.real_path(parent) / name
    try:
        place.mkdir()
    except FileExistsError:
        raise UserError(f"there is a '{name}' here already; choose another name") from None
    return str(place)


def _shortcuts() -> list[DiskPlace]:
    """Returns the user's own directory, and the places where this system shows drives."""
    drives = [drive for drive in _DRIVES if pathlib.Path(drive).is_absolute() and os.path.isdir(drive)]
    return [DiskPlace("Home", os.path.expanduser("~")), *(DiskPlace(drive, drive) for drive in drives)]
