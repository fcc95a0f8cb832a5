"""Reading large files outside the engine's lock, so that small edits do not wait for them."""

from capabilities.paths import Path
from capabilities.sealing import FileKey
from capabilities.timestamps import Clock, to_unix_ns
from store.index.files import FileStat
from store.state.spaces import Folder
from willowd.folders.names import NameRules
from willowd.folders.tree import Changed, ScannedFile, Tree
from willowd.folders.unfinished import UnfinishedFiles

# Read in about a twentieth of a second from the page cache.
LARGE = 32 * 1024 * 1024
REST_SECONDS = 0.5


class ReadAhead:
    """Keeps what one thread has read until a scan in another takes it."""

    def __init__(self, unfinished: UnfinishedFiles, clock: Clock) -> None:
        self._unfinished = unfinished
        self._clock = clock
        self._read: dict[tuple[Folder, Path], tuple[ScannedFile, int]] = {}
        self._unreadable: set[tuple[Folder, Path]] = set()

    def is_needed(self, folder: Folder, path: Path, file_stat: FileStat) -> bool:
        key = folder, path
        if file_stat.size < LARGE or key in self._unreadable:
            self._unreadable.discard(key)
            return False
        return key not in self._read or not self._read[key][0].stands_for(file_stat)

    def read(self, folder: Folder, path: Path, key: FileKey | None) -> bool:
        """Returns False for a file that is still being written, which would only have to be read again."""
        try:
            with Tree(folder, NameRules()) as tree:
                if (file_stat := tree.stat(path)) is None:
                    return True
                now = self._clock()
                is_resting = abs(to_unix_ns(now) - file_stat.mtime) >= REST_SECONDS * 10**9
                if not (is_resting or self._unfinished.is_log(folder, path, file_stat, start=True)):
                    return False
                self._read[folder, path] = tree.look(path, file_stat, key, may_grow=not is_resting), now
        except Changed:
            return False
        except OSError:
            self._unreadable.add((folder, path))  # The scan tries for itself, and reports it.
        return True

    def take(
        self, folder: Folder, path: Path, file_stat: FileStat, key: FileKey | None
    ) -> tuple[ScannedFile, int] | None:
        """Returns what was read of this file, and when the reading began."""
        found = self._read.pop((folder, path), None) if self._read else None
        if found is None or not found[0].stands_for(file_stat):
            return None
        sealed = found[0].version.sealed
        return found if (sealed and sealed.key.id) == (key and key.id) else None
