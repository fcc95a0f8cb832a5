"""The paths whose records or content have changed since they were last written out."""

from collections.abc import Sequence
from itertools import islice, takewhile
from operator import eq

from capabilities.paths import Path, key_range, path_key, path_of_key
from store.database import Database
from store.index.entry_rows import CAPABILITY, IN_SPACE, SIGNED_BYTES, aside_namespace
from store.index.numbers import number_of

# A batch ends once its records and paths pass this size, since all stay in memory while it is merged.
BATCH_BYTES = 2 * 1024 * 1024

_MARKS = f"""
    SELECT seq, namespace, key, (
        SELECT total({SIGNED_BYTES} + length(e.key) + length({CAPABILITY}))
        FROM entries e WHERE e.space = {number_of("u.namespace")} AND e.key = u.key)
    FROM unsettled u WHERE seq > ?
"""
_MARK_ENTRIES = f"INSERT INTO unsettled (namespace, key) SELECT ?, key FROM entries e WHERE {IN_SPACE}"


class DirtyPaths:
    """Owns the queue of dirty paths, which is the table `unsettled`. Any thread may call it.

    Each row is a numbered mark. Marking a path again moves it to the end of the queue.
    """

    def __init__(self, database: Database) -> None:
        self._db = database

    def add(self, namespace: bytes, path: Path) -> None:
        self.add_each([(namespace, path)])

    def add_each(self, paths: Sequence[tuple[bytes, Path]]) -> None:
        self._db.insert(
            "unsettled (namespace, key)", [(namespace, path_key(path)) for namespace, path in paths]
        )

    def add_unless_dirty(self, paths: Sequence[tuple[bytes, Path]]) -> None:
        """Marks paths, and leaves any earlier mark in its place. No batch may be under way."""
        rows = [(namespace, path_key(path)) for namespace, path in paths]
        self._db.insert("unsettled (namespace, key)", rows, "ON CONFLICT (namespace, key) DO NOTHING")

    def add_below(self, namespace: bytes, prefix: Path) -> None:
        """Marks every path at or below `prefix` that has an entry."""
        self._db.run(f"{_MARK_ENTRIES} AND key >= ? AND key < ?", namespace, namespace, *key_range(prefix))

    def add_set_aside(self, namespace: bytes) -> None:
        """Marks every path that has a set-aside entry."""
        self._db.run(_MARK_ENTRIES, namespace, aside_namespace(namespace))

    def oldest(self, limit: int) -> list[tuple[int, bytes, Path]]:
        """Returns the number, namespace and path of the oldest marks, up to `limit` or `BATCH_BYTES`."""
        marks, size = [], 0
        last: Path = ()
        for seq, namespace, key, record_bytes in islice(self._db.pages(_MARKS, 0), limit):
            path = path_of_key(key)
            marks.append((seq, namespace, path))
            # Each ancestor's path is kept in memory too, but those shared with the last path count once.
            shared = sum(takewhile(bool, map(eq, last, path)))
            size += record_bytes + len(path) ** 2 - shared**2
            last = path
            if size >= BATCH_BYTES:
                break
        return marks

    def drop_up_to(self, seq: int) -> None:
        self._db.run("DELETE FROM unsettled WHERE seq <= ?", seq)

    def is_clear(self, namespace: bytes, prefix: Path) -> bool:
        """Returns True if no path at or below `prefix` is dirty."""
        sql = "SELECT 1 FROM unsettled WHERE namespace = ? AND key >= ? AND key < ? LIMIT 1"
        return not self._db.value(sql, namespace, *key_range(prefix))

    def move_space(self, old: bytes, new: bytes) -> None:
        self._db.run("UPDATE OR REPLACE unsettled SET namespace = ? WHERE namespace = ?", new, old)

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM unsettled WHERE namespace = ?", namespace)
