"""Reading large files outside the worker's lock, so that small edits do not wait for them."""

from capabilities.paths import Path
from capabilities.sealing import FileKey
from capabilities.timestamps import Clock, to_unix_ns
from store.files import Stamp
from store.spaces import Folder
from willowd.folders.names import NameRules
from willowd.folders.tree import Changed, Sighting, Tree, is_sure

# Read in about a twentieth of a second from the page cache.
LARGE = 32 * 1024 * 1024
REST_SECONDS = 0.5


class ReadAhead:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._read: dict[tuple[Folder, Path], tuple[Sighting, bool]] = {}
        self._unreadable: set[tuple[Folder, Path]] = set()

    def is_needed(self, folder: Folder, path: Path, stamp: Stamp) -> bool:
        key = folder, path
        if stamp.size < LARGE or key in self._unreadable:
            self._unreadable.discard(key)
            return False
        return key not in self._read or self._read[key][0].stamp != stamp

    def read(self, folder: Folder, path: Path, key: FileKey | None) -> bool:
        """False for a file that is still being written, which would only have to be read again."""
        try:
            with Tree(folder, NameRules()) as tree:
                stamp, now = tree.stamp(path), to_unix_ns(self._clock())
                if stamp is not None and abs(now - stamp.mtime) < REST_SECONDS * 10**9:
                    return False
                if stamp is not None:
                    self._read[folder, path] = tree.look(path, stamp, key), is_sure(stamp, now)
        except Changed:
            return False
        except OSError:
            self._unreadable.add((folder, path))  # the scan tries for itself, and reports it
        return True

    def take(
        self, folder: Folder, path: Path, stamp: Stamp, key: FileKey | None
    ) -> tuple[Sighting, bool] | None:
        """What was seen, and whether its stamp could be trusted then."""
        found = self._read.pop((folder, path), None) if self._read else None
        sealed = found and found[0].version.sealed
        return (
            found if found and (found[0].stamp, sealed and sealed.key.id) == (stamp, key and key.id) else None
        )
