"""Signs that a device's key has two histories, because its home was restored from a backup or copied."""

from collections.abc import Iterator

from capabilities import cbor
from capabilities.paths import path_key, path_of_key
from store.database import Database
from store.model.records import MAX_EARLIER, Record, stored_record
from store.model.stored_entry import Origin, StoredEntry


class Fork(Origin, frozen=True):
    """A record that was pruned by one whose author did not know of it."""

    id: bytes
    record: Record


def is_unaware_of(newer: Record, timestamp: int) -> bool:
    """Returns True if a record should list this earlier timestamp of its author's, but does not."""
    reaches_back = len(newer.earlier) < MAX_EARLIER or timestamp > newer.earlier[0]
    return reaches_back and timestamp not in newer.earlier


class Forks:
    """Owns the tables `forks` and `twins`. Any thread may call it.

    A twin is another installation that uses this device's key.
    """

    def __init__(self, database: Database) -> None:
        self._db = database

    def add(self, entry: StoredEntry) -> None:
        row = (entry.id, entry.namespace, path_key(entry.path), entry.subspace, entry.timestamp.to_bytes(8))
        self._db.run("INSERT OR IGNORE INTO forks VALUES (?, ?, ?, ?, ?, ?)", *row, cbor.encode(entry.record))

    def of(self, namespace: bytes) -> Iterator[Fork]:
        sql = (
            "SELECT rowid, key, subspace, timestamp, id, record FROM forks WHERE rowid > ? AND namespace = ?"
        )
        return (
            Fork(
                namespace,
                path_of_key(key),
                subspace,
                int.from_bytes(timestamp),
                entry_id,
                stored_record(record),
            )
            for _, key, subspace, timestamp, entry_id, record in self._db.pages(sql, 0, namespace)
        )

    def remove(self, fork: Fork) -> None:
        self._db.run("DELETE FROM forks WHERE id = ?", fork.id)

    def begin_watching(self, namespace: bytes, now: int) -> None:
        """Notes that from `now` on, the index should know every entry that this key signs in a space."""
        self._db.run("INSERT OR IGNORE INTO twins VALUES (?, ?, NULL)", namespace, now)

    def note_twin(self, namespace: bytes, acted: int, now: int) -> None:
        """Notes that a twin used this device's key at the time `acted`, unless watching began later."""
        sql = "UPDATE twins SET seen = ? WHERE namespace = ? AND since <= ?"
        self._db.run(sql, now, namespace, min(acted, 2**63 - 1))

    def twin_seen(self, namespace: bytes) -> int | None:
        """Returns when a twin was last noticed in a space, or None if none has been."""
        seen: int | None = self._db.value("SELECT seen FROM twins WHERE namespace = ?", namespace)
        return seen

    def move_space(self, old: bytes, new: bytes) -> None:
        self._db.run("UPDATE OR REPLACE forks SET namespace = ? WHERE namespace = ?", new, old)

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM forks WHERE namespace = ?", namespace)
        self._db.run("DELETE FROM twins WHERE namespace = ?", namespace)
