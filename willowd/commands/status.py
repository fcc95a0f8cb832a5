"""The command `status`."""

import os
from collections.abc import Iterator

from msgspec.structs import replace

from capabilities.keys import is_group
from capabilities.meadowcap import is_sealed
from capabilities.timestamps import SECOND
from store.index.phases import Phase
from store.state.spaces import Folder, Space, placeholder_path
from willowd.commands import (
    access_problems,
    key_problems,
    path_problems,
    questions,
    recovery_problems,
    waiting,
)
from willowd.commands.overview import state_text
from willowd.commands.parties import name_of, party_text
from willowd.commands.problems import Problem, action
from willowd.commands.registry.machine import Resume
from willowd.device import LocalDevice
from willowd.folders import marker
from willowd.folders.deletions import count_held_deletions
from willowd.formats import ids
from willowd.formats.text import local_time_text, path_text, time_text
from willowd.merging.conflict_names import original_of
from willowd.platform import shell
from willowd.reports.status import (
    AbsentReport,
    DaemonReport,
    FolderReport,
    GrantReport,
    MirrorReport,
    ProblemReport,
    SpaceReport,
    StatusReport,
)

# Use of this device's key from another copy of the home is reported for this long.
_TWIN_NOTICE = 7 * 86400 * SECOND


def status(device: LocalDevice, daemon: DaemonReport) -> StatusReport:
    """Returns the status report. It only reads, so that it answers at once whatever else is going on."""
    spaces = device.store.spaces.all()
    problems = [problem.report(None) for problem in _of_device(device, daemon)]
    problems += (problem.report(s.name) for s in spaces for problem in _of_space(device, s, daemon))
    reports = [_space(device, space) for space in spaces]
    names = {ids.to_text(key): name for name, key in device.store.access_store.names().items()}
    online = {peer.id for peer in daemon.peers}
    return StatusReport(
        id=ids.to_text(device.key.public),
        running=daemon.listening is not None,
        listening=daemon.listening,
        spaces=[replace(report, state=_summary(report, reports, daemon, problems)) for report in reports],
        peers=[replace(peer, name=names.get(peer.id)) for peer in daemon.peers],
        absent=[
            AbsentReport(peer, names.get(peer), seen)
            for peer, seen in _known_peers(device)
            if peer not in online
        ],
        revision=device.store.index.revision + device.store.spaces.database.revision,
        problems=sorted(problems, key=lambda problem: problem.is_notice),
        gateway=device.gateway,
        paused=device.store.pauses.is_device_paused,
    )


def _of_device(device: LocalDevice, daemon: DaemonReport) -> Iterator[Problem]:
    for message in daemon.problems:
        source, _, rest = message.partition(" ")  # A peer's problem begins with its id.
        peer = ids.from_text(source)
        yield Problem(f"{party_text(device, peer)} {rest}" if peer else message)
    yield from map(Problem, access_problems.of_device(device))
    if device.store.room.is_far_below_floor(device.store.directory):
        yield path_problems.without_room(
            f"the disk of {device.home.path} is nearly full, so no new files are taken from other devices"
        )
    if device.store.pauses.is_device_paused:
        yield _paused("all syncing is paused", None)


def _of_space(device: LocalDevice, space: Space, daemon: DaemonReport) -> Iterator[Problem]:
    store = device.store
    yield from path_problems.of_missing_folders(space)
    yield from questions.open_in(device, space)
    twin_seen = store.forks.twin_seen(space.namespace)
    if twin_seen is not None and device.clock() < twin_seen + _TWIN_NOTICE:
        yield Problem(
            f"was used with a copy of this device's key, as seen at {local_time_text(twin_seen)}; after a "
            "restore from a backup that is harmless, but a second machine must join with a new --home"
        )
    yield from access_problems.of_space(device, space)
    yield from path_problems.of_files(device, space)
    # A peer that is connected and not yet level may still send what is waited for.
    if all(peer.level for peer in daemon.peers if space.name in peer.spaces):
        yield from waiting.of_space(device, space)
    if store.pauses.is_paused(space) and not store.pauses.is_device_paused:
        yield _paused("is paused", space.name)
    yield from (Problem(text, path, is_notice=True) for path, text in store.notices.recent(space.namespace))
    yield from (Problem(text, is_notice=True) for text in recovery_problems.notices_of(device, space))


def _paused(what: str, target: str | None) -> Problem:
    return Problem(
        f"{what}, as you asked; go on with {shell.command('resume', *filter(None, [target]))}",
        actions=[action("Resume", Resume(target))],
        is_notice=True,
    )


def _group_text(device: LocalDevice, receiver: bytes) -> str | None:
    return name_of(device, receiver) or ids.to_text(receiver) if is_group(receiver) else None


def _space(device: LocalDevice, space: Space) -> SpaceReport:
    now, entries, revokes = (
        device.clock(),
        device.store.entries,
        device.store.access_store.is_revoked,
    )
    grants = [
        GrantReport(
            path=path_text(space.shown_path(grant.area.path)),
            write=grant.write is not None,
            expires=None if grant.area.end is None else time_text(grant.area.end),
            state=state_text(expired=grant.area.has_ended(now), revoked=revokes(grant.read)),
            group=_group_text(device, grant.read.receiver),
        )
        for grant in space.grants
    ]
    folders = [
        FolderReport(path_text(f.path), os.fsdecode(f.directory), _state(device, f)) for f in space.folders
    ]
    folders += (
        FolderReport(path_text(placeholder_path(f.path)), os.fsdecode(f.directory), "locked")
        for f in space.unnamed
    )
    quota = device.store.quota
    files, size = entries.wanted.amount(space.namespace)
    marked = [path for folder in space.folders for path in device.store.files.marked(folder)]
    return SpaceReport(
        name=space.name,
        state="",
        grants=grants,
        folders=folders,
        files_to_fetch=files,
        bytes_to_fetch=max(0, size - device.store.downloads.bytes_done(space.namespace)),
        rate=device.store.meter.rate(space.namespace, now) if files else 0,
        settled=entries.dirty_paths.is_clear(space.namespace, ()),
        only=list(map(path_text, space.only)),
        conflicts=sum(original_of(path[-1]) is not None for path in marked),
        held_deletions=sum(count_held_deletions(device.store, folder) for folder in space.folders),
        sealed=is_sealed(space.namespace),
        mirror=MirrorReport(quota.used_by(space.namespace), quota.limit) if space.is_mirror else None,
        awaiting_key=key_problems.awaiting_key(device, space),
        paused=device.store.pauses.is_paused(space),
    )


def _summary(
    space: SpaceReport, spaces: list[SpaceReport], daemon: DaemonReport, problems: list[ProblemReport]
) -> str:
    """Returns the state of a space in a word or two, such as "syncing"."""
    peers = [peer for peer in daemon.peers if space.name in peer.spaces]
    if any(folder.state == Phase.PAUSED for folder in space.folders):
        return "paused"
    if any(problem.space == space.name and not problem.is_notice for problem in problems):
        return "in trouble"
    if not peers:
        return "alone"
    fetching = {other.name for other in spaces if other.files_to_fetch or not other.settled}
    # A connection is level or not as a whole. If nothing says which space keeps it busy, any may.
    busy = fetching.union(
        *(
            {*peer.sending, *fetching.intersection(peer.spaces)} or peer.spaces
            for peer in peers
            if not peer.level
        )
    )
    return "syncing" if space.name in busy else "up to date"


def _known_peers(device: LocalDevice) -> Iterator[tuple[str, str | None]]:
    """Yields each known peer that has a live grant in a space here, and when it was last seen."""
    store, now = device.store, device.clock()
    access = store.access_store.access
    live = [
        c
        for c in store.access_store.known.capabilities()
        if store.spaces.get(c.namespace) and access.is_live(c, now)
    ]
    holders = {key for c in live for key in (*c.keys, *access.groups.members(c.receiver))}
    for key, seen in store.address_book.last_seen().items():
        if key in holders:
            yield ids.to_text(key), None if seen is None else time_text(seen)


def _state(device: LocalDevice, folder: Folder) -> str:
    return (device.store.phases.of(folder) if marker.is_present(folder) else Phase.PAUSED).value
