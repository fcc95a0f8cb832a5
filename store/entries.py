"""The entries that a device holds, in Willow's order."""

from collections.abc import Iterator

from capabilities.areas import Area
from capabilities.encoding import MAX_NUMBER
from capabilities.entries import decode_entry
from capabilities.errors import Unauthorised
from capabilities.keys import KEY_SIZE
from capabilities.paths import Path, key_range, name_range, path_key, path_of_key
from capabilities.tokens import AuthorisedEntry, SignedEntry
from store.aside import Aside
from store.database import Database, Row
from store.forks import Forks, is_unaware_of
from store.held import Held
from store.records import decode_record, file_path, record_path

# What follows a file's key in its entry's position: the empty component, two zeros, the subspace.
_POSITION_TAIL = 2 + 2 + KEY_SIZE

_COLUMNS = (
    "e.seq, e.id, e.namespace, e.position, e.timestamp, e.live, e.copy, e.doubted,"
    " (SELECT encoded FROM capabilities WHERE id = e.capability), e.encoded, e.signature, e.record,"
    " e.countersignature"
)
# Parameter 1 is the position after which to go on.
_IN_AREA = (
    "FROM entries e WHERE e.position > ? AND e.position < ? AND e.namespace = ?"
    f" AND e.timestamp BETWEEN ? AND ? AND (?6 IS NULL OR substr(e.position, -{KEY_SIZE}) = ?6)"
)


class Entries:
    def __init__(self, database: Database, forks: Forks, aside: Aside) -> None:
        self._db = database
        self._forks = forks
        self._aside = aside

    def insert(self, authorised: AuthorisedEntry) -> Held | None:
        """Admits an entry, unless it or a newer one is held already.

        No record's path is a prefix of another's, so Willow's pruning comes down to one entry for
        each subspace and path. A doubted entry prunes nothing.
        """
        entry, signed = authorised.entry, authorised.signed
        if authorised.capability.receiver != entry.subspace:
            raise Unauthorised("an entry is not in its author's subspace")
        path, record, position = file_path(entry.path), decode_record(signed.payload), entry.position
        entry_id, copy = authorised.id, None
        with self._db.transaction():
            for old in self._select("e.namespace = ? AND e.position = ?", entry.namespace, position):
                is_newer = entry.is_newer_than(decode_entry(old.signed.entry))
                if not old.doubted:
                    if not is_newer:
                        return None
                    if is_unaware_of(record, old.timestamp):
                        self._forks.add(old)
                elif old.id == entry_id:
                    copy = old.copy
                elif not is_newer:
                    self._aside.add(old)
                self._db.run("DELETE FROM entries WHERE seq = ?", old.seq)
            self.unsettle(entry.namespace, path)
            seq = self._db.run(
                "INSERT INTO entries (id, namespace, position, timestamp, capability, encoded, signature,"
                " record, countersignature, rank, size, copy) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                entry_id,
                entry.namespace,
                position,
                entry.timestamp.to_bytes(8),
                self._capability_id(signed.capability),
                signed.entry,
                signed.signature,
                signed.payload,
                signed.countersignature,
                authorised.rank,
                record.content.size,
                copy,
            )
        return Held(entry.namespace, path, entry.subspace, entry.timestamp, seq, entry_id, True, copy, signed)

    def remove(self, held: Held) -> None:
        with self._db.transaction():
            self._db.run("DELETE FROM entries WHERE seq = ?", held.seq)
            self.unsettle(held.namespace, held.path)

    def under(self, capability: int, *, doubted: bool = False) -> Iterator[Held]:
        sql = f"SELECT {_COLUMNS} FROM entries e WHERE e.seq > ? AND e.capability = ?"
        return map(_held, self._db.pages(sql + " AND e.doubted" * doubted, 0, capability))

    def by_id(self, entry_id: bytes) -> Held | None:
        return next(iter(self._select("e.id = ?", entry_id)), None)

    def at(self, namespace: bytes, path: Path) -> list[Held]:
        return self._select(
            "e.namespace = ? AND e.position > ? AND e.position < ?", namespace, *key_range(record_path(path))
        )

    def within(
        self, namespace: bytes, area: Area, lower: bytes = b"", upper: bytes = b"\xff"
    ) -> Iterator[Held]:
        return (_held(row[1:]) for row in self._in_area(_COLUMNS, namespace, area, lower, upper))

    def ids(self, namespace: bytes, area: Area, lower: bytes, upper: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Leaves out the doubted."""
        rows = self._in_area("e.id, e.doubted", namespace, area, lower, upper)
        return ((position, entry_id) for position, entry_id, doubted in rows if not doubted)

    def live_paths(self, namespace: bytes, lower: bytes, upper: bytes) -> Iterator[Path]:
        """Paths with keys in this range that may hold something, each once. Cheap to stop early."""
        while position := self._db.value(
            "SELECT position FROM entries WHERE namespace = ? AND position > ? AND position < ? AND live"
            " ORDER BY position LIMIT 1",
            namespace,
            lower,
            upper,
        ):
            path = path_of_key(position[:-_POSITION_TAIL])
            yield path
            lower = key_range(record_path(path))[1]

    def has_any(self, namespace: bytes) -> bool:
        return bool(self._db.value("SELECT 1 FROM entries WHERE namespace = ? LIMIT 1", namespace))

    def has_names(self, namespace: bytes, parent: Path, beginning: bytes) -> bool:
        sql = "SELECT 1 FROM entries WHERE namespace = ? AND position > ? AND position < ? LIMIT 1"
        return bool(self._db.value(sql, namespace, *name_range(parent, beginning)))

    def last_seq(self) -> int:
        return self._last("entries")

    def since(self, seq: int) -> Iterator[Held]:
        return map(_held, self._db.pages(f"SELECT {_COLUMNS} FROM entries e WHERE e.seq > ?", seq))

    def last_arrival(self) -> int:
        return self._last("arrivals")

    def arrived_since(self, seq: int) -> Iterator[tuple[int, Held]]:
        for arrival, copy in self._db.pages("SELECT seq, copy FROM arrivals WHERE seq > ?", seq):
            for held in self._select("e.copy = ?", copy):
                yield arrival, held

    def wanted_since(self, seq: int) -> Iterator[tuple[int, Held]]:
        sql = f"SELECT w.seq, {_COLUMNS} FROM wanted w JOIN entries e ON e.seq = w.entry WHERE w.seq > ?"
        return ((row[0], _held(row[1:])) for row in self._db.pages(sql, seq))

    def is_wanted(self, held: Held) -> bool:
        return bool(self._db.value("SELECT 1 FROM wanted WHERE entry = ?", held.seq))

    def wants_any(self, namespace: bytes, path: Path) -> bool:
        sql = (
            "SELECT 1 FROM entries e CROSS JOIN wanted ON entry = e.seq"
            " WHERE namespace = ? AND position BETWEEN ? AND ?"
        )
        return bool(self._db.value(sql, namespace, *key_range(record_path(path))))

    def note_denied(self, held: Held, now: int) -> None:
        sql = "UPDATE wanted SET first_denied = coalesce(first_denied, ?1), last_denied = ?1 WHERE entry = ?2"
        self._db.run(sql, now, held.seq)

    def denied_for(self, namespace: bytes, span: int) -> list[Held]:
        denied = "SELECT entry FROM wanted WHERE last_denied - first_denied >= ?"
        return self._select(f"e.seq IN ({denied}) AND +e.namespace = ?", span, namespace)

    def set_wanted(self, held: Held, wanted: bool) -> None:
        if wanted:
            self._db.run("INSERT OR IGNORE INTO wanted (entry) VALUES (?)", held.seq)
        else:
            self._db.run("DELETE FROM wanted WHERE entry = ?", held.seq)

    def set_live(self, held: Held, live: bool) -> None:
        if live != held.live:
            self._db.run("UPDATE entries SET live = ? WHERE seq = ?", live, held.seq)

    def link(self, held: Held, copy: int) -> None:
        """Declares a copy to be this entry's verified content. From here on it is served."""
        with self._db.transaction():
            self._db.run("UPDATE entries SET copy = ? WHERE seq = ?", copy, held.seq)
            self.set_wanted(held, False)
            self._db.run("INSERT INTO arrivals (copy) VALUES (?)", copy)

    def unlink(self, held: Held) -> None:
        self._db.run("UPDATE entries SET copy = NULL WHERE seq = ?", held.seq)

    def using(self, copy: int) -> list[Held]:
        return self._select("e.copy = ?", copy)

    def unsettle(self, namespace: bytes, path: Path) -> None:
        self._db.run("INSERT INTO unsettled (namespace, key) VALUES (?, ?)", namespace, path_key(path))

    def unsettle_all(self, namespace: bytes, prefix: Path) -> None:
        self._db.run(
            f"INSERT INTO unsettled (namespace, key) SELECT namespace, substr(position, 1, length(position)"
            f" - {_POSITION_TAIL}) FROM entries WHERE namespace = ? AND position > ? AND position < ?",
            namespace,
            *key_range(prefix),
        )

    def unsettled(self, limit: int) -> list[tuple[int, bytes, Path]]:
        """The oldest marks, each with its namespace and path."""
        rows = self._db.rows("SELECT seq, namespace, key FROM unsettled ORDER BY seq LIMIT ?", limit)
        return [(seq, namespace, path_of_key(key)) for seq, namespace, key in rows]

    def settled(self, namespace: bytes, path: Path) -> None:
        self._db.run("DELETE FROM unsettled WHERE namespace = ? AND key = ?", namespace, path_key(path))

    def settled_up_to(self, seq: int) -> None:
        self._db.run("DELETE FROM unsettled WHERE seq <= ?", seq)

    def is_settled(self, namespace: bytes, prefix: Path) -> bool:
        sql = "SELECT 1 FROM unsettled WHERE namespace = ? AND key >= ? AND key < ? LIMIT 1"
        return not self._db.value(sql, namespace, *key_range(prefix))

    def to_fetch(self, namespace: bytes) -> tuple[int, int]:
        """How many files, and how many bytes."""
        [(count, size)] = self._db.rows(
            "SELECT count(*), total(size) FROM wanted CROSS JOIN entries e ON e.seq = entry"
            " WHERE namespace = ?",
            namespace,
        )
        return count, int(size)

    def _in_area(
        self, columns: str, namespace: bytes, area: Area, lower: bytes, upper: bytes
    ) -> Iterator[Row]:
        first, last = key_range(area.path)
        lower, upper = max(lower, first), min(upper, last)
        latest = MAX_NUMBER if area.end is None else area.end - 1
        parameters = (upper, namespace, area.start.to_bytes(8), latest.to_bytes(8), area.subspace)
        # The lower bound is inclusive, where each later page starts after a position.
        sql = f"SELECT e.position, {columns} {_IN_AREA}"
        yield from self._db.rows(sql.replace("position > ?", "position = ?"), lower, *parameters)
        yield from self._db.pages(sql, lower, *parameters)

    def _select(self, condition: str, *parameters: object) -> list[Held]:
        return [
            _held(row)
            for row in self._db.rows(f"SELECT {_COLUMNS} FROM entries e WHERE {condition}", *parameters)
        ]

    def _last(self, table: str) -> int:
        return self._db.value("SELECT seq FROM sqlite_sequence WHERE name = ?", table) or 0

    def _capability_id(self, encoded: bytes) -> int:
        known = self._db.value("SELECT id FROM capabilities WHERE encoded = ?", encoded)
        return known or self._db.run("INSERT INTO capabilities (encoded) VALUES (?)", encoded)


def _held(row: Row) -> Held:
    seq, entry_id, namespace, position, timestamp, live, copy, doubted, *signed = row
    path, subspace = path_of_key(position[:-_POSITION_TAIL]), position[-KEY_SIZE:]
    return Held(
        namespace,
        path,
        subspace,
        int.from_bytes(timestamp),
        seq,
        entry_id,
        bool(live),
        copy,
        SignedEntry(*signed),
        bool(doubted),
    )
