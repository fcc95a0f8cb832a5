"""The command `status`."""

import os
from collections.abc import Iterator

from msgspec.structs import replace

from capabilities.keys import is_group
from capabilities.meadowcap import is_sealed
from capabilities.paths import Path
from capabilities.timestamps import SECOND
from store.blobs.room import NO_SPACE
from store.index.phases import Phase
from store.index.problems import Stage
from store.state.spaces import Folder, Space, placeholder_path
from willowd.commands import access_problems, key_problems, questions, recovery_problems, waiting
from willowd.commands.overview import state_text
from willowd.commands.parties import party_text
from willowd.commands.problems import Problem
from willowd.device import LocalDevice
from willowd.engine.merge_planner import KEPT_UNSENT
from willowd.engine.mirror import NO_ROOM
from willowd.folders import marker
from willowd.folders.deletions import count_held_deletions
from willowd.folders.drives import HIDES_FILES
from willowd.folders.opener import absence, pause_message
from willowd.formats import ids
from willowd.formats.text import count_text, path_text, size_text, time_text
from willowd.merging.conflict_names import original_of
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
# This many files that wait for room on the disk are named. The rest are only counted.
_MAX_WITHOUT_ROOM = 5
# So are this many files whose records were set aside.
_MAX_KEPT_UNSENT = 20


def status(device: LocalDevice, daemon: DaemonReport) -> StatusReport:
    """Returns the status report. It only reads, so that it answers at once whatever else is going on."""
    spaces = device.store.spaces.all()
    problems = [
        ProblemReport(None, None, message)
        for message in (*daemon.problems, *access_problems.of_device(device), *_full_home(device))
    ]
    reports = [_space(device, space) for space in spaces]
    for space, report in zip(spaces, reports, strict=True):
        problems += (
            ProblemReport(space.name, path_text(at), text) for at, text in _problems(device, space, report)
        )
        problems += (ProblemReport(space.name, "", text) for text in _waiting(device, space, daemon))
    notices = [
        Problem(message, path, is_notice=True).report(space.name)
        for space in spaces
        for path, message in device.store.notices.recent(space.namespace)
    ]
    notices += (
        Problem(text, is_notice=True).report(space.name)
        for space in spaces
        for text in recovery_problems.notices_of(device, space)
    )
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
        problems=problems + notices,
        gateway=device.gateway,
        paused=device.store.pauses.is_device_paused,
    )


def _full_home(device: LocalDevice) -> Iterator[str]:
    if device.store.room.is_far_below_floor(device.store.directory):
        yield (
            f"the disk of {device.home.path} is nearly full, so no new files are taken from peers; "
            "free some space, or lower 'min_free_space' in settings.toml"
        )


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
            group=party_text(device, grant.read.receiver) if is_group(grant.read.receiver) else None,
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
    if any(problem.space == space.name for problem in problems):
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


def _waiting(device: LocalDevice, space: Space, daemon: DaemonReport) -> Iterator[str]:
    """Says what waits for another device, unless a peer that is connected may yet see to it."""
    if all(peer.level for peer in daemon.peers if space.name in peer.spaces):
        yield from filter(None, [waiting.for_a_holder(device, space)])
        yield from waiting.for_content(device, space)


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


def _about_old_copy(device: LocalDevice, mirrored: Space) -> str:
    if not (mirrored.former and device.store.set_aside.has_any(mirrored.namespace)):
        return ""
    return ". Its copy from before the recovery counts too, and is kept for 30 days"


def _state(device: LocalDevice, folder: Folder) -> str:
    return (device.store.phases.of(folder) if marker.is_present(folder) else Phase.PAUSED).value


def _problems(device: LocalDevice, space: Space, report: SpaceReport) -> Iterator[tuple[Path, str]]:
    absent = {folder.path: folder for folder in space.folders if not marker.is_present(folder)}
    for path, folder in absent.items():
        yield path, pause_message(folder, absence(folder))
    yield from questions.open_in(device, space)
    now, twin_seen = device.clock(), device.store.forks.twin_seen(space.namespace)
    if twin_seen is not None and now < twin_seen + _TWIN_NOTICE:
        yield (
            (),
            (
                f"was used from a copy of this home, as seen at {time_text(twin_seen)}; after a restore from "
                "a backup that is harmless, but a second machine needs a home and a ticket of its own"
            ),
        )
    yield from access_problems.of_space(device, space)
    problems = device.store.problems.of(space.namespace)
    left_out = sum(problem.message == NO_ROOM for problem in problems)
    if report.mirror and (left_out or device.store.quota.is_short):
        what = count_text(left_out, "file") if left_out else "new files"
        yield (
            (),
            f"has no room for {what} within {size_text(report.mirror.quota)}; "
            "raise 'mirror_quota' in settings.toml" + _about_old_copy(device, space),
        )
    unnamed = set([problem for problem in problems if NO_SPACE in problem.message][_MAX_WITHOUT_ROOM:])
    if unnamed:
        yield (
            (),
            f"has no room on the disk for {count_text(len(unnamed), 'more file')}; "
            "free some space, or lower 'min_free_space' in settings.toml",
        )
    if unsent := [problem for problem in problems if problem.message == KEPT_UNSENT][_MAX_KEPT_UNSENT:]:
        yield (), f"keeps {count_text(len(unsent), 'more set-aside file')} here, unsent"
        unnamed.update(unsent)
    for problem in problems:
        if problem in unnamed:
            continue
        if problem.path not in absent and problem.message not in (NO_ROOM, HIDES_FILES):
            yield (
                placeholder_path(problem.path) if space.is_mirror else problem.path,
                ("cannot be fetched: " if problem.stage is Stage.FETCH else "") + problem.message,
            )
