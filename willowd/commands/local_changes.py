"""Lists the changes that stay on this device because it may only read. It reads only the index."""

from collections.abc import Iterable, Iterator

from msgspec import Struct

from capabilities.paths import Path, is_prefix
from store.index import problems as stored
from store.index.problems import Stage
from store.state.spaces import Space
from willowd.commands.problems import Problem, action
from willowd.commands.registry.conflicts import Revert
from willowd.commands.targets import find_places
from willowd.device import LocalDevice
from willowd.folders import nesting
from willowd.folders.local_changes import KIND_OF_MESSAGE, LocalKind
from willowd.formats.text import count_text, path_text, target_text
from willowd.platform.shell import command
from willowd.reports.conflicts import LocalChangeReport

# `status` names this many local changes in a space. The rest are only counted.
MAX_NAMED = 20


class LocalChange(Struct, frozen=True):
    path: Path
    kind: LocalKind


def listing(device: LocalDevice, target: str | None) -> list[LocalChangeReport]:
    return [
        LocalChangeReport(space.name, path_text(change.path), change.kind.value)
        for space, place in find_places(device, target)
        for change in local_changes(device, space)
        if is_prefix(place, change.path)
    ]


def local_changes(device: LocalDevice, space: Space) -> list[LocalChange]:
    """Returns the local changes that scans have found, sorted by path."""
    return [
        LocalChange(problem.path, KIND_OF_MESSAGE[problem.message])
        for problem in device.store.problems.of(space.namespace)
        # A directory that leads to the folder of another space has to be there.
        if problem.message in KIND_OF_MESSAGE and not nesting.places_below(space, problem.path)
    ]


def notices(device: LocalDevice, space: Space) -> Iterator[Problem]:
    """Yields what `status` says about the local changes."""
    changes = local_changes(device, space)
    for change in changes[:MAX_NAMED]:
        message, target = change.kind.message, target_text(space.name, change.path)
        if change.kind is LocalKind.DELETED:
            yield Problem(message, change.path, is_notice=True)
        else:
            message += f"; {command('revert', target)} moves it to the history"
            message += ", and brings back the shared version" if change.kind is LocalKind.EDITED else ""
            yield Problem(message, change.path, [action("Revert", Revert(target))], is_notice=True)
    if more := changes[MAX_NAMED:]:
        yield Problem(
            f"has {count_text(len(more), 'more local change')}; {command('revert', space.name)} undoes all",
            actions=[action("Revert all", Revert(space.name))],
            is_notice=True,
        )


def without_local_changes(problems: Iterable[stored.Problem]) -> list[stored.Problem]:
    """Leaves out the local changes, and the updates that wait at, above or below one."""
    problems = list(problems)
    local = {problem.path for problem in problems if problem.message in KIND_OF_MESSAGE}
    above = {path[:length] for path in local for length in range(len(path))}

    def waits_for_one(problem: stored.Problem) -> bool:
        path = problem.path
        is_near = path in above or any(path[: end + 1] in local for end in range(len(path)))
        return problem.stage is Stage.WAIT and is_near

    return [p for p in problems if p.message not in KIND_OF_MESSAGE and not (local and waits_for_one(p))]
