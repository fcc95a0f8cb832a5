"""What the index knows of each folder's marker, which reveals a folder that was restored or replaced."""

from msgspec import Struct, json

from store.database import Database
from store.state.spaces import Folder


class Suspicion(Struct, frozen=True):
    """The evidence that a folder may be an older copy of itself."""

    since: int
    # The copy may lack the entries whose `seq` is above the first of these, and up to the second.
    backup_seq: int
    last_seq: int
    # This is False if the files themselves seem to be in place.
    is_likely: bool
    is_scanned: bool = False


class Markers:
    """Owns the table `markers`. Any thread may call it."""

    def __init__(self, database: Database) -> None:
        self._db = database

    def changes(self, folder: Folder) -> int:
        """Returns the count of changes that was last written into the marker."""
        return self._db.value("SELECT changes FROM markers WHERE folder = ?", folder.id) or 0

    def set_changes(self, folder: Folder, count: int) -> None:
        self._set(folder, "changes", count)

    def root(self, folder: Folder) -> bytes | None:
        """Returns the identity of the directory in which the marker was last seen."""
        identity: bytes | None = self._db.value("SELECT root FROM markers WHERE folder = ?", folder.id)
        return identity

    def set_root(self, folder: Folder, identity: bytes) -> None:
        if self.root(folder) != identity:
            self._set(folder, "root", identity)

    def suspicion(self, folder: Folder) -> Suspicion | None:
        encoded = self._db.value("SELECT doubt FROM markers WHERE folder = ?", folder.id)
        return None if encoded is None else json.decode(encoded, type=Suspicion)

    def set_suspicion(self, folder: Folder, suspicion: Suspicion | None) -> None:
        self._set(folder, "doubt", None if suspicion is None else json.encode(suspicion))

    def forget_folder(self, folder: Folder) -> None:
        self._db.run("DELETE FROM markers WHERE folder = ?", folder.id)

    def _set(self, folder: Folder, column: str, value: object) -> None:
        sql = (
            f"INSERT INTO markers (folder, {column}) VALUES (?1, ?2)"
            f" ON CONFLICT (folder) DO UPDATE SET {column} = ?2"
        )
        self._db.run(sql, folder.id, value)
