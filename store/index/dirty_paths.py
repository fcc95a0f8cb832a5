"""The paths whose records or content have changed since they were last written out."""

from collections.abc import Sequence
from itertools import islice, takewhile
from operator import eq

from capabilities.paths import Path, key_range, path_key, path_of_key
from store.database import Database
from store.index.entry_rows import POSITION_TAIL, aside_namespace

# A batch ends once its records and paths pass this size, since all stay in memory while it is merged.
BATCH_BYTES = 2 * 1024 * 1024

# The positions at a path begin with its key and an empty component, which is 00 01.
_MARKS = """
    SELECT seq, namespace, key, (
        SELECT total(length(record) + length(encoded) + length(position)
            + (SELECT length(c.encoded) FROM capabilities c WHERE c.id = e.capability))
        FROM entries e WHERE e.namespace = u.namespace
        AND position > CAST(u.key || x'0001' AS BLOB) AND position < CAST(u.key || x'0002' AS BLOB))
    FROM unsettled u WHERE seq > ?
"""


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

    def add_below(self, namespace: bytes, prefix: Path) -> None:
        """Marks every path at or below `prefix` that has an entry."""
        self._db.run(
            f"INSERT INTO unsettled (namespace, key) SELECT namespace, substr(position, 1, length(position)"
            f" - {POSITION_TAIL}) FROM entries WHERE namespace = ? AND position > ? AND position < ?",
            namespace,
            *key_range(prefix),
        )

    def add_set_aside(self, namespace: bytes) -> None:
        """Marks every path that has a set-aside entry."""
        self._db.run(
            "INSERT INTO unsettled (namespace, key) SELECT ?, substr(position, 1, length(position)"
            f" - {POSITION_TAIL}) FROM entries WHERE namespace = ?",
            namespace,
            aside_namespace(namespace),
        )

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
