"""The records of versions that have been replaced or deleted, whether or not their content is kept."""

from collections.abc import Iterator

from capabilities.meadowcap import is_sealed
from capabilities.paths import Path, key_range, path_key, path_of_key
from capabilities.sealing import FileKey
from capabilities.timestamps import Clock
from store.database import Database, Row
from store.model.records import Record, stored_record
from store.model.stored_entry import Origin, StoredEntry

# A path keeps this many records, so that one busy file cannot push out those of all the others.
MAX_PER_PATH = 256
# All paths together keep this many, which is enough for the deletion of a quarter of a million files.
MAX_RECORDS = 500_000
# A peer chooses how large its records are, so their total size has a limit too.
MAX_BYTES = 256 * 1024 * 1024
# Records stay at least this long, since a peer may keep content for longer than this device does.
LEAST_DAYS = 30

_SELECT = "SELECT * FROM superseded"


class SupersededVersion(Origin, frozen=True):
    """An entry that is no longer shown. `subspace` is its author, and `timestamp` is when it was written."""

    number: int  # Numbers rise in the order in which versions were superseded here.
    id: bytes  # This is the entry's id.
    payload: bytes  # This is the record, in clear.
    secret: bytes | None
    time: int  # This is when it stopped being current here.
    stood: bool  # It was not in quarantine then.
    had_content: bool  # Its verified content was on this device then.

    @property
    def record(self) -> Record:
        return stored_record(self.payload)

    @property
    def key(self) -> FileKey | None:
        """Returns the key that seals the content, or None unless the space is sealed."""
        return FileKey(self.secret) if self.secret else None

    @classmethod
    def of_entry(cls, entry: StoredEntry, time: int, number: int = 0) -> "SupersededVersion":
        """Describes an entry as if it were superseded at `time`."""
        origin = entry.namespace, entry.path, entry.subspace, entry.timestamp
        payload, secret = (
            (entry.opened or entry).payload,
            entry.opened.secret if entry.opened else None,
        )
        return cls(*origin, number, entry.id, payload, secret, time, not entry.quarantined, bool(entry.copy))


class Superseded:
    """Owns the table `superseded`. Any thread may call it."""

    def __init__(self, database: Database, clock: Clock) -> None:
        self._db = database
        self._clock = clock

    def add(self, entry: StoredEntry) -> None:
        """Remembers an entry that was shown until now, unless this device cannot decrypt it."""
        if is_sealed(entry.namespace) and not entry.opened:
            return
        old = SupersededVersion.of_entry(entry, self._clock())
        place = old.namespace, path_key(old.path)
        rest = old.subspace, old.timestamp.to_bytes(8), old.id, old.payload, old.secret, old.time
        with self._db.transaction():
            self._db.run(
                "INSERT INTO superseded VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                *place,
                *rest,
                old.stood,
                old.had_content,
            )
            self._db.run(
                "DELETE FROM superseded WHERE number IN (SELECT number FROM superseded"
                f" WHERE namespace = ? AND key = ? ORDER BY number DESC LIMIT -1 OFFSET {MAX_PER_PATH})",
                *place,
            )

    def of_entry(self, entry_id: bytes) -> list[SupersededVersion]:
        """Returns a row for each time that an entry has stopped being shown."""
        return list(map(_version, self._db.rows(f"{_SELECT} WHERE entry = ?", entry_id)))

    def at(self, namespace: bytes, path: Path) -> list[SupersededVersion]:
        """Returns the versions of one path, in the order in which they were superseded."""
        sql = f"{_SELECT} WHERE namespace = ? AND key = ? ORDER BY number"
        return list(map(_version, self._db.rows(sql, namespace, path_key(path))))

    def newest_first(self, namespace: bytes, prefix: Path) -> Iterator[tuple[int, int, Path]]:
        """Returns the time, number and path of each record at and below `prefix`."""
        sql = "SELECT time, number, key FROM superseded WHERE namespace = ? AND key >= ? AND key < ?"
        rows = self._db.rows(f"{sql} ORDER BY number DESC", namespace, *key_range(prefix))
        return ((time, number, path_of_key(key)) for time, number, key in rows)

    def last_number(self) -> int:
        return self._db.last_id("superseded")

    def trim(self, oldest_time: int) -> None:
        """Drops the records from before `oldest_time`, and then the oldest until the rest fit the limits."""
        with self._db.transaction():
            self._db.run("DELETE FROM superseded WHERE time < ?", oldest_time)
            [(count, size)] = self._db.rows(
                "SELECT count(*), total(length(record) + length(key)) FROM superseded"
            )
            if count > MAX_RECORDS or size > MAX_BYTES:
                self._db.run(
                    "DELETE FROM superseded WHERE number IN (SELECT number FROM (SELECT number,"
                    " count(*) OVER later AS count, sum(length(record) + length(key)) OVER later AS size"
                    " FROM superseded WINDOW later AS (ORDER BY number DESC)) WHERE count > ? OR size > ?)",
                    MAX_RECORDS,
                    MAX_BYTES,
                )

    def move_space(self, old: bytes, new: bytes) -> None:
        self._db.run("UPDATE superseded SET namespace = ? WHERE namespace = ?", new, old)

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM superseded WHERE namespace = ?", namespace)


def _version(row: Row) -> SupersededVersion:
    number, namespace, key, subspace, timestamp, entry_id, record, secret, time, stood, had_content = row
    origin = namespace, path_of_key(key), subspace, int.from_bytes(timestamp)
    return SupersededVersion(*origin, number, entry_id, record, secret, time, bool(stood), bool(had_content))
