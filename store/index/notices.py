"""Notices of what the daemon did on its own. `status` shows them for a week, and none needs an answer."""

from capabilities.paths import Path, path_key, path_of_key
from capabilities.timestamps import SECOND, Clock
from store.database import Database

SHOWN_FOR = 7 * 86400 * SECOND


class Notices:
    """Owns the table `notices`. Any thread may call it."""

    def __init__(self, database: Database, clock: Clock) -> None:
        self._db = database
        self._clock = clock

    def add(self, namespace: bytes, topic: str, path: Path, message: str) -> None:
        """Stores a notice in the place of any earlier one on this topic and path."""
        now = self._clock()
        with self._db.transaction():
            self._db.run("DELETE FROM notices WHERE time <= ?", now - SHOWN_FOR)
            self._db.run(
                "INSERT INTO notices VALUES (?, ?, ?, ?, ?)", namespace, topic, path_key(path), message, now
            )

    def recent(self, namespace: bytes) -> list[tuple[Path, str]]:
        """Returns the path and message of each notice that is still shown, oldest first."""
        sql = "SELECT key, message FROM notices WHERE namespace = ? AND time > ? ORDER BY time"
        rows = self._db.rows(sql, namespace, self._clock() - SHOWN_FOR)
        return [(path_of_key(key), message) for key, message in rows]

    def move_space(self, old: bytes, new: bytes) -> None:
        self._db.run("UPDATE OR REPLACE notices SET namespace = ? WHERE namespace = ?", new, old)

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM notices WHERE namespace = ?", namespace)
