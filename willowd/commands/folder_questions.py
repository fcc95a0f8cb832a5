"""The questions about changes to a folder that may not be the user's doing, and about drives inside it."""

from collections.abc import Iterator

from capabilities.paths import Path
from store.index.files import Hold
from store.index.problems import Stage
from store.state.spaces import Space
from willowd.commands import waiting
from willowd.commands.problems import Problem, action
from willowd.commands.registry.spaces import Confirm
from willowd.device import LocalDevice
from willowd.folders import drives, marker, rollback
from willowd.folders.deletions import Deletions, count_held_deletions
from willowd.formats.text import count_text, path_text
from willowd.platform import shell
from willowd.reports.status import ActionReport

_NAMES_SHOWN = 3


def ask_about_deletions(device: LocalDevice, space: Space) -> Iterator[Problem]:
    """Yields the question about a mass deletion, or about a folder that seems restored from a backup."""
    store, confirm = device.store, shell.command("confirm", space.name, "--about", "deletions")
    lost = sum(count_held_deletions(store, folder) for folder in space.folders)
    older = [row for folder in space.folders for row in store.files.with_hold(folder, Hold.ASKED)]
    suspicions = filter(None, map(store.markers.suspicion, space.folders))
    if older or (lost and any(suspicion.is_likely for suspicion in suspicions)):
        names = [path_text(row.path) for row in sorted(older, key=lambda row: row.stat.is_directory)]
        examples = (
            f" ({', '.join(names[:_NAMES_SHOWN])}{', ...' if names[_NAMES_SHOWN:] else ''})" if names else ""
        )
        yield Problem(
            f"seems to have been put back from a backup: {count_text(rollback.count_files(older), 'file')} "
            f"changed{examples} and {lost:,} went missing. None of that is sent; take every device back with "
            f"{confirm}, or add --undo to get the newer files here",
            actions=[
                action("Get the newer files here", Confirm(space.name, undo=True, about="deletions")),
                action("Take every device back", Confirm(space.name, undo=False, about="deletions")),
            ],
        )
    elif lost:
        yield Problem(
            f"has lost {count_text(lost, 'file')} at once, so their deletion is held; delete them on the "
            f"other devices too with {confirm}, or add --undo to fetch them back",
            actions=[
                action("Bring the files back", Confirm(space.name, undo=True, about="deletions")),
                action("Delete them everywhere", Confirm(space.name, undo=False, about="deletions")),
            ],
        )


def answer_about_deletions(device: LocalDevice, space: Space, below: Path, undo: bool) -> list[str]:
    store, lost, older = device.store, 0, 0
    for folder in space.folders:
        with device.engine.opened(folder) as (_, tree):
            if tree is not None and store.files.awaits_answer(folder):
                lost += Deletions(store, tree, device.publisher(space), device.clock()).confirm(
                    below, undo=undo
                )
                older += rollback.answer(store, folder, below, undo=undo)
    hints = []
    if lost:
        fate = "be fetched back, where others have them" if undo else "be deleted on the other devices too"
        hints.append(f"{count_text(lost, 'file')} will {fate}")
        if undo:
            hints.append(waiting.undo_hint(space))
    if older:
        fate = "move to the history as the newer versions arrive" if undo else "go to the other devices too"
        hints.append(f"{count_text(older, 'older file')} will {fate}")
    return hints


def ask_about_drives(device: LocalDevice, space: Space) -> Iterator[Problem]:
    """Yields a question for each drive that is missing, or that is mounted over synced files."""
    for drive in (folder for folder in space.folders if folder.is_drive and not marker.is_present(folder)):
        yield Problem(
            f"waits for its drive; if that is gone for good, {_confirm(space, drive.path)} deletes its "
            "files on every device, and with --undo it fetches them into the directory",
            drive.path,
            [
                _drive_action("Fetch its files into the directory", space, drive.path, undo=True),
                _drive_action("Delete its files everywhere", space, drive.path, undo=False),
            ],
        )
    for path in _covered(device, space):
        yield Problem(
            f"{drives.HIDES_FILES}; unmount it, or sync it in their place with {_confirm(space, path)}",
            path,
            [_drive_action("Sync the drive in their place", space, path, undo=False)],
        )


def answer_about_drives(device: LocalDevice, space: Space, path: Path, undo: bool) -> list[str]:
    """Answers for the drive at exactly `path`, so that no general yes deletes a drive's files."""
    folder = space.folder_for(path)
    if folder and folder.is_drive and folder.path == path and not marker.is_present(folder):
        count = drives.give_up(device.store, folder, device.publisher(space), delete=not undo)
        fate = "be fetched into the directory" if undo else "be deleted on the other devices too"
        return [f"the drive's {count_text(count, 'file')} will {fate}"]
    if folder and not undo and path in _covered(device, space):
        with device.engine.opened(folder) as (_, tree):
            if tree is not None and drives.adopt(device.store, tree, path, insist=True):
                device.store.problems.note(space.namespace, Stage.SCAN, path, None)
                return ["the drive is synced now, and the files that it hides will be fetched onto it"]
    return []


def _covered(device: LocalDevice, space: Space) -> list[Path]:
    problems = device.store.problems.below(space.namespace, Stage.SCAN, ())
    return [path for path, message in problems.items() if message == drives.HIDES_FILES]


def _confirm(space: Space, path: Path) -> str:
    return shell.command("confirm", space.name, shell.path(path_text(path)), "--about", "drive")


def _drive_action(label: str, space: Space, path: Path, *, undo: bool) -> ActionReport:
    return action(label, Confirm(space.name, undo, path_text(path), "drive"))
