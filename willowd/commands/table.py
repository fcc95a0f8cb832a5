"""The commands by name, as the local socket and the command line call them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from willowd.commands import files, spaces, status
from willowd.device import Device
from willowd.reports import DaemonReport

_PLAIN: dict[str, Callable[..., object]] = {
    "create": spaces.create,
    "grant": spaces.grant,
    "join": spaces.join,
    "leave": spaces.leave,
    "cat": files.cat,
    "ls": files.ls,
    "rm": files.rm,
}


def perform(
    device: Device,
    command: str,
    arguments: Mapping[str, Any],
    body: Iterable[bytes],
    emit: Callable[[bytes], object],
    daemon: DaemonReport,
) -> object:
    """A command that yields bytes has them passed to `emit`, and returns None."""
    if command == "status":
        return status.status(device, daemon)
    if command == "put":
        return files.put(device, body=body, **arguments)
    result = _PLAIN[command](device, **arguments)
    if not isinstance(result, Iterator):
        return result
    for data in result:
        emit(data)
    return None
