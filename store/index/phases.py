"""The phase of each folder on its way from joining to ready, and the full scans that are due."""

from enum import StrEnum

from store.database import Database
from store.state.spaces import Folder, Space


class Phase(StrEnum):
    """The stage that a folder has reached. Nothing is fetched for it or written to it unless it is ready."""

    JOINING = "joining"  # It must reconcile with a peer before it publishes.
    RECONCILED = "reconciled"  # It has reconciled, and its first scan must tell old copies from new work.
    UNSCANNED = "unscanned"  # It began as a new space or an empty directory, and awaits its first scan.
    READY = "ready"
    PAUSED = "paused"  # It was ready, but its marker is missing.


class Phases:
    """Owns the table `phases`, and the requests for full scans, which are kept in memory.

    Any thread may call it, but `begin_scan` and `end_scan` need the engine's lock.
    """

    def __init__(self, database: Database) -> None:
        self._db = database
        # Each request is a new object. A scan is due until the latest one is also in `_scans_done`.
        self._scans_asked: dict[str, object] = {}
        self._scans_done: dict[str, object] = {}

    def of(self, folder: Folder) -> Phase:
        return Phase(self._db.value("SELECT phase FROM phases WHERE folder = ?", folder.id) or Phase.JOINING)

    def is_joining(self, space: Space | None) -> bool:
        """Returns True while the index may lack entries that this device has had, as after a restore."""
        return space is not None and any(self.of(folder) is Phase.JOINING for folder in space.folders)

    def set(self, folder: Folder, phase: Phase) -> None:
        self._db.run("INSERT OR REPLACE INTO phases VALUES (?, ?, NULL)", folder.id, phase.value)

    def note_rules(self, folder: Folder, fingerprint: bytes) -> bool:
        """Stores the fingerprint of the rules on what to leave out, and returns True if it has changed."""
        changed = bool(
            self._db.value("SELECT rules IS NOT ? FROM phases WHERE folder = ?", fingerprint, folder.id)
        )
        if changed:
            self._db.run("UPDATE phases SET rules = ? WHERE folder = ?", fingerprint, folder.id)
        return changed

    def ask_for_scan(self, folder: Folder) -> None:
        """Requests a full scan. No peer is told that this device is idle until a later scan has ended."""
        self._scans_asked[folder.id] = object()
        self._db.changed.emit()

    def awaits_scan(self, folder: Folder) -> bool:
        """Returns True if a full scan has been requested, or this process has not scanned the folder yet."""
        return self._scans_done.get(folder.id) is not self._scans_asked.setdefault(folder.id, object())

    def begin_scan(self, folder: Folder) -> object:
        """Returns the value to give to `end_scan` if the full scan that now begins succeeds."""
        return self._scans_asked.setdefault(folder.id, object())

    def end_scan(self, folder: Folder, asked: object) -> None:
        """Notes that a full scan has satisfied the requests that were made before it began."""
        if self._scans_done.get(folder.id) is not asked:
            self._scans_done[folder.id] = asked
            self._db.changed.emit()

    def forget_folder(self, folder: Folder) -> None:
        self._db.run("DELETE FROM phases WHERE folder = ?", folder.id)
