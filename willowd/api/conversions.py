"""Converts the reports of requests to the API's values, so that the two can grow apart."""

from datetime import UTC, datetime, timedelta
from typing import TypeVar

from willowd.api.values import (
    Authored,
    Change,
    Conflict,
    File,
    Grant,
    Peer,
    Problem,
    SpaceStatus,
    Status,
    Version,
)
from willowd.commands.registry.programs import AuthoredFile
from willowd.reports.access import DelegationReport
from willowd.reports.conflicts import ConflictReport
from willowd.reports.history import VersionReport
from willowd.reports.status import StatusReport

Value = TypeVar("Value", bound=Authored)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# A peer may give a file any time. These leave a day's room, so that `astimezone` cannot overflow.
_EARLIEST = datetime(1, 1, 2, tzinfo=UTC) - _EPOCH
_LATEST = datetime(9999, 12, 31, tzinfo=UTC) - _EPOCH


def file(found: AuthoredFile) -> File:
    return _authored(File(found.path, found.size, found.kind, found.here), found)


def change(found: AuthoredFile) -> Change:
    return _authored(Change(found.path, found.kind == "deleted"), found)


def _authored(value: Value, found: AuthoredFile) -> Value:
    modified = None
    if found.modified is not None:
        modified = _EPOCH + min(max(timedelta(microseconds=found.modified), _EARLIEST), _LATEST)
    value._set(
        {"space": found.space, "modified": modified, "author": found.author, "author_name": found.author_name}
    )
    return value


def version(space: str, report: VersionReport) -> Version:
    return Version(
        space=space,
        path=report.path,
        number=report.version,
        size=report.size,
        kind=report.kind,
        here=report.is_here,
        deleted=report.event == "deleted",
        ended=datetime.fromisoformat(report.time),
        author=report.author,
        author_name=report.author_name,
    )


def conflict(report: ConflictReport, files: list[AuthoredFile]) -> Conflict:
    return Conflict(space=report.space, path=report.path, files=tuple(map(file, files)))


def grant(report: DelegationReport) -> Grant:
    return Grant(
        space=report.space,
        path=report.path,
        kind=report.kind,
        receiver=report.receiver,
        receiver_name=report.name,
        granter=report.granter,
        write=report.write,
        expires=None if report.expires is None else datetime.fromisoformat(report.expires),
        state=report.state,
        label=report.label,
    )


def status(report: StatusReport) -> Status:
    spaces = (
        SpaceStatus(
            name=space.name,
            state=space.state,
            paused=space.paused,
            directories=tuple(folder.directory for folder in space.folders),
            files_to_fetch=space.files_to_fetch,
            bytes_to_fetch=space.bytes_to_fetch,
            conflicts=space.conflicts,
        )
        for space in report.spaces
    )
    peers = (
        Peer(
            id=peer.id, name=peer.name, address=peer.address, spaces=tuple(peer.spaces), up_to_date=peer.level
        )
        for peer in report.peers
    )
    problems = (
        Problem(space=problem.space, path=problem.path, message=problem.message, is_notice=problem.is_notice)
        for problem in report.problems
    )
    return Status(
        address=report.listening, spaces=tuple(spaces), peers=tuple(peers), problems=tuple(problems)
    )
