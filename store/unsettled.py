"""The paths whose records or content have changed since they were last written out."""

from collections.abc import Sequence

from capabilities.paths import Path, key_range, path_key, path_of_key
from store.database import Database
from store.entry_rows import POSITION_TAIL


class Unsettled:
    def __init__(self, database: Database) -> None:
        self._db = database

    def add(self, namespace: bytes, path: Path) -> None:
        self.add_each([(namespace, path)])

    def add_each(self, paths: Sequence[tuple[bytes, Path]]) -> None:
        self._db.insert(
            "unsettled (namespace, key)", [(namespace, path_key(path)) for namespace, path in paths]
        )

    def add_below(self, namespace: bytes, prefix: Path) -> None:
        self._db.run(
            f"INSERT INTO unsettled (namespace, key) SELECT namespace, substr(position, 1, length(position)"
            f" - {POSITION_TAIL}) FROM entries WHERE namespace = ? AND position > ? AND position < ?",
            namespace,
            *key_range(prefix),
        )

    def oldest(self, limit: int) -> list[tuple[int, bytes, Path]]:
        """The oldest marks, each with its namespace and path."""
        rows = self._db.rows("SELECT seq, namespace, key FROM unsettled ORDER BY seq LIMIT ?", limit)
        return [(seq, namespace, path_of_key(key)) for seq, namespace, key in rows]

    def drop_up_to(self, seq: int) -> None:
        self._db.run("DELETE FROM unsettled WHERE seq <= ?", seq)

    def is_clear(self, namespace: bytes, prefix: Path) -> bool:
        sql = "SELECT 1 FROM unsettled WHERE namespace = ? AND key >= ? AND key < ? LIMIT 1"
        return not self._db.value(sql, namespace, *key_range(prefix))
