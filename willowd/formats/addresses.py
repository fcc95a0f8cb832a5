"""Where the daemon listens and whom it dials."""

import re

from msgspec import Struct

# Tried first when no port is given, so that --peer has something to aim at.
DEFAULT_PORT = 7733


class Address(Struct, frozen=True):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Web(Struct, frozen=True):
    """The gateway's options. It is off without an address."""

    address: Address | None = None
    certificate: str | None = None
    key: str | None = None
    url: str | None = None  # as others reach it


class Network(Struct, frozen=True):
    listen: Address | None = None
    interface: str | None = None
    discovery: bool = True
    peers: tuple[Address, ...] = ()
    web: Web = Web()


def parse_url(text: str) -> str | None:
    """Of a host, with no path."""
    match = re.fullmatch(
        r"(https?://(?:\[[0-9a-f:.]+\]|[\w.-]+)(?::[0-9]{1,5})?)/?", text.strip().lower(), re.ASCII
    )
    return match[1] if match else None


def need_address(text: str, error: type[Exception]) -> Address:
    if (address := parse_address(text)) is None:
        raise error(f"'{text}' is not HOST:PORT; write it as in 192.168.1.7:{DEFAULT_PORT}")
    return address


def parse_address(text: str) -> Address | None:
    match = re.fullmatch(
        r"(?:\[([\w:.%-]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*\.?)):([0-9]{1,5})", text.strip(), re.ASCII
    )
    if match is None or int(match[3]) > 65535:
        return None
    return Address(match[1] or match[2], int(match[3]))
