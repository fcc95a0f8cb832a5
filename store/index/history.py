"""The rows of the history. `store.blobs.history` decides what is kept, and reads the content."""

from collections.abc import Iterable
from enum import IntEnum

from capabilities import cbor
from capabilities.paths import Path, path_key
from store.database import Database
from store.model.records import Record


class Priority(IntEnum):
    """How late a version is dropped from the history."""

    USUAL = 0
    UNDONE = 1  # A restore has replaced it, and promised that it is kept.
    UNSENT = 2  # It never had an entry, so no other device has it.


class HistoryRows:
    """Makes all changes to the table `history`. Any thread may call it."""

    def __init__(self, database: Database) -> None:
        self._db = database

    def add(
        self,
        namespace: bytes,
        path: Path,
        record: Record,
        copy: int | None,
        now: int,
        deleted: bool,
        disk: int | None,
        priority: Priority,
    ) -> None:
        row = (namespace, path_key(path), cbor.encode(record), record.content.size, copy, now, deleted, disk)
        self._db.run("INSERT INTO history VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)", *row, int(priority))

    def unlink_copy(self, version: int, disk: int) -> None:
        """Notes that a version is no longer kept whole, and now takes `disk` bytes of its own."""
        self._db.run("UPDATE history SET copy = NULL, disk = ? WHERE id = ?", disk, version)

    def note_measured(self, sizes: Iterable[tuple[int, int]]) -> None:
        """Stores the room that versions take. Each pair is a size and a version."""
        self._db.run_many("UPDATE history SET disk = ? WHERE id = ? AND disk IS NULL", sizes)

    def lower_undone(self, before: int) -> None:
        sql = "UPDATE history SET priority = ? WHERE priority = ? AND time < ?"
        self._db.run(sql, int(Priority.USUAL), int(Priority.UNDONE), before)

    def move_space(self, old: bytes, new: bytes) -> None:
        self._db.run("UPDATE history SET namespace = ? WHERE namespace = ?", new, old)

    def remove(self, version: int) -> None:
        self._db.run("DELETE FROM history WHERE id = ?", version)

    def remove_by_copy(self, copy: int) -> None:
        self._db.run("DELETE FROM history WHERE copy = ?", copy)
