"""Versions that this device gives up as soon as a peer has shown that it holds them."""

from collections.abc import Collection, Iterator, Sequence

from capabilities.paths import Path, path_of_key
from store.database import Database
from store.index.entry_rows import COLUMNS, IN_SPACE, entry_of
from store.index.numbers import NUMBER
from store.model.stored_entry import StoredEntry


class Handovers:
    """Owns the table `handovers`. Any thread may call it.

    A device asks about a version only after it has a row for it, and confirms none that it has a row for. So
    of any devices that give up one version, the last to begin cannot count on the others.
    """

    def __init__(self, database: Database) -> None:
        self._db = database

    def add(self, entry_seqs: Collection[int]) -> None:
        self._db.insert("handovers (entry)", [(seq,) for seq in entry_seqs], "ON CONFLICT DO NOTHING")

    def remove(self, entry_seqs: Collection[int]) -> None:
        with self._db.transaction():
            self._db.among("DELETE FROM handovers WHERE entry IN ({})", list(entry_seqs))

    def clear(self, namespace: bytes) -> None:
        sql = f"DELETE FROM handovers WHERE (SELECT space FROM entries e WHERE e.seq = entry) = {NUMBER}"
        self._db.run(sql, namespace)

    def has(self, entry: StoredEntry) -> bool:
        return bool(self._db.value("SELECT 1 FROM handovers WHERE entry = ?", entry.seq))

    def confirmed_at(self, entry: StoredEntry) -> int | None:
        """Returns when a peer showed that it holds the entry's content, if one has."""
        return self._db.value("SELECT confirmed FROM handovers WHERE entry = ?", entry.seq) or None

    def confirm(self, seqs: Sequence[int], now: int) -> None:
        """Marks handovers as confirmed by a peer.

        `seqs` are the numbers of the handovers and not of their entries, so that a late answer never counts
        for a handover that began later.
        """
        with self._db.transaction():
            self._db.among("UPDATE handovers SET confirmed = ? WHERE seq IN ({})", seqs, now)

    def unconfirmed_since(self, seq: int) -> Iterator[tuple[int, StoredEntry]]:
        """Yields the number and the entry of each unconfirmed handover after number `seq`."""
        sql = (
            f"SELECT h.seq, {COLUMNS} FROM handovers h CROSS JOIN entries e ON e.seq = h.entry"
            " WHERE h.seq > ? AND NOT h.confirmed"
        )
        return ((row[0], entry_of(row)) for row in self._db.pages(sql, seq))

    def waiting(self, namespace: bytes) -> set[Path]:
        """Returns the paths at which a version still has no other holder."""
        sql = (
            "SELECT key FROM handovers CROSS JOIN entries e ON e.seq = entry"
            f" WHERE {IN_SPACE} AND NOT confirmed"
        )
        return {path_of_key(key) for (key,) in self._db.rows(sql, namespace)}
