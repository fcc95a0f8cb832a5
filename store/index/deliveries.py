"""What has become of this device's own entries, which it reports once its grant to write has ended."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from capabilities.paths import Path, is_prefix, path_key, path_of_key
from capabilities.timestamps import Clock
from store.database import Database
from store.index.entry_rows import COLUMNS, IN_SPACE, WITH_IDS, entry_of
from store.index.numbers import NUMBER
from store.index.set_aside import KEPT_FOR
from store.model.stored_entry import StoredEntry

_IS_OWN = f"e.author = {NUMBER} AND +{IN_SPACE}"


class Deliveries:
    """Owns the tables `delivered` and `aside_elsewhere`. Any thread may call it."""

    def __init__(self, database: Database, device: bytes, clock: Clock) -> None:
        self._db = database
        self._device = device
        self._clock = clock

    def note_delivered(self, marks: Mapping[tuple[bytes, Path], int]) -> None:
        """Notes that a peer has had the entries up to a `seq` below each of these paths, given in clear."""
        sql = (
            "INSERT INTO delivered VALUES (?, ?, ?)"
            " ON CONFLICT (namespace, key) DO UPDATE SET seq = excluded.seq WHERE excluded.seq > seq"
        )
        with suppress(sqlite3.Error):  # Without the note, `status` may report too much, but nothing is lost.
            self._db.run_many(sql, [(space, path_key(path), seq) for (space, path), seq in marks.items()])

    def undelivered(self, namespace: bytes) -> Iterator[StoredEntry]:
        """Yields this device's entries that no peer is known to have had."""
        rows = self._db.rows("SELECT key, seq FROM delivered WHERE namespace = ?", namespace)
        marks = [(path_of_key(key), seq) for key, seq in rows]
        sql = f"SELECT {COLUMNS} FROM entries e WHERE e.seq > ? AND {_IS_OWN} AND e.countersignature IS NULL"
        first = max((seq for path, seq in marks if not path), default=0)
        for entry in map(entry_of, self._db.pages(sql, first, self._device, namespace)):
            if not any(entry.seq <= seq and is_prefix(path, entry.path) for path, seq in marks):
                yield entry

    def note_reply(self, namespace: bytes, set_aside: Sequence[bytes], taken_in: Sequence[bytes]) -> None:
        """Stores which of this device's entries a peer says are set aside, and which were taken in later."""
        insert = (
            f"WITH own (time, author, space) AS (SELECT ?, {NUMBER}, {NUMBER})"
            f" INSERT INTO aside_elsewhere SELECT seq, time FROM own CROSS JOIN {WITH_IDS}"
            " WHERE (+e.author, +e.space) = (own.author, own.space)"
        )
        own = self._device, namespace
        with self._db.transaction():
            self._db.among(f"{insert} ON CONFLICT DO NOTHING", set_aside, self._clock(), *own)
            self._db.among(
                f"{insert} ON CONFLICT (entry) DO UPDATE SET time = 0 WHERE time", taken_in, 0, *own
            )

    def set_aside_elsewhere(self, namespace: bytes) -> list[StoredEntry]:
        """Returns this device's entries that a peer has lately said it has set aside."""
        told = "SELECT entry FROM aside_elsewhere WHERE time > ?"
        sql = f"SELECT {COLUMNS} FROM entries e WHERE e.seq IN ({told}) AND +{IN_SPACE}"
        return list(map(entry_of, self._db.rows(sql, self._clock() - KEPT_FOR, namespace)))

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM delivered WHERE namespace = ?", namespace)
