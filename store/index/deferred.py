"""Paths that are not written out until the other files of their group have arrived."""

from capabilities.paths import Path, key_range, path_key, path_of_key
from store.database import Database
from store.index.dirty_paths import DirtyPaths
from store.index.numbers import number_of


class Deferred:
    """Owns the table `deferred`. Any thread may call it.

    A group is named by the directory that holds all its files.
    """

    def __init__(self, database: Database, dirty_paths: DirtyPaths) -> None:
        self._dirty_paths = dirty_paths
        self._db = database

    def add(self, namespace: bytes, group: Path, path: Path) -> None:
        self._db.run("INSERT INTO deferred VALUES (?, ?, ?)", namespace, path_key(group), path_key(path))

    def groups(self, namespace: bytes) -> list[Path]:
        rows = self._db.rows("SELECT DISTINCT directory FROM deferred WHERE namespace = ?", namespace)
        return [path_of_key(key) for (key,) in rows]

    def resume(self, namespace: bytes, group: Path) -> None:
        """Marks the group's paths as dirty, and defers them no longer."""
        in_group = "FROM deferred WHERE namespace = ? AND directory = ?"
        parameters = (namespace, path_key(group))
        with self._db.transaction():
            keys = self._db.rows(f"SELECT key {in_group}", *parameters)
            self._dirty_paths.add_each([(namespace, path_of_key(key)) for (key,) in keys])
            self._db.run(f"DELETE {in_group}", *parameters)

    def has_more_coming(self, namespace: bytes, group: Path, last_mark: int) -> bool:
        """Returns True if a file in the group is still to be fetched.

        A file counts too if it lacks its content and became dirty after the sequence number `last_mark`.
        """
        sql = f"""
            SELECT EXISTS (
                SELECT 1 FROM wanted CROSS JOIN entries e ON e.seq = entry
                WHERE space = {number_of("?1")} AND key >= ?2 AND key < ?3
            ) OR EXISTS (
                SELECT 1 FROM unsettled u CROSS JOIN entries e
                WHERE u.namespace = ?1 AND u.key > ?2 AND u.key < ?3 AND u.seq > ?4
                AND e.space = {number_of("?1")} AND e.key >= u.key AND e.key < u.beyond
                AND e.live AND e.size AND e.copy IS NULL
            )
        """
        return bool(self._db.value(sql, namespace, *key_range(group), last_mark))

    def move_space(self, old: bytes, new: bytes) -> None:
        self._db.run("UPDATE OR REPLACE deferred SET namespace = ? WHERE namespace = ?", new, old)

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM deferred WHERE namespace = ?", namespace)
