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


class Network(Struct, frozen=True):
    listen: Address | None = None
    interface: str | None = None
    discovery: bool = True
    peers: tuple[Address, ...] = ()


def parse_address(text: str) -> Address | None:
    match = re.fullmatch(
        r"(?:\[([\w:.%-]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*\.?)):([0-9]{1,5})", text.strip(), re.ASCII
    )
    if match is None or int(match[3]) > 65535:
        return None
    return Address(match[1] or match[2], int(match[3]))
