"""What is remembered of a revoked writer's entries that were rejected because nobody countersigned them."""

from msgspec import Struct

from capabilities.paths import Path, path_key, path_of_key
from capabilities.timestamps import Clock
from store.database import Database
from store.model.records import Record
from store.model.stored_entry import StoredEntry


class Rejection(Struct, frozen=True):
    """A path at which an entry was rejected, and when."""

    path: Path
    time: int


class RejectedEntries:
    """Owns the table `aside`, which lists the rejected entries. Any thread may call it."""

    def __init__(self, database: Database, clock: Clock) -> None:
        self._db = database
        self._clock = clock

    def add(self, entry: StoredEntry) -> None:
        row = (entry.id, entry.namespace, path_key(entry.path), entry.position, entry.timestamp.to_bytes(8))
        self._db.run("INSERT OR REPLACE INTO aside VALUES (?, ?, ?, ?, ?, ?)", *row, self._clock())

    def explains(self, namespace: bytes, path: Path, record: Record) -> bool:
        """Returns True if a file may have come from a rejected entry, at its path or as its conflict copy."""
        sql = "SELECT 1 FROM aside WHERE namespace = ? AND key = ?"
        if self._db.value(sql, namespace, path_key(path)):
            return True
        return any(self._db.value("SELECT 1 FROM aside WHERE id = ?", key) for key, _ in record.vector)

    def since(self, namespace: bytes, time: int) -> list[Rejection]:
        """Returns the paths at which entries were rejected at or after `time`.

        It leaves out an entry if the same one, or a later one by its author, has since been stored at that
        path.
        """
        rows = self._db.rows(
            "SELECT key, max(time) FROM aside a WHERE namespace = ? AND time >= ? AND NOT EXISTS ("
            " SELECT 1 FROM entries e WHERE e.namespace = a.namespace AND e.position = a.position"
            " AND e.timestamp >= a.timestamp) GROUP BY key",
            namespace,
            time,
        )
        return [Rejection(path_of_key(key), when) for key, when in rows]

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM aside WHERE namespace = ?", namespace)
