"""The entries whose content is to be fetched."""

from collections.abc import Iterator, Sequence

from capabilities.paths import Path, path_key
from store.database import Database
from store.index.entry_rows import COLUMNS, IN_SPACE, WITH_IDS, entry_of
from store.index.handovers import Handovers
from store.index.numbers import NUMBER
from store.model.stored_entry import EntryRef, StoredEntry


class Wanted:
    """Owns the table `wanted`. Any thread may call it.

    An entry is denied when a peer that is asked for its content answers that it lacks it.
    """

    def __init__(self, database: Database) -> None:
        self._db = database
        self.handovers = Handovers(database)

    def since(self, seq: int) -> Iterator[tuple[int, StoredEntry]]:
        """Yields the entries that became wanted after row `seq`, each with its row's number."""
        sql = f"SELECT w.seq, {COLUMNS} FROM wanted w JOIN entries e ON e.seq = w.entry WHERE w.seq > ?"
        return ((row[0], entry_of(row)) for row in self._db.pages(sql, seq))

    def newest(self, after: int) -> Iterator[tuple[int, StoredEntry]]:
        """Yields what `since` would, from the newest row backwards."""
        sql = f"SELECT w.seq, {COLUMNS} FROM wanted w CROSS JOIN entries e ON e.seq = w.entry"
        before, is_last = self.last() + 1, False
        while not is_last:
            rows, is_last = self._db.page(
                f"{sql} WHERE w.seq > ? AND w.seq < ? ORDER BY 1 DESC", (after, before), 16
            )
            for row in rows:
                yield (before := row[0]), entry_of(row)

    def last(self) -> int:
        return self._db.last_id("wanted")

    def has(self, entry: StoredEntry | EntryRef) -> bool:
        return bool(self._db.value("SELECT 1 FROM wanted WHERE entry = ?", entry.seq))

    def among(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        """Returns the `seq` of each of these entries that is wanted, by entry id."""
        return dict(
            self._db.among(f"SELECT id, e.seq FROM {WITH_IDS} CROSS JOIN wanted ON entry = e.seq", ids)
        )

    def add_all(self, entries: Sequence[StoredEntry]) -> None:
        self._db.insert("wanted (entry)", [(entry.seq,) for entry in entries], "ON CONFLICT DO NOTHING")

    def remove_all(self, seqs: Sequence[int]) -> None:
        self._db.among("DELETE FROM wanted WHERE entry IN ({})", seqs)

    def clear(self, namespace: bytes) -> None:
        """Stops wanting the content of a space's entries, and stops giving any up."""
        sql = f"DELETE FROM wanted WHERE (SELECT space FROM entries WHERE seq = entry) = {NUMBER}"
        self._db.run(sql, namespace)
        self.handovers.clear(namespace)

    def has_any(self, namespace: bytes) -> bool:
        sql = f"SELECT 1 FROM wanted CROSS JOIN entries e ON e.seq = entry WHERE {IN_SPACE} LIMIT 1"
        return bool(self._db.value(sql, namespace))

    def has_any_at(self, namespace: bytes, path: Path) -> bool:
        sql = f"SELECT 1 FROM entries e CROSS JOIN wanted ON entry = e.seq WHERE {IN_SPACE} AND key = ?"
        return bool(self._db.value(sql, namespace, path_key(path)))

    def note_denied(self, entry: StoredEntry, now: int) -> None:
        """Stores `now` as the time of an entry's last denial, and of its first if it had none."""
        sql = "UPDATE wanted SET first_denied = coalesce(first_denied, ?1), last_denied = ?1 WHERE entry = ?2"
        self._db.run(sql, now, entry.seq)

    def note_first_denied(self, entries: Sequence[StoredEntry], now: int) -> None:
        """Stores `now` as the first denial of the entries that had none. A repeat writes nothing."""
        sql = "UPDATE wanted SET first_denied = ? WHERE first_denied IS NULL AND entry IN ({})"
        self._db.among(sql, [entry.seq for entry in entries], now)

    def denied_before(self, namespace: bytes, time: int | None) -> list[StoredEntry]:
        """Returns the entries that were first denied before `time`, or all wanted entries if it is None."""
        return self._select(namespace, "(?2 IS NULL OR first_denied < ?2)", time)

    def written_by(self, namespace: bytes, author: bytes, *, only_denied: bool) -> list[StoredEntry]:
        condition = f"author = {NUMBER}"
        if only_denied:
            condition += " AND first_denied NOT NULL"
        return self._select(namespace, condition, author)

    def denied_for(self, namespace: bytes, span: int) -> list[StoredEntry]:
        """Returns the entries whose first and last denials lie at least `span` apart."""
        denied = "SELECT entry FROM wanted WHERE last_denied - first_denied >= ?"
        sql = f"SELECT {COLUMNS} FROM entries e WHERE e.seq IN ({denied}) AND +{IN_SPACE}"
        return list(map(entry_of, self._db.rows(sql, span, namespace)))

    def set_to(self, entry: StoredEntry, wanted: bool) -> None:
        if wanted:
            self.add_all([entry])
        else:
            self._db.run("DELETE FROM wanted WHERE entry = ?", entry.seq)

    def amount(self, namespace: bytes) -> tuple[int, int]:
        """Returns the number of wanted files in a space, and their total size in bytes."""
        [(count, size)] = self._db.rows(
            "SELECT count(*), total(size) FROM wanted CROSS JOIN entries e ON e.seq = entry"
            f" WHERE {IN_SPACE}",
            namespace,
        )
        return count, int(size)

    def _select(self, namespace: bytes, condition: str, value: object) -> list[StoredEntry]:
        sql = f"SELECT {COLUMNS} FROM wanted CROSS JOIN entries e ON e.seq = entry WHERE {IN_SPACE}"
        return list(map(entry_of, self._db.rows(f"{sql} AND {condition}", namespace, value)))
