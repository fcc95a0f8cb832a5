"""The files of unfinished downloads."""

import os
import threading
from contextlib import suppress

from capabilities.keys import digest
from store.database import Database
from store.fs.disks import bytes_taken
from store.index.wanted import Wanted
from store.model.stored_entry import StoredEntry

PARTIAL = b".part"


def partial_name(entry: StoredEntry) -> bytes:
    """Returns the name of an entry's partial file.

    One author's versions of a path share it, so that each download can resume from the last.
    """
    return digest(entry.namespace + entry.position).hex().encode() + PARTIAL


def former_name(entry_id: bytes) -> bytes:
    """Returns the name that the first release gave to a partial download."""
    return entry_id.hex().encode() + PARTIAL


class Partials:
    """Owns the lists of partial files that are in use and idle. Its own lock guards them."""

    def __init__(self, database: Database) -> None:
        self._db = database
        self._lock = threading.Lock()
        self._in_use: set[bytes] = set()
        self._idle: dict[bytes, int] = {}  # This holds the room that each takes, oldest first.

    def begin_use(self, file: bytes) -> None:
        with self._lock:
            self._in_use.add(file)
            self._idle.pop(file, None)

    def end_use(self, file: bytes) -> None:
        with self._lock:
            self._in_use.discard(file)
        self.note(file)

    def note(self, file: bytes) -> None:
        """Lists a partial file as idle, if it exists and no download is using it."""
        with self._lock, suppress(OSError):
            if file not in self._in_use:
                self._idle[file] = bytes_taken(file)

    def idle(self) -> dict[bytes, int]:
        """Returns the files that no download is using, oldest first, with the room that each takes."""
        with self._lock:
            return dict(self._idle)

    def delete(self, file: bytes) -> int:
        """Deletes a file unless a download is using it, and returns the bytes freed."""
        with self._lock, suppress(OSError):
            if file not in self._in_use:
                taken = self._idle.pop(file, 0)
                os.unlink(file)
                return taken
        return 0

    def delete_abandoned(self, spool: bytes, names: set[bytes]) -> None:
        """Deletes those of a spool's partial files that no wanted entry can resume.

        It deletes nothing while any path is dirty, since that path may yet be wanted.
        """
        for name in names:
            self.note(os.path.join(spool, name))
        with self._db.exclusive():
            # An entry at a dirty path may yet turn out to be wanted.
            if not names or self._db.value("SELECT 1 FROM unsettled LIMIT 1"):
                return
            for _, entry in Wanted(self._db).since(0):
                names = names - {partial_name(entry), former_name(entry.id)}
        for name in names:
            self.delete(os.path.join(spool, name))
