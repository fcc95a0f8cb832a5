"""The commands by name, as the local socket and the command line call them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from willowd.commands import (
    conflicts,
    contacts,
    doctor,
    files,
    folders,
    grants,
    group_exchange,
    groups,
    history,
    leaving,
    links,
    overview,
    packing,
    questions,
    relocating,
    spaces,
    status,
    unpacking,
)
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.reports import DaemonReport

_COMMANDS: dict[str, Callable[..., object]] = {
    "create": spaces.create,
    "grant": grants.grant,
    "link": links.link,
    "revoke": grants.revoke,
    "grants": overview.grants,
    "log": overview.log,
    "join": spaces.join,
    "relocate": relocating.relocate,
    "leave": leaving.leave,
    "pack": packing.pack,
    "unpack": unpacking.unpack,
    "put": files.put,
    "cat": files.cat,
    "ls": files.ls,
    "rm": files.rm,
    "browse": files.browse,
    "contact": contacts.contact,
    "contacts": contacts.contacts,
    "forget": contacts.forget,
    "conflicts": conflicts.conflicts,
    "resolve": conflicts.resolve,
    "history": history.history,
    "restore": history.restore,
    "confirm": questions.confirm,
    "only": folders.only,
    "group create": groups.create,
    "group add": groups.add,
    "group remove": groups.remove,
    "group rule": groups.rule,
    "group show": groups.show,
    "group export": group_exchange.export,
    "group import": group_exchange.import_,
    "group request": group_exchange.request,
    "review": group_exchange.review,
    "approve": group_exchange.approve,
}


def perform(
    device: LocalDevice,
    command: str,
    arguments: Mapping[str, Any],
    body: Iterable[bytes] | None,
    emit: Callable[[bytes], object],
    daemon: DaemonReport,
) -> object:
    """A command that yields bytes has them passed to `emit`, and returns None."""
    if command == "status":
        return status.status(device, daemon)
    if command == "doctor":
        return doctor.doctor(device, daemon)
    if command not in _COMMANDS:
        raise UserError("the daemon has stopped meanwhile; run the command again")
    result = _COMMANDS[command](device, **arguments, **({} if body is None else {"body": body}))
    if not isinstance(result, Iterator):
        return result
    for data in result:
        emit(data)
    return None
