"""Versions that were replaced or deleted on this device, and can be brought back."""

from msgspec import Struct

from capabilities import cbor
from capabilities.paths import Path, key_range, path_key, path_of_key
from store.database import Database
from store.records import Record, stored_record


class Past(Struct, frozen=True):
    id: int
    path: Path
    record: Record
    copy: int | None
    time: int  # when it stopped being current here
    deleted: bool  # nothing took its place


class History:
    def __init__(self, database: Database) -> None:
        self._db = database
        self.has_grown = False

    def add(
        self, namespace: bytes, path: Path, record: Record, copy: int | None, now: int, *, deleted: bool
    ) -> None:
        row = (namespace, path_key(path), cbor.encode(record), record.content.size, copy, now, deleted)
        self._db.run("INSERT INTO history VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", *row)
        self.has_grown = True

    def below(self, namespace: bytes, prefix: Path) -> list[Past]:
        """Oldest first."""
        rows = self._db.rows(
            "SELECT id, key, record, copy, time, deleted FROM history"
            " WHERE namespace = ? AND key >= ? AND key < ? ORDER BY id",
            namespace,
            *key_range(prefix),
        )
        return [
            Past(number, path_of_key(key), stored_record(record), copy, time, bool(deleted))
            for number, key, record, copy, time, deleted in rows
        ]

    def trim(self, oldest_time: int, max_bytes: int) -> None:
        """Drops what is too old, then the oldest until the rest fits."""
        self.has_grown = False
        with self._db.transaction():
            # A version that could never fit must not push all the others out.
            self._db.run("DELETE FROM history WHERE time < ? OR size > ?", oldest_time, max_bytes)
            if self._db.value("SELECT total(size) FROM history") > max_bytes:
                self._db.run(
                    "DELETE FROM history WHERE id <= (SELECT max(id) FROM"
                    " (SELECT id, total(size) OVER (ORDER BY id DESC) AS kept FROM history) WHERE kept > ?)",
                    max_bytes,
                )
