"""The entries that do not stand because their grant has ended, and that nobody has kept or vouched for."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from enum import IntEnum

from msgspec import Struct

from capabilities.keys import KEY_SIZE
from capabilities.meadowcap import Capability, verified_capability
from capabilities.paths import Path, key_range, path_key, path_of_key
from capabilities.recovery import Recoveries
from capabilities.revocation import UNRANKED
from capabilities.timestamps import SECOND, Clock
from store.database import Database, Row
from store.index.entry_rows import (
    CAPABILITY,
    COLUMNS,
    IN_SPACE,
    SIGNED_BYTES,
    aside_namespace,
    entry_of,
    has_id,
)
from store.index.numbers import number_of
from store.index.wanted import Wanted
from store.model.records import Record
from store.model.stored_entry import Standing, StoredEntry

# An entry and its content are kept for this long after it is set aside.
KEPT_FOR = 30 * 86400 * SECOND
# A granter takes set-aside entries until those below one of its grants have this many bytes of records.
MAX_RECORD_BYTES = 64 * 1024 * 1024
# A peer is sent all of the open entries again after this long, in case it has lost them.
_SEND_AGAIN_AFTER = 7 * 86400 * SECOND

_SELECT = f"a.timely, a.review, a.time, {COLUMNS} FROM aside a CROSS JOIN entries e ON {has_id('a.id')}"
_IS_SET_ASIDE = f"e.doubted = {Standing.SET_ASIDE}"


class Review(IntEnum):
    """What has been found out about a set-aside entry."""

    NEW = 0
    OPEN = 1  # It would change what its path shows, so it is reported.
    IRRELEVANT = 2  # It would change nothing at present.
    DISMISSED = 3  # The user does not want it.
    SUPERSEDED = 4  # Another entry has the same version or a later one, so this one has been dropped.


class SetAsideEntry(Struct, frozen=True):
    """A set-aside entry, with what this device knows about it."""

    entry: StoredEntry
    is_timely: bool  # It arrived while its grant still held, as far as this device knew.
    review: Review
    time: int  # It was set aside here at this time.


class SetAsidePath(Struct, frozen=True):
    """The path and author of a change that is set aside, and when it was."""

    path: Path
    author: bytes
    time: int
    is_from_predecessor: bool


class Usage(Struct):
    """The bytes of set-aside records, and of their content that is on this device or is being fetched."""

    records: int = 0
    content: int = 0


def budget_of(capability: Capability, granter: bytes, recoveries: Recoveries) -> bytes:
    """Returns the route of the grant whose limits a set-aside entry counts against on a granter's device.

    With limits for each grant, one revoked writer cannot crowd out the work of the others. A former owner can
    make any number of grants, so those that were not given again share one budget, which is b"".
    """
    for link in capability.lineage:
        if link.parent.receiver == granter != link.receiver:
            return link.route
    is_given_again = capability.origin in recoveries.replaced
    return capability.origin if is_given_again or not capability.delegations else b""


class SetAside:
    """Owns the tables `aside`, `late` and `handed_in`, and looks up set-aside entries.

    Any thread may call it. A row of `aside` outlives its entry, since it explains why a file in a folder has
    no record.
    """

    def __init__(self, database: Database, clock: Clock) -> None:
        self._db = database
        self._clock = clock
        self.revision = 0  # This rises whenever an entry becomes open, or ceases to be.

    def note_late(self, entries: Sequence[StoredEntry]) -> None:
        """Notes that these entries arrived after their grant had ended, so that nobody vouches for them."""
        self._db.insert("late", [(entry.seq,) for entry in entries], "ON CONFLICT DO NOTHING")

    def add(self, entry: StoredEntry, *, was_standing: bool) -> None:
        """Notes that an entry has just been set aside. Only one that was standing here can be timely."""
        is_timely = was_standing and not self._db.value("SELECT 1 FROM late WHERE entry = ?", entry.seq)
        place = (entry.id, entry.namespace, path_key(entry.path), entry.position, entry.timestamp.to_bytes(8))
        sql = "INSERT OR REPLACE INTO aside VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL)"
        self._db.run(sql, *place, self._clock(), is_timely, Review.NEW.value)

    def note_superseded(self, entry: StoredEntry) -> None:
        self._db.run(f"UPDATE aside SET review = {Review.SUPERSEDED} WHERE id = ?", entry.id)
        self.revision += 1

    def mark(self, item: SetAsideEntry, review: Review) -> None:
        if review is not item.review:
            sql = "UPDATE aside SET review = ?, opened = ? WHERE id = ?"
            with self._db.transaction():
                last = self._db.value("SELECT max(opened) FROM aside") or 0
                self.revision = max(self.revision, last, self._clock()) + 1
                self._db.run(sql, review.value, self.revision, item.entry.id)

    def has_any(self, namespace: bytes) -> bool:
        sql = f"SELECT 1 FROM entries e WHERE {IN_SPACE} LIMIT 1"
        return bool(self._db.value(sql, aside_namespace(namespace)))

    def has_recent(self, namespace: bytes) -> bool:
        """Returns True if an entry was set aside within `KEPT_FOR`, even if it has been taken in since."""
        sql = "SELECT 1 FROM aside WHERE namespace = ? AND time > ? LIMIT 1"
        return bool(self._db.value(sql, namespace, self._clock() - KEPT_FOR))

    def known_among(self, ids: Sequence[bytes]) -> set[bytes]:
        """Returns those of the ids whose entries are set aside, or were until they were dropped."""
        return {found for (found,) in self._db.among("SELECT id FROM aside WHERE id IN ({})", ids)}

    def at(self, namespace: bytes, path: Path) -> list[SetAsideEntry]:
        """Returns the entries at a path, newest first."""
        return self._select(
            "a.namespace = ? AND a.key = ? ORDER BY e.timestamp DESC", namespace, path_key(path)
        )

    def below(self, namespace: bytes, prefix: Path) -> Iterator[SetAsideEntry]:
        """Yields the entries at and below a path, in order of path."""
        sql = (
            f"SELECT a.position, a.timely, a.review, a.time, {COLUMNS} FROM entries e"
            " CROSS JOIN aside a ON a.id = e.id"
            f" WHERE e.space = {number_of('?4')} AND e.key >= ?2 AND e.key < ?3 AND a.position > ?1"
            " ORDER BY e.key, a.position"
        )
        (lower, upper), after, is_last = key_range(prefix), b"", False
        while not is_last:
            rows, is_last = self._db.page(sql, (after, lower, upper, aside_namespace(namespace)))
            for row in rows:
                yield (item := _item(row[1:]))
                after, lower = row[0], path_key(item.entry.path)

    def opened_since(self, number: int) -> Iterator[tuple[int, StoredEntry]]:
        """Yields the entries that have become open after this number, each with its own number."""
        # What one user dismisses still goes to the others who may accept it.
        is_open = f"a.review IN ({Review.OPEN}, {Review.DISMISSED})"
        sql = f"SELECT a.opened, {_SELECT} WHERE a.opened > ? AND {is_open} AND {_IS_SET_ASIDE}"
        return ((row[0], _item(row[1:]).entry) for row in self._db.pages(sql, number))

    def handed_in_up_to(self, device: bytes, view: bytes) -> int:
        """Returns the number of the last open entry that a peer has lately had through this view, or 0."""
        sql = "SELECT opened FROM handed_in WHERE device = ? AND view = ? AND time BETWEEN ? AND ?"
        now = self._clock()
        return self._db.value(sql, device, view, now - _SEND_AGAIN_AFTER, now) or 0

    def note_handed_in(self, device: bytes, view: bytes, number: int) -> None:
        """Notes that a peer has taken all the open entries up to this number that it may review."""
        with self._db.transaction():
            if self.handed_in_up_to(device, view):
                self._db.run("UPDATE handed_in SET opened = ? WHERE device = ?", number, device)
            else:
                sql = "INSERT OR REPLACE INTO handed_in VALUES (?, ?, ?, ?)"
                self._db.run(sql, device, view, number, self._clock())

    def ids_by(self, namespace: bytes, author: bytes, reviews: Collection[Review], limit: int) -> list[bytes]:
        """Returns the ids of those of one author's entries that have one of these reviews."""
        sql = (
            f"SELECT id FROM aside WHERE namespace = ? AND substr(position, -{KEY_SIZE}) = ?"
            f" AND review IN ({', '.join(map(str, reviews))}) ORDER BY time DESC LIMIT ?"
        )
        return [found for (found,) in self._db.rows(sql, namespace, author, limit)]

    def usage(self, namespace: bytes, granter: bytes, recoveries: Recoveries) -> defaultdict[bytes, Usage]:
        """Returns what the set-aside entries take of each budget. Dismissed content does not count."""
        sql = f"""
            SELECT {CAPABILITY}, total({SIGNED_BYTES}),
                total(iif((copy OR w.seq) AND review != {Review.DISMISSED}, size, 0))
            FROM entries e CROSS JOIN aside a ON a.id = e.id LEFT JOIN wanted w ON w.entry = e.seq
            WHERE {IN_SPACE} GROUP BY e.capability
        """
        found: defaultdict[bytes, Usage] = defaultdict(Usage)
        for encoded, records, content in self._db.rows(sql, aside_namespace(namespace)):
            usage = found[budget_of(verified_capability(encoded), granter, recoveries)]
            usage.records += int(records)
            usage.content += int(content)
        return found

    def wanted_bytes(self, namespace: bytes) -> int:
        return Wanted(self._db).amount(aside_namespace(namespace))[1]

    def explains(self, namespace: bytes, path: Path, record: Record) -> bool:
        """Returns True if a file may come from a set-aside entry, at its path or as its conflict copy."""
        sql = f"SELECT 1 FROM aside WHERE review != {Review.SUPERSEDED}"
        if self._db.value(f"{sql} AND namespace = ? AND key = ?", namespace, path_key(path)):
            return True
        return any(self._db.value(f"{sql} AND id = ?", key) for key, _ in record.vector)

    def open_paths(self, namespace: bytes) -> list[SetAsidePath]:
        """Returns the changes to report, in order of path.

        The first release kept no entry to review. Its rows are left out once their authors have stored the
        same entry, or a later one, at that path.
        """
        rows = self._db.rows(
            f"SELECT key, substr(position, -{KEY_SIZE}), max(time),"
            f" (SELECT rank > {UNRANKED} FROM entries e WHERE {has_id('a.id')}) FROM aside a"
            f" WHERE namespace = ? AND time > ? AND review = {Review.OPEN}"
            " AND (opened NOT NULL OR NOT EXISTS ("
            f" SELECT 1 FROM entries e WHERE e.space = {number_of('a.namespace')} AND e.key = a.key"
            f" AND e.author = {number_of(f'substr(a.position, -{KEY_SIZE})')}"
            " AND e.timestamp >= a.timestamp)) GROUP BY position ORDER BY position",
            namespace,
            self._clock() - KEPT_FOR,
        )
        return [SetAsidePath(path_of_key(key), author, time, bool(old)) for key, author, time, old in rows]

    def dropped_paths(self, namespace: bytes, author: bytes) -> Collection[Path]:
        """Returns the paths at which an entry by this author was set aside, and is no longer stored."""
        sql = (
            f"SELECT key FROM aside a WHERE namespace = ? AND substr(position, -{KEY_SIZE}) = ?"
            f" AND review = {Review.OPEN} AND NOT EXISTS (SELECT 1 FROM entries e WHERE {has_id('a.id')})"
        )
        return {path_of_key(key) for (key,) in self._db.rows(sql, namespace, author)}

    def older_than(self, time: int) -> Iterator[StoredEntry]:
        """Yields the entries that were set aside before this time."""
        sql = f"SELECT a.rowid, {_SELECT} WHERE a.rowid > ? AND a.time < ? AND {_IS_SET_ASIDE}"
        return (_item(row[1:]).entry for row in self._db.pages(sql, 0, time))

    def move_space(self, old: bytes, new: bytes) -> None:
        self._db.run("UPDATE aside SET namespace = ? WHERE namespace = ?", new, old)

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM aside WHERE namespace = ?", namespace)

    def _select(self, condition: str, *parameters: object) -> list[SetAsideEntry]:
        return list(
            map(_item, self._db.rows(f"SELECT {_SELECT} WHERE {_IS_SET_ASIDE} AND {condition}", *parameters))
        )


def _item(row: Row) -> SetAsideEntry:
    return SetAsideEntry(entry_of(row[3:]), bool(row[0]), Review(row[1]), row[2])
