"""status."""

import os

from store.files import Phase
from store.problems import Stage
from store.spaces import Folder, Space
from willowd import ids
from willowd.device import Device
from willowd.folders import marker
from willowd.reports import DaemonReport, FolderReport, GrantReport, ProblemReport, SpaceReport, StatusReport
from willowd.text import path_text, time_text


def status(device: Device, daemon: DaemonReport) -> StatusReport:
    """Reads only, so that it answers at once whatever else is going on."""
    spaces = device.store.spaces.all()
    problems = [ProblemReport(None, None, message) for message in daemon.problems]
    for space in spaces:
        problems += _problems(device, space)
    return StatusReport(
        id=ids.to_text(device.key.public),
        running=daemon.listening is not None,
        listening=daemon.listening,
        spaces=[_space(device, space) for space in spaces],
        peers=daemon.peers,
        problems=problems,
    )


def _space(device: Device, space: Space) -> SpaceReport:
    now, entries = device.clock(), device.store.entries
    grants = [
        GrantReport(
            path=path_text(grant.area.path),
            write=grant.write is not None,
            expires=None if grant.area.end is None else time_text(grant.area.end),
            expired=grant.area.has_ended(now),
        )
        for grant in space.grants
    ]
    folders = [
        FolderReport(path_text(f.path), os.fsdecode(f.directory), _state(device, f)) for f in space.folders
    ]
    files, size = entries.to_fetch(space.namespace)
    return SpaceReport(space.name, grants, folders, files, size, entries.is_settled(space.namespace, ()))


def _state(device: Device, folder: Folder) -> str:
    return (device.store.files.phase(folder) if marker.is_present(folder) else Phase.PAUSED).value


def _problems(device: Device, space: Space) -> list[ProblemReport]:
    problems = [
        ProblemReport(
            space.name,
            path_text(problem.path),
            f"cannot be fetched: {problem.message}" if problem.stage is Stage.FETCH else problem.message,
        )
        for problem in device.store.problems.of(space.namespace)
    ]
    now = device.clock()
    live = [grant.area.path for grant in space.grants if not grant.area.has_ended(now)]
    for path in {grant.area.path for grant in space.grants}:
        if not any(path[: len(other)] == other for other in live):
            message = "no longer syncs, because its grant has expired; ask the granter for a new ticket"
            problems.append(ProblemReport(space.name, path_text(path), message))
    return problems
