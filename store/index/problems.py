"""Problems with single paths. Each stays on record until its stage succeeds at that path."""

from collections.abc import Mapping
from enum import StrEnum

from msgspec import Struct

from capabilities.paths import Path, key_range, path_key, path_of_key
from store.database import Database


class Stage(StrEnum):
    """The step of a sync at which a problem arose."""

    SCAN = "scan"
    FETCH = "fetch"
    WRITE = "write"  # The disk refused the write.
    WAIT = "wait"  # The file was not written, to protect what is there or because it never can be.
    RETURN = "return"  # The file was deleted by a user who may only read, and has not come back yet.


class Problem(Struct, frozen=True):
    """What went wrong at one path, in words for the user."""

    stage: Stage
    path: Path
    message: str


class Problems:
    """Owns the table `problems`. Any thread may call it."""

    def __init__(self, database: Database) -> None:
        self._db = database

    def of(self, namespace: bytes) -> list[Problem]:
        sql = "SELECT stage, key, message FROM problems WHERE namespace = ? ORDER BY key"
        return [
            Problem(Stage(stage), path_of_key(key), text)
            for stage, key, text in self._db.rows(sql, namespace)
        ]

    def note(self, namespace: bytes, stage: Stage, path: Path, message: str | None) -> None:
        """Stores the problem of a stage at a path, or clears it if `message` is None."""
        where = (namespace, stage.value, path_key(path))
        if message is None:
            self._db.run("DELETE FROM problems WHERE namespace = ? AND stage = ? AND key = ?", *where)
        else:
            # The same message again writes nothing, so that retrying many files costs no flushes.
            changed = "ON CONFLICT DO UPDATE SET message = ?4 WHERE message != ?4"
            self._db.run(f"INSERT INTO problems VALUES (?, ?, ?, ?) {changed}", *where, message)

    def below(self, namespace: bytes, stage: Stage, prefix: Path) -> Mapping[Path, str]:
        sql = "SELECT key, message FROM problems WHERE namespace = ? AND stage = ? AND key >= ? AND key < ?"
        rows = self._db.rows(sql, namespace, stage.value, *key_range(prefix))
        return {path_of_key(key): message for key, message in rows}

    def move_space(self, old: bytes, new: bytes) -> None:
        self._db.run("UPDATE OR REPLACE problems SET namespace = ? WHERE namespace = ?", new, old)

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM problems WHERE namespace = ?", namespace)


def describe(error: Exception) -> str:
    """Returns an error's cause without the file name, since a problem already names its path."""
    return error.strerror if isinstance(error, OSError) and error.strerror else str(error)
