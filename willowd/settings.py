"""The settings file in the home."""

import pathlib
import re
import tomllib

from msgspec import Struct

from willowd.errors import UserError
from willowd.text import decode_typed, parse_size

TEMPLATE = """\
# willowd's settings. To change one, remove the '#' before it. A running daemon follows by itself.

# How long, and up to what size in all, versions that a sync replaced or deleted are kept.
# history_days = 30
# history_size = "10 GiB"

# When more than half of a folder's files, and over 100, vanish at once, wait for 'willowd confirm'.
# deletion_guard = true
"""


class Settings(Struct, frozen=True):
    history_days: int = 30
    history_size: int = 10 * 2**30
    deletion_guard: bool = True


def _days(value: object) -> int | None:
    return value if type(value) is int and 0 <= value <= 100_000 else None


def _size(value: object) -> int | None:
    return parse_size(str(value)) if type(value) in (int, str) else None


def _switch(value: object) -> bool | None:
    return value if isinstance(value, bool) else None


_KEYS = {
    "history_days": (_days, "a whole number of days"),
    "history_size": (_size, 'a size in quotes, such as "10 GiB"'),
    "deletion_guard": (_switch, "true or false"),
}


def read_settings(file: pathlib.Path) -> Settings:
    try:
        text = decode_typed(file.read_bytes())
        table = tomllib.loads(text)
    except FileNotFoundError:
        return Settings()
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{file} is not valid TOML: {error}; correct it, or delete the file") from None
    values = {}
    for key, given in table.items():
        where = f"{file}, line {_line_of(key, text)}"
        if key not in _KEYS:
            raise UserError(f"{where}: there is no setting '{key}'; use one of {', '.join(_KEYS)}")
        parse, expected = _KEYS[key]
        if (value := parse(given)) is None:
            raise UserError(f"{where}: {key} cannot be {given!r}; give {expected}")
        values[key] = value
    return Settings(**values)  # type: ignore[arg-type]


def _line_of(key: str, text: str) -> int:
    found = re.search(rf"^[ \t\[\"']*{re.escape(key)}(?![\w-])", text, re.MULTILINE)
    return text.count("\n", 0, found.start() if found else 0) + 1
