"""What the page may ask for. Each call is a command, with its arguments checked."""

import json
import os
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from willowd.commands.sharing import holds_files
from willowd.errors import UserError
from willowd.formats import codes
from willowd.formats.addresses import need_address
from willowd.formats.text import parse_duration

Perform = Callable[[str, Mapping[str, Any]], Awaitable[Any]]

_CALLS: dict[str, dict[str, type]] = {
    "status": {},
    "browse": {"target": str},
    "conflicts": {"name": str},
    "history": {"target": str},
    "grants": {"name": str},
    "share": {"directory": str, "target": str, "write": bool, "expires": str},
    "await share": {"code": str},
    "withdraw": {"code": str},
    "join": {"code": str, "directory": str, "peer": str},
    "revoke": {"name": str, "receiver": str},
    "resolve": {"target": str, "keep": str},
    "restore": {"target": str, "version": int},
}


class BadCall(Exception):
    pass


async def answer(perform: Perform, body: bytes) -> object:
    try:
        arguments = json.loads(body)
        command = arguments.pop("command")
        if {name: type(value) for name, value in arguments.items()} != _CALLS[command]:
            raise TypeError
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise BadCall("that is no call of this page; load it again") from None
    if command == "share":
        expires = arguments.pop("expires")
        arguments["lifetime"] = parse_duration(expires)
        if expires and arguments["lifetime"] is None:
            raise BadCall("that is no length of time")
        arguments["directory"] = "" if arguments["target"] else _whole_path(arguments["directory"])
    elif command == "join":
        command, arguments = _join(**arguments)
    return await perform(command, arguments)


def _join(code: str, directory: str, peer: str) -> tuple[str, dict[str, Any]]:
    place = _whole_path(directory)
    if holds_files(place):
        raise UserError("that folder holds files, which a two-way share would send; name a new or empty one")
    if not codes.looks_like_code(code):
        return "join", {"ticket": code, "directory": place, "name": None}
    address = need_address(peer, UserError) if peer.strip() else None
    peers = [(address.host, address.port)] if address else []
    return "redeem", {"code": code, "directory": place, "parent": place, "peers": peers}


def _whole_path(typed: str) -> str:
    """File managers copy a path with quotes around it."""
    path = os.path.expanduser(typed.strip().strip("\"'"))
    if not os.path.isabs(path) or "\0" in path:
        raise UserError("give the folder's whole path, as in ~/Photos/trip")
    return os.path.realpath(path)
