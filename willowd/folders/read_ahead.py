"""Reading large files outside the device's working lock, so that small edits do not wait for them."""

import os
from contextlib import suppress

from capabilities.paths import Path
from capabilities.timestamps import Clock, to_unix_ns
from store.files import Stamp
from store.spaces import Folder
from willowd.folders.names import NameRules
from willowd.folders.tree import Changed, Sighting, Tree, is_sure

# Read in about a twentieth of a second from the page cache.
LARGE = 32 * 1024 * 1024


class ReadAhead:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._read: dict[tuple[Folder, Path], tuple[Sighting, bool]] = {}
        self._unreadable: set[tuple[Folder, Path]] = set()

    def unread(self, folder: Folder, path: Path) -> Stamp | None:
        """Its stamp, if it is large and has not been read as it is now."""
        key = folder, path
        with suppress(OSError):
            stamp = Stamp.of(os.lstat(folder.locate(path)))
            if key in self._read and self._read[key][0].stamp == stamp:
                return None
            if stamp.size >= LARGE and key not in self._unreadable:
                return stamp
        self._read.pop(key, None)
        self._unreadable.discard(key)
        return None

    def read(self, folder: Folder, path: Path) -> None:
        try:
            with Tree(folder, NameRules()) as tree, suppress(Changed):
                if (stamp := tree.stamp(path)) is None:
                    raise FileNotFoundError
                sure = is_sure(stamp, to_unix_ns(self._clock()))
                self._read[folder, path] = tree.look(path, stamp), sure
        except OSError:
            self._unreadable.add((folder, path))  # the scan tries for itself, and reports it

    def take(self, folder: Folder, path: Path, stamp: Stamp) -> tuple[Sighting, bool] | None:
        """What was seen, and whether its stamp could be trusted then."""
        found = self._read.pop((folder, path), None) if self._read else None
        return found if found and found[0].stamp == stamp else None
