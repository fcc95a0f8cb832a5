"""What this device has done towards recovery, besides the notices that all members have."""

from collections.abc import Iterable

from store.database import Database


class RecoveryState:
    """Owns the tables `recovery_files` and `regranted`. Any thread may call it."""

    def __init__(self, database: Database) -> None:
        self._db = database

    def note_written(self, namespace: bytes, grants: bytes) -> None:
        """Stores the hash of the grants that a space's recovery file now lists."""
        self._db.run("INSERT OR REPLACE INTO recovery_files VALUES (?, ?)", namespace, grants)

    def written(self, namespace: bytes) -> bytes | None:
        grants: bytes | None = self._db.value(
            "SELECT grants FROM recovery_files WHERE namespace = ?", namespace
        )
        return grants

    def note_regranted(self, route: bytes, old_routes: Iterable[bytes]) -> None:
        if new := {(route, old) for old in old_routes} - self.regranted():
            self._db.insert("regranted", sorted(new))

    def regranted(self) -> set[tuple[bytes, bytes]]:
        """Returns the route of each grant that was given again, paired with each that it stands for."""
        return set(self._db.rows("SELECT route, old_route FROM regranted"))
