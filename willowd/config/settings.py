"""The settings: their names, their defaults, and the values that each takes."""

import difflib
import ipaddress
import os
import pathlib
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from msgspec import Struct

from willowd.config import settings_file
from willowd.config.settings_text import Statement, Value, plain_key, statements
from willowd.errors import UserError
from willowd.formats.addresses import Address, parse_address, parse_url
from willowd.formats.text import parse_size, shortened

TEMPLATE = """\
# willowd's settings. To change one, remove the '#' before it, or use 'willowd config set KEY VALUE'.
# A running daemon follows by itself.

# What this device calls itself when it shares or joins by a code. Default: user@host.
# name = "alices-laptop"

# Devices to dial that discovery cannot find, as over a VPN.
# peers = ["nas.example:7733", "[fd00::2]:7733"]

# Bytes a second, for all peers together. 0 is no limit.
# upload_limit = "2 MiB"
# download_limit = "10 MiB"

# Options that the daemon was started with override these three.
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
# No path is longer, and this holds over a hundred peers.
MAX_TYPED_VALUE = 4096
# A smaller size that is typed without a unit was hardly meant in bytes.
_LEAST_BARE_SIZE = 10_000

_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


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


def _word(value: object) -> str:
    """Returns a value as text in lower case, with each run of any kind of space as one space."""
    if isinstance(value, int) and abs(value) > 2**64:  # Python refuses to print a huge number.
        return ""
    return " ".join(str(value).lower().split())


def _days(value: object) -> int | None:
    found = re.fullmatch(r"([0-9]{1,6})(?:\.0)? ?(?:d|days?)?", _word(value))
    return int(found[1]) if found and int(found[1]) <= 100_000 else None


def _size(value: object) -> int | None:
    return parse_size(_word(value)) if type(value) in (int, str) else None


def _floor(value: object) -> int | str | None:
    return "auto" if _word(value) == "auto" else _size(value)


def _rate(value: object) -> int | None:
    rate = _size(_word(value).removesuffix("/s") if isinstance(value, str) else value)
    return None if rate and rate < _LEAST_RATE else rate


def _switch(value: object) -> bool | None:
    return _SWITCHES.get(_word(value))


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
    if isinstance(value, str):
        value = re.findall(r"[^\s,;]+", value)
    found = list(map(_address, value if isinstance(value, list) else [value]))
    return None if None in found else tuple(filter(None, found))


def _interface(value: object) -> str | None:
    with suppress(ValueError):
        return str(ipaddress.IPv4Address(_word(value)))
    return None


class Key(Struct, frozen=True):
    """How one setting is read and explained."""

    parse: Callable[[object], object]  # This returns None for a bad value.
    expected: str
    description: str


_RATE = 'a size such as "2 MiB", of at least 8 kB; or 0'
_PATH = "a file's whole path on this system"
KEYS = {
    "name": Key(_text, "text in quotes", "What this device calls itself to others. Default: user@host."),
    "peers": Key(
        _addresses,
        'a list of HOST:PORT, such as ["nas.example:7733"]',
        "Addresses of devices that discovery cannot find.",
    ),
    "upload_limit": Key(_rate, _RATE, "The most that is sent each second. 0 is no limit."),
    "download_limit": Key(_rate, _RATE, "The most that is received each second. 0 is no limit."),
    "listen": Key(_address, 'HOST:PORT, such as "0.0.0.0:7733"', "Where other devices reach this one."),
    "interface": Key(_interface, "an IPv4 address", "The IPv4 address of the only network to use."),
    "discovery": Key(_switch, "true or false", "Whether to find devices on the local network."),
    "http": Key(_address, 'HOST:PORT, such as "0.0.0.0:8443"', "Where links are served. Off unless set."),
    "http_cert": Key(_file, _PATH, "The TLS certificate with which links are served."),
    "http_key": Key(_file, _PATH, "That certificate's private key."),
    "http_url": Key(
        _url,
        'a URL with no path, such as "https://nas.example:8443"',
        "How links begin, as behind a proxy.",
    ),
    "history_days": Key(_days, "a whole number of days", "How many days earlier versions are kept."),
    "history_size": Key(_size, 'a size such as "10 GiB"', "The disk space for earlier versions."),
    "min_free_space": Key(
        _floor, 'a size such as "5 GiB"; or "auto"', "The space that is left free on each disk."
    ),
    "deletion_guard": Key(_switch, "true or false", "Whether a mass deletion waits to be confirmed."),
    "mirror_quota": Key(_size, 'a size such as "100 GiB"', "The disk space for mirrored spaces."),
}


def read_settings(file: pathlib.Path) -> Settings:
    """Returns the file's settings, or the defaults if it is missing. Raises `UserError` for a mistake."""
    return parse_settings(settings_file.read_text(file), file)


def parse_settings(text: str, file: pathlib.Path) -> Settings:
    """Raises `UserError` with the line and the cause of the first mistake."""
    values: dict[str, object] = {}
    for statement in statements(text):
        try:
            value = _value_of(statement)
            if values.setdefault(statement.key, value) != value:
                raise UserError(f"{statement.key} has another value further up; delete one of the two")
        except UserError as error:
            number = text.count("\n", 0, statement.start) + 1
            line = shortened(text[statement.start :].partition("\n")[0].strip())
            raise UserError(f"{file}, line {number}: {error}. The line is: {line}") from None
    return Settings(**values)  # type: ignore[arg-type]


def find_key(typed: str) -> str:
    """Returns the setting that a word names. Raises `UserError` if there is none."""
    if (key := plain_key(typed)) in KEYS:
        return key
    near = difflib.get_close_matches(shortened(key), KEYS, 1)
    raise UserError(
        f"there is no setting '{shortened(typed)}'; use {near[0] if near else 'one of ' + ', '.join(KEYS)}"
    )


def typed_value(key: str, typed: str) -> Value:
    """Returns what to write to the file for a value that was typed. Raises `UserError` for a bad one."""
    if len(typed) > MAX_TYPED_VALUE or not re.sub(r"\s", "", typed).isprintable():
        raise UserError(
            f"a value is text of at most {MAX_TYPED_VALUE:,} characters; give {KEYS[key].expected}"
        )
    given: object = typed.strip()
    # The value may have the file's own quotes or brackets.
    match list(statements(f"{key} = {given}")):
        case [Statement(fault=None, value=str() | list() as value)] if "#" not in typed:
            given = value if isinstance(value, str) or key == "peers" else given
    parsed = _parse(key, given)
    if _is_size(key) and str(given).isdigit() and 0 < int(str(given)) < _LEAST_BARE_SIZE:
        raise UserError(f"{given} alone would mean bytes; add a unit, as in {given}GB or {given}MB")
    if isinstance(parsed, tuple):
        return list(map(str, parsed))
    return parsed if isinstance(parsed, int) and not _is_size(key) else value_text(key, parsed) or ""


def value_text(key: str, value: object) -> str | None:
    """Returns a setting's value as `typed_value` takes it, or None if it has none."""
    if isinstance(value, tuple):
        return ", ".join(map(str, value))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and value and _is_size(key):
        for power, prefix in ((4, "T"), (3, "G"), (2, "M"), (1, "k")):
            for size, unit in ((1000**power, f"{prefix}B"), (1024**power, f"{prefix.upper()}iB")):
                if value % size == 0:
                    return f"{value // size} {unit}"
    return None if value is None else str(value)


def _is_size(key: str) -> bool:
    return KEYS[key].parse in (_size, _rate, _floor)


def _value_of(statement: Statement) -> object:
    if statement.fault:
        raise UserError(statement.fault)
    return _parse(find_key(statement.key), statement.value)


def _parse(key: str, given: object) -> object:
    shown = str(given) if isinstance(given, str | list) else _word(given)
    if re.search("[\udc80-\udcff]", shown):
        raise UserError(f"{key} is not UTF-8; save the file as UTF-8")
    if (value := KEYS[key].parse(given)) is None:
        raise UserError(f"{key} cannot be '{shortened(shown)}'; give {KEYS[key].expected}")
    return value
