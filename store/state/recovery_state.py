"""What this device has done towards recovery, besides the notices that all members have."""

from store.database import Database


class RecoveryState:
    """Owns the tables `recovery_files` and `regranted_groups`. Any thread may call it."""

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

    def note_regranted_group(self, route: bytes) -> None:
        self._db.run("INSERT OR IGNORE INTO regranted_groups VALUES (?)", route)

    def regranted_groups(self) -> set[bytes]:
        """Returns the routes of the grants to groups that this device gave without being asked."""
        return {route for (route,) in self._db.rows("SELECT route FROM regranted_groups")}
