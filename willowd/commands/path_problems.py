"""What `status` says about single folders and files, and about the room for them."""

from collections.abc import Iterator

from store.blobs.room import NO_SPACE
from store.index import problems as stored
from store.index.problems import Stage
from store.state.spaces import Folder, Space, placeholder_path
from willowd.commands import local_changes, refilling
from willowd.commands.problems import Problem, action, change_setting, how_to_set
from willowd.commands.registry.history import Restore
from willowd.commands.registry.spaces import Leave, Relocate
from willowd.device import LocalDevice
from willowd.engine.merge_planner import KEPT_UNSENT
from willowd.engine.mirror import NO_ROOM
from willowd.folders import marker, nesting
from willowd.folders.drives import HIDES_FILES
from willowd.folders.names import FORBIDDEN
from willowd.folders.opener import absence, pause_message
from willowd.formats.text import count_text, size_text, target_text

# This many files that wait for room on the disk are named. The rest are only counted.
_MAX_WITHOUT_ROOM = 5
# So are this many files whose records were set aside.
_MAX_KEPT_UNSENT = 20
# A file waits with one of these if this folder cannot hold its name or its kind.
_CANNOT_HOLD = (
    "cannot be written: ",
    "is not written, because this file system takes it for ",
    nesting.STAYS,
)


def of_missing_folders(space: Space) -> Iterator[Problem]:
    for folder in _missing(space):
        actions = [
            action("Find the folder", Relocate(""), needs=["directory"]),
            *[action("It was deleted: fetch it again", Restore(target_text(space.name, folder.path), None))]
            * refilling.is_deleted(folder),
            action("Stop syncing it", Leave(space.name)),
        ]
        may_have_moved = not (folder.is_drive or marker.is_denied(folder))
        yield Problem(pause_message(folder, absence(folder)), folder.path, actions if may_have_moved else ())


def of_files(device: LocalDevice, space: Space) -> Iterator[Problem]:
    """Yields the stored problems of single paths. Where many have one cause, most are only counted."""
    yield from local_changes.notices(device, space)
    problems = local_changes.without_local_changes(device.store.problems.of(space.namespace))
    quota = device.store.quota
    left_out = sum(problem.message == NO_ROOM for problem in problems)
    if space.is_mirror and (left_out or quota.is_short):
        what = count_text(left_out, "file") if left_out else "new files"
        yield Problem(
            f"has no room for {what} within {size_text(quota.limit)}; "
            f"allow more with {how_to_set('mirror_quota')}{_about_old_copy(device, space)}",
            actions=[change_setting("mirror_quota")],
        )
    unnamed = set([problem for problem in problems if NO_SPACE in problem.message][_MAX_WITHOUT_ROOM:])
    if unnamed:
        yield without_room(f"has no room on the disk for {count_text(len(unnamed), 'more file')}")
    if unsent := [problem for problem in problems if problem.message == KEPT_UNSENT][_MAX_KEPT_UNSENT:]:
        yield Problem(f"keeps {count_text(len(unsent), 'more set-aside file')} here, unsent")
        unnamed.update(unsent)
    missing = {folder.path for folder in _missing(space)}
    for problem in problems:
        if not (problem in unnamed or problem.path in missing or problem.message in (NO_ROOM, HIDES_FILES)):
            yield _of_file(space, problem)


def without_room(what: str) -> Problem:
    return Problem(
        f"{what}; free some space, or keep less of it free with {how_to_set('min_free_space')}",
        actions=[change_setting("min_free_space")],
    )


def _of_file(space: Space, problem: stored.Problem) -> Problem:
    message = problem.message
    return Problem(
        f"cannot be fetched: {message}" if problem.stage is Stage.FETCH else message,
        placeholder_path(problem.path) if space.is_mirror else problem.path,
        [change_setting("min_free_space")] if NO_SPACE in message else (),
        # Nothing on this device can mend such a file, and all else syncs.
        is_notice=problem.stage is Stage.WAIT and (message.startswith(_CANNOT_HOLD) or FORBIDDEN in message),
    )


def _missing(space: Space) -> list[Folder]:
    return [folder for folder in space.folders if not marker.is_present(folder)]


def _about_old_copy(device: LocalDevice, mirrored: Space) -> str:
    if not (mirrored.former and device.store.set_aside.has_any(mirrored.namespace)):
        return ""
    return ". Its copy from before the recovery counts too, and is kept for 30 days"
