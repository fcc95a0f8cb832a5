"""Tracks files that a program is still working on. No event tells when it is done, so they are polled."""

from contextlib import suppress

from msgspec import Struct

from capabilities.paths import Path
from capabilities.timestamps import SECOND, Clock
from store.index.files import FileStat
from store.state.spaces import Folder
from willowd.folders import databases, repositories
from willowd.folders.tree import Tree, Use

POLL_SECONDS = 1
# After a busy file is read, the next read waits this many times as long as that one took.
_PAUSE_FACTOR = 10
# A file that has grown for this long is a log and not a save, unless it grows as fast as a copy does.
_LOG_AFTER = SECOND
_COPY_BYTES_A_SECOND = 8 * 1024 * 1024


class Signs(Struct, frozen=True):
    """Signs of work on a file, which change when a program writes or closes it, its journal or its lock."""

    stat: FileStat | None
    use: Use
    related: tuple[FileStat | None, ...]


class _File(Struct):
    """The state of one unfinished file."""

    since: int  # This is when it was first found unfinished, and `size` is how large it was then.
    size: int
    signs: Signs | None = None
    not_before: int = 0
    problem: str | None = None
    is_indexed: bool = False  # The index has the file as it was when `signs` were taken.


class UnfinishedFiles:
    """Owns the list of unfinished files, in memory. A full scan finds them again after a restart.

    Hold the engine's lock, except for `is_log` and `is_empty`.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._files: dict[tuple[Folder, Path], _File] = {}
        self._updates: dict[tuple[Folder, Path], Signs] = {}  # A peer's version waits for these.

    @property
    def is_empty(self) -> bool:
        return not (self._files or self._updates)

    def note(
        self,
        folder: Folder,
        path: Path,
        file_stat: FileStat,
        signs: Signs | None,
        *,
        began: int,
        least_pause: int = 0,
        problem: str | None = None,
        is_indexed: bool = False,
    ) -> None:
        """Records an attempt to read the file that started at `began`, and sets the pause before the next."""
        now, file = self._clock(), self._file(folder, path, file_stat)
        file.signs, file.problem, file.is_indexed = signs, problem, is_indexed
        file.not_before = now + max(least_pause, _PAUSE_FACTOR * (now - began))

    def note_update(self, tree: Tree, path: Path) -> None:
        """Records that a peer's version of the file waits for a program to finish with it."""
        self._updates[tree.folder, path] = signs_of_work(tree, path)

    def forget(self, folder: Folder, path: Path) -> None:
        if self._files:
            self._files.pop((folder, path), None)

    def age(self, folder: Folder, path: Path) -> int:
        """Returns how long the file has been unfinished, or 0 if it is not."""
        file = self._files.get((folder, path))
        return self._clock() - file.since if file else 0

    def problem(self, folder: Folder, path: Path) -> str | None:
        file = self._files.get((folder, path))
        return file.problem if file else None

    def is_log(self, folder: Folder, path: Path, file_stat: FileStat, *, start: bool = False) -> bool:
        """Returns True if the file has been growing slowly for a while. `start` begins to measure that."""
        file = self._file(folder, path, file_stat) if start else self._files.get((folder, path))
        if file is None:
            return False
        age = self._clock() - file.since
        if age < _LOG_AFTER:
            return False
        return (file_stat.size - file.size) * SECOND < _COPY_BYTES_A_SECOND * age

    def is_pausing(self, folder: Folder, path: Path) -> bool:
        """Returns True if it is too soon to read the file again."""
        file = self._files.get((folder, path)) if self._files else None
        # The comparison with `since` fails when the clock has been set back.
        return file is not None and file.since <= self._clock() < file.not_before

    def is_as_indexed(self, tree: Tree, path: Path) -> bool:
        """Returns True if an unfinished file was indexed, and shows no sign of work since."""
        file = self._files.get((tree.folder, path)) if self._files else None
        return file is not None and file.is_indexed and file.signs == signs_of_work(tree, path)

    def folders(self) -> set[Folder]:
        return {folder for folder, _ in (*self._files, *self._updates)}

    def poll(self, folder: Folder, tree: Tree | None) -> tuple[set[Path], set[Path]]:
        """Returns the files to scan again, and those whose update is worth trying again."""
        changed, updates = set(), set()
        for path in [path for owner, path in list(self._files) if owner == folder]:
            signs = signs_of_work(tree, path) if tree else None
            if signs != self._files[folder, path].signs and not self.is_pausing(folder, path):
                changed.add(path)
            if signs is None or signs.stat is None:
                self.forget(folder, path)
        for path in [path for owner, path in self._updates if owner == folder]:
            if tree is None or self._updates[folder, path] != signs_of_work(tree, path):
                del self._updates[folder, path]
                updates.add(path)
        return changed, updates

    def _file(self, folder: Folder, path: Path, file_stat: FileStat) -> _File:
        return self._files.setdefault((folder, path), _File(self._clock(), file_stat.size))


def signs_of_work(tree: Tree, path: Path) -> Signs:
    related = (*databases.side_files(path)[:2], *repositories.locks_of(tree.folder, path))
    use = Use.NONE
    with suppress(OSError):
        use = tree.use_of(path)
    return Signs(_stat_or_none(tree, path), use, tuple(_stat_or_none(tree, other) for other in related))


def _stat_or_none(tree: Tree, path: Path) -> FileStat | None:
    with suppress(OSError):
        return tree.stat(path)
    return None
