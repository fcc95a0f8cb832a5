"""The settings file in the home."""

import difflib
import ipaddress
import os
import pathlib
import re
import tomllib
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from msgspec import Struct

from willowd.errors import UserError
from willowd.formats.addresses import Address, parse_address, parse_url
from willowd.formats.text import decode_typed, parse_size

TEMPLATE = """\
# willowd's settings. To change one, remove the '#' before it. A running daemon follows by itself.

# What this device calls itself when it shares or joins by a code. Default: user@host.
# name = "alices-laptop"

# Devices to dial that discovery cannot find, as over a VPN.
# peers = ["nas.example:7733", "[fd00::2]:7733"]

# Bytes a second, for all peers together. 0 is no limit.
# upload_limit = "2 MiB"
# download_limit = "10 MiB"

# These three count from the daemon's next start, and yield to its options.
# listen = "0.0.0.0:7733"
# interface = "192.168.1.7"
# discovery = true

# The gateway for links, likewise. It is off without 'http'.
# The URL is how others reach it, if not by that address.
# http = "0.0.0.0:8443"
# http_cert = "/etc/ssl/nas.example.pem"
# http_key = "/etc/ssl/private/nas.example.key"
# http_url = "https://nas.example:8443"

# How long, and up to what size in all, versions that a sync replaced or deleted are kept.
# history_days = 30
# history_size = "10 GiB"

# Fetching stops, and the history gives way, where a disk would have less than this free.
# Give a size such as "5 GiB", or "auto" for the lesser of 1 GiB and 5% of the disk.
# min_free_space = "auto"

# When more than half of a folder's files, and over 100, vanish at once, wait for 'willowd confirm'.
# deletion_guard = true

# The room for all the sealed spaces that this device mirrors.
# mirror_quota = "100 GiB"
"""

# At a lower rate, in bytes a second, a connection could not be set up in time.
_LEAST_RATE = 8000


class Settings(Struct, frozen=True):
    """The values in `settings.toml`, which `TEMPLATE` explains."""

    name: str | None = None
    peers: tuple[Address, ...] = ()
    upload_limit: int = 0
    download_limit: int = 0
    listen: Address | None = None
    interface: str | None = None
    discovery: bool = True
    http: Address | None = None
    http_cert: str | None = None
    http_key: str | None = None
    http_url: str | None = None
    history_days: int = 30
    history_size: int = 10 * 2**30
    min_free_space: int | Literal["auto"] = "auto"
    deletion_guard: bool = True
    mirror_quota: int = 100 * 2**30


def _days(value: object) -> int | None:
    return value if type(value) is int and 0 <= value <= 100_000 else None


def _size(value: object) -> int | None:
    return parse_size(str(value)) if type(value) in (int, str) else None


def _floor(value: object) -> int | str | None:
    return "auto" if value == "auto" else _size(value)


def _rate(value: object) -> int | None:
    rate = _size(value.strip().removesuffix("/s") if isinstance(value, str) else value)
    return None if rate and rate < _LEAST_RATE else rate


def _switch(value: object) -> bool | None:
    return value if isinstance(value, bool) else None


def _text(value: object) -> str | None:
    return value if isinstance(value, str) else None


def _file(value: object) -> str | None:
    path = os.path.expanduser(value) if isinstance(value, str) and "\0" not in value else ""
    return path if os.path.isabs(path) else None


def _url(value: object) -> str | None:
    return parse_url(value) if isinstance(value, str) else None


def _address(value: object) -> Address | None:
    return parse_address(value) if isinstance(value, str) else None


def _addresses(value: object) -> tuple[Address, ...] | None:
    found = list(map(_address, value if isinstance(value, list) else [value]))
    return None if None in found else tuple(filter(None, found))


def _interface(value: object) -> str | None:
    with suppress(ValueError):
        return str(ipaddress.IPv4Address(str(value)))
    return None


_RATE = 'a size in quotes, such as "2 MiB", of at least 8 kB; or 0'
# Each setting has a parser, which returns None for a bad value, and a description of what it accepts.
_KEYS: dict[str, tuple[Callable[[object], object], str]] = {
    "name": (_text, "text in quotes"),
    "peers": (_addresses, 'a list of HOST:PORT, such as ["nas.example:7733"]'),
    "upload_limit": (_rate, _RATE),
    "download_limit": (_rate, _RATE),
    "listen": (_address, 'HOST:PORT in quotes, such as "0.0.0.0:7733"'),
    "interface": (_interface, "an IPv4 address in quotes"),
    "discovery": (_switch, "true or false"),
    "http": (_address, 'HOST:PORT in quotes, such as "0.0.0.0:8443"'),
    "http_cert": (_file, "a file's whole path in quotes"),
    "http_key": (_file, "a file's whole path in quotes"),
    "http_url": (_url, 'a URL with no path, such as "https://nas.example:8443"'),
    "history_days": (_days, "a whole number of days"),
    "history_size": (_size, 'a size in quotes, such as "10 GiB"'),
    "min_free_space": (_floor, 'a size in quotes, such as "5 GiB"; or "auto"'),
    "deletion_guard": (_switch, "true or false"),
    "mirror_quota": (_size, 'a size in quotes, such as "100 GiB"'),
}


def read_settings(file: pathlib.Path) -> Settings:
    """Returns the file's settings, or the defaults if it is missing. Raises `UserError` for a mistake."""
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
            near = difflib.get_close_matches(key, _KEYS, 1)
            raise UserError(
                f"{where}: there is no setting '{key}'; "
                f"use {near[0] if near else 'one of ' + ', '.join(_KEYS)}"
            )
        if re.search("[\udc80-\udcff]", str(given)):
            raise UserError(f"{where}: {key} is not UTF-8; save the file as UTF-8")
        parse, expected = _KEYS[key]
        if (value := parse(given)) is None:
            raise UserError(f"{where}: {key} cannot be {given!r}; give {expected}")
        values[key] = value
    return Settings(**values)  # type: ignore[arg-type]


def _line_of(key: str, text: str) -> int:
    found = re.search(rf"^[ \t\[\"']*{re.escape(key)}(?![\w-])", text, re.MULTILINE)
    return text.count("\n", 0, found.start() if found else 0) + 1
