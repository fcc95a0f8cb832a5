"""How far each folder has come."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum

from store.database import Database
from store.state.spaces import Folder, Space


class Phase(StrEnum):
    """Nothing is fetched for a folder, or written to it, unless it is ready."""

    JOINING = "joining"  # must reconcile with a peer before it publishes
    RECONCILED = "reconciled"  # has, and its first scan must tell old copies from new work
    UNSCANNED = "unscanned"  # began as a new space or an empty directory
    READY = "ready"
    PAUSED = "paused"  # was ready, and its marker is missing


class Phases:
    def __init__(self, database: Database) -> None:
        self._db = database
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
        """Whether the rules on what to leave out differ from the last noted."""
        changed = bool(
            self._db.value("SELECT rules IS NOT ? FROM phases WHERE folder = ?", fingerprint, folder.id)
        )
        if changed:
            self._db.run("UPDATE phases SET rules = ? WHERE folder = ?", fingerprint, folder.id)
        return changed

    def ask_for_scan(self, folder: Folder) -> None:
        """No peer is told that this device is idle until a scan has begun after this, and ended."""
        self._scans_asked[folder.id] = object()
        self._db.changed.emit()

    def awaits_scan(self, folder: Folder) -> bool:
        """True as well of a folder that this process has not scanned yet."""
        return self._scans_done.get(folder.id) is not self._scans_asked.setdefault(folder.id, object())

    @contextmanager
    def full_scan(self, folder: Folder) -> Iterator[None]:
        awaited = self.awaits_scan(folder)
        asked = self._scans_asked[folder.id]
        yield
        self._scans_done[folder.id] = asked
        if awaited:
            self._db.changed.emit()

    def forget_folder(self, folder: Folder) -> None:
        self._db.run("DELETE FROM phases WHERE folder = ?", folder.id)
