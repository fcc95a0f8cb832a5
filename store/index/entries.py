"""The entries that a device holds, in Willow's order."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from msgspec.structs import replace

from capabilities.areas import Area
from capabilities.entries import decode_entry
from capabilities.errors import Unauthorised
from capabilities.paths import Path, key_range, name_range, path_key, path_of_key
from capabilities.tokens import AuthorisedEntry
from store.database import Database
from store.index.arrivals import Arrivals
from store.index.dirty_paths import DirtyPaths
from store.index.entry_rows import (
    CAPABILITY,
    COLUMNS,
    IN_SPACE,
    NEVER_STANDS,
    SIGNED_BYTES,
    WITH_IDS,
    aside_namespace,
    entry_of,
    has_id,
    newly_stored,
    row_of,
    stored_path,
)
from store.index.forks import Forks, is_unaware_of
from store.index.numbers import NUMBER, Numbers, number_of, value_of
from store.index.ranges import just_after, rows_of_area
from store.index.schema import is_marked
from store.index.set_aside import SetAside
from store.index.superseded import Superseded
from store.index.wanted import Wanted
from store.model.records import Record, decode_record, stored_record
from store.model.stored_entry import Standing, StoredEntry

Slot = tuple[bytes, Path, bytes]
"""A slot is a namespace, a path and an author. It holds one entry."""

_NOT_SET_ASIDE = f"doubted != {Standing.SET_ASIDE}"


class Entries:
    """Owns the tables `entries` and `capabilities`. Any thread may call it."""

    def __init__(self, database: Database, forks: Forks, set_aside: SetAside, superseded: Superseded) -> None:
        self._db = database
        self._forks = forks
        self._set_aside = set_aside
        self._superseded = superseded
        self.wanted = Wanted(database)
        self.dirty_paths = DirtyPaths(database)
        self.arrivals = Arrivals()
        self.added = 0  # This counts the entries that this process has stored.

    def insert(self, authorised: AuthorisedEntry) -> StoredEntry | None:
        """Stores one entry and returns it, or returns None if it or a newer one is stored already."""
        return next(iter(self.insert_all([authorised])), None)

    def insert_all(self, entries: Sequence[AuthorisedEntry]) -> list[StoredEntry]:
        """Stores each entry unless it or a newer one is stored already, and returns those that it stored.

        No record's path is a prefix of another's, so Willow's pruning comes down to one entry for each
        subspace and path. An entry in quarantine prunes nothing. The paths of the new entries become dirty.
        """
        admitted: list[StoredEntry] = []
        with self._db.transaction():
            for batch in _without_repeats(entries):
                slots = {(e.namespace, e.path, e.subspace): e for e in self._in_slots(batch)}
                self._take_back(batch.values())
                new = []
                for slot, authorised in batch.items():
                    record, old = _checked_record(authorised), slots.get(slot)
                    if old is None or self._prune(old, authorised, record):
                        copy = old.copy if old and old.id == authorised.id else None
                        new.append((authorised, record.content.size, copy))
                admitted += self.append(new)
            self.dirty_paths.add_each([(entry.namespace, entry.path) for entry in admitted])
        return admitted

    def insert_set_aside(self, entries: Sequence[AuthorisedEntry]) -> None:
        """Stores entries as set aside, except those that are stored or were set aside before."""
        with self._db.transaction():
            ids = [authorised.id for authorised in entries]
            known = self._set_aside.known_among(ids) | self.by_ids(ids).keys()
            for authorised in (authorised for authorised in entries if authorised.id not in known):
                size = _checked_record(authorised).content.size
                stored = newly_stored(authorised, self.last_seq() + 1, None)
                if self._free_aside_slot(stored):
                    numbers, capability = Numbers(self._db), self._capability_id(stored.encoded_capability)
                    space, author = numbers[aside_namespace(stored.namespace)], numbers[stored.subspace]
                    aside = replace(stored, live=False, standing=Standing.SET_ASIDE)
                    self._db.insert(
                        "entries", [row_of(aside, space, capability, author, size, authorised.rank)]
                    )
                    self._set_aside.add(stored, was_standing=False)
                    self.dirty_paths.add(stored.namespace, stored.path)

    def append(self, entries: Sequence[tuple[AuthorisedEntry, int, int | None]]) -> list[StoredEntry]:
        """Stores entries in slots that the caller knows to be free, and marks no path as dirty.

        Each entry comes with the size of its content and the id of its copy, if it has one.
        """
        with self._db.transaction():
            encodings = {authorised.signed.capability for authorised, _, _ in entries}
            capabilities = {encoded: self._capability_id(encoded) for encoded in encodings}
            added, rows, numbers = [], [], Numbers(self._db)
            for seq, (authorised, size, copy) in enumerate(entries, self.last_seq() + 1):
                added.append(entry := newly_stored(authorised, seq, copy))
                space, author = numbers[entry.namespace], numbers[entry.subspace]
                rows.append(
                    row_of(
                        entry, space, capabilities[entry.encoded_capability], author, size, authorised.rank
                    )
                )
            self._db.insert("entries", rows)
            self.added += len(rows)
        return added

    def standing_among(self, ids: Sequence[bytes]) -> set[bytes]:
        """Returns those of the ids whose entries are stored and not in quarantine."""
        return {found for (found,) in self._db.among(f"SELECT id FROM {WITH_IDS} WHERE NOT doubted", ids)}

    def without_copy(self, entries: Sequence[StoredEntry]) -> dict[bytes, int]:
        """Returns the `seq`, by id, of those entries that are still stored and live, and have no copy."""
        sql = "SELECT id, seq FROM entries WHERE seq IN ({}) AND live AND copy IS NULL"
        return dict(self._db.among(sql, [entry.seq for entry in entries]))

    def remove(self, entry: StoredEntry) -> None:
        with self._db.transaction():
            self._db.run("DELETE FROM entries WHERE seq = ?", entry.seq)
            self.dirty_paths.add(entry.namespace, entry.path)

    def set_aside(self, entry: StoredEntry) -> None:
        """Sets a stored entry aside, or removes it if a later one by its author is set aside at its path."""
        with self._db.transaction():
            if not self._free_aside_slot(entry):
                self.remove(entry)
                return
            sql = f"UPDATE entries SET space = ?, doubted = {Standing.SET_ASIDE}, live = 0 WHERE seq = ?"
            self._db.run(sql, Numbers(self._db)[aside_namespace(entry.namespace)], entry.seq)
            self.wanted.remove_all([entry.seq])
            self.wanted.handovers.remove([entry.seq])
            self._set_aside.add(entry, was_standing=True)
            self.dirty_paths.add(entry.namespace, entry.path)

    def remove_superseded(self, entry: StoredEntry) -> None:
        """Removes a set-aside entry that another has taken the place of."""
        with self._db.transaction():
            self.remove(entry)
            self._set_aside.note_superseded(entry)

    def under(self, capability: int, *, quarantined: bool = False) -> Iterator[StoredEntry]:
        """Yields the entries written under the capability with this row id, or only those in quarantine.

        Those that are set aside are left out.
        """
        sql = f"SELECT {COLUMNS} FROM entries e WHERE e.seq > ? AND e.capability = ?"
        sql += f" AND e.doubted AND {_NOT_SET_ASIDE}" if quarantined else f" AND {_NOT_SET_ASIDE}"
        return map(entry_of, self._db.pages(sql, 0, capability))

    def by_id(self, entry_id: bytes) -> StoredEntry | None:
        return next(iter(self._select(has_id("?1"), entry_id)), None)

    def by_ids(self, ids: Sequence[bytes]) -> dict[bytes, StoredEntry]:
        return {row[1]: entry_of(row) for row in self._db.among(f"SELECT {COLUMNS} FROM {WITH_IDS}", ids)}

    def at(self, namespace: bytes, path: Path) -> list[StoredEntry]:
        """Returns every author's entry for the file at a path, in order of author."""
        found = self._select(f"{IN_SPACE} AND e.key = ?", namespace, path_key(path))
        return sorted(found, key=lambda entry: entry.subspace)

    def sizes_at(self, namespace: bytes, paths: Collection[Path]) -> list[tuple[Path, bytes, bytes, int]]:
        """Returns the path, author, capability and size of each entry at these paths, and reads no record."""
        columns = f"key, {value_of('author')}, {CAPABILITY}, {SIGNED_BYTES}"
        sql = f"SELECT {columns} FROM entries e WHERE {IN_SPACE} AND key IN ({{}})"
        rows = self._db.among(sql, list(map(path_key, paths)), namespace)
        return [(path_of_key(key), author, capability, size) for key, author, capability, size in rows]

    def within(
        self, namespace: bytes, area: Area, lower: bytes = b"", upper: bytes = b"\xff"
    ) -> Iterator[StoredEntry]:
        """Yields the entries in an area, in order, from position `lower` up to but excluding `upper`."""
        return map(entry_of, rows_of_area(self._db, COLUMNS, namespace, area, lower, upper))

    def ids(self, namespace: bytes, area: Area, lower: bytes, upper: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Yields the position and id of each entry in a range of an area, except those in quarantine."""
        rows = rows_of_area(self._db, "e.id, e.doubted", namespace, area, lower, upper)
        return ((position, entry_id) for position, entry_id, quarantined in rows if not quarantined)

    def live_paths(self, namespace: bytes, lower: bytes, upper: bytes) -> Iterator[Path]:
        """Yields each path in a range of keys that has a live entry. It reads one path at a time."""
        sql = f"SELECT key FROM entries e WHERE {IN_SPACE} AND key >= ? AND key < ? AND live"
        while key := self._db.value(f"{sql} ORDER BY key LIMIT 1", namespace, lower, upper):
            yield path_of_key(key)
            lower = just_after(key)

    def quarantined_paths(self, namespace: bytes, after: Path, limit: int) -> list[Path]:
        """Returns the next paths after this one that have an entry in quarantine, in order."""
        sql = (
            f"SELECT DISTINCT key FROM entries e WHERE {IN_SPACE} AND key > ? AND +doubted ORDER BY 1 LIMIT ?"
        )
        return [path_of_key(key) for (key,) in self._db.rows(sql, namespace, path_key(after), limit)]

    def occupied(self, namespace: bytes, paths: Sequence[Path]) -> set[Path]:
        """Returns those of the paths that have an entry at or below them."""
        sql = (
            f"WITH space (number) AS (SELECT {NUMBER}) SELECT column1 FROM space CROSS JOIN (VALUES {{}})"
            " WHERE EXISTS (SELECT 1 FROM entries WHERE space = number AND key >= column1 AND key < column2)"
        )
        return {
            path_of_key(key) for (key,) in self._db.with_rows(sql, list(map(key_range, paths)), namespace)
        }

    def lone(self, namespace: bytes, up_to: int) -> list[StoredEntry]:
        """Returns the live entries at dirty paths that have no other entry at or below them.

        It looks at the dirty marks numbered up to `up_to`, and skips a path that has any copy but the entry's
        own. A copy that has no key of its own belongs to an entry at its path.
        """
        sql = f"""
            SELECT {COLUMNS} FROM unsettled u CROSS JOIN entries e ON e.seq = (
                SELECT iif(count(*) = 1, seq, NULL) FROM (SELECT seq FROM entries
                    WHERE space = {number_of("?2")} AND key >= u.key AND key < u.beyond LIMIT 2))
            WHERE u.seq <= ?1 AND +u.namespace = ?2 AND e.live AND +e.key = u.key
            AND NOT EXISTS (
                SELECT 1 FROM copies c WHERE c.space = e.space AND c.key = u.key AND c.id IS NOT e.copy)
        """
        return [entry_of(row) for row in self._db.rows(sql, up_to, namespace)]

    def marked(self, namespace: bytes) -> list[Path]:
        """Returns the path of each entry that has a component named like a conflict copy."""
        sql = f"SELECT key FROM entries e INDEXED BY marked_entries WHERE {is_marked('key')} AND {IN_SPACE}"
        return [path_of_key(key) for (key,) in self._db.rows(sql, namespace)]

    def dated_from(self, namespace: bytes, time: int, limit: int) -> list[StoredEntry]:
        """Returns up to `limit` live entries whose timestamp is `time` or later."""
        sql = (
            f"SELECT {COLUMNS} FROM entries e INDEXED BY entries_by_time"
            f" WHERE e.timestamp >= ? AND {IN_SPACE} AND e.live LIMIT ?"
        )
        return list(map(entry_of, self._db.rows(sql, time.to_bytes(8), namespace, limit)))

    def has_any(self, namespace: bytes) -> bool:
        return bool(self._db.value(f"SELECT 1 FROM entries e WHERE {IN_SPACE} LIMIT 1", namespace))

    def has_names(self, namespace: bytes, parent: Path, beginning: bytes) -> bool:
        """Returns True if there is an entry under a name in `parent` that starts with `beginning`."""
        sql = f"SELECT 1 FROM entries e WHERE {IN_SPACE} AND key >= ? AND key < ? LIMIT 1"
        return bool(self._db.value(sql, namespace, *name_range(parent, beginning)))

    def last_seq(self) -> int:
        return self._db.last_id("entries")

    def since(self, seq: int) -> Iterator[StoredEntry]:
        """Yields the entries that were stored after the one numbered `seq`, except set-aside ones."""
        return map(
            entry_of,
            self._db.pages(f"SELECT {COLUMNS} FROM entries e WHERE e.seq > ? AND {_NOT_SET_ASIDE}", seq),
        )

    def arrived_since(self, seq: int) -> Iterator[tuple[int, StoredEntry]]:
        """Yields the entries whose content became readable after arrival `seq`, with the arrival's number."""
        for arrival, copy in self.arrivals.since(seq):
            for entry in self._select("e.copy = ?", copy):
                yield arrival, entry

    def set_live(self, entry: StoredEntry, live: bool) -> None:
        if live != entry.live:
            with self._db.transaction():
                self._db.run("UPDATE entries SET live = ? WHERE seq = ?", live, entry.seq)
                if not live:
                    self._superseded.add(entry)

    def link(self, entry: StoredEntry, copy: int) -> None:
        self.link_all([entry.seq], [copy])

    def link_all(self, seqs: Sequence[int], copies: Sequence[int]) -> None:
        """Records each copy as the verified content of its entry. From then on it is served to peers."""
        with self._db.transaction():
            sql = "UPDATE entries SET copy = column2 FROM (VALUES {}) WHERE seq = column1"
            self._db.with_rows(sql, list(zip(seqs, copies, strict=True)))
            self.wanted.remove_all(seqs)
            self.arrivals.add(copies)

    def unlink(self, entry: StoredEntry) -> None:
        self._db.run("UPDATE entries SET copy = NULL WHERE seq = ?", entry.seq)

    def unlink_copy(self, copy: int) -> None:
        """Stops serving a copy for any entry."""
        self._db.run("UPDATE entries SET copy = NULL WHERE copy = ?", copy)

    def unlink_unless_set_aside(self, copy: int) -> None:
        self._db.run(f"UPDATE entries SET copy = NULL WHERE copy = ? AND {_NOT_SET_ASIDE}", copy)

    def add_countersignature(self, entry: StoredEntry, countersignature: bytes, rank: int) -> None:
        """Stores a countersignature unless the entry has a better one. It may end the entry's quarantine."""
        sql = """
            UPDATE entries SET countersignature = ?1, rank = ?2,
                doubted = doubted AND ?2 > (SELECT needed FROM capabilities WHERE id = capability)
            WHERE seq = ?3 AND rank > ?2
        """
        self._db.run(sql, countersignature, rank, entry.seq)

    def set_needed_rank(self, capability: int, needed: int) -> None:
        """Quarantines the entries under a capability whose rank is above `needed`, and releases the rest."""
        with self._db.transaction():
            self._db.run("UPDATE capabilities SET needed = ? WHERE id = ?", needed, capability)
            sql = f"UPDATE entries SET doubted = rank > ? WHERE capability = ? AND {_NOT_SET_ASIDE}"
            self._db.run(sql, needed, capability)

    def forget_space(self, namespace: bytes) -> None:
        sql = f"DELETE FROM entries WHERE space IN ({NUMBER}, {NUMBER})"
        self._db.run(sql, namespace, aside_namespace(namespace))

    def move_space(self, old: bytes, new: bytes) -> None:
        """Gives a space's entries to its successor, where those that are not set aside are in quarantine."""
        sql = f"UPDATE OR IGNORE entries SET space = ?, doubted = ?, rank = ? WHERE space = {NUMBER}"
        with self._db.transaction():
            for before, after, standing in (
                (old, new, Standing.QUARANTINED),
                (aside_namespace(old), aside_namespace(new), Standing.SET_ASIDE),
            ):
                self.wanted.clear(before)
                self._db.run(sql, Numbers(self._db)[after], standing.value, NEVER_STANDS, before)
            self.forget_space(old)

    def using(self, copy: int) -> list[StoredEntry]:
        """Returns the entries that are linked to a copy."""
        return self._select("e.copy = ?", copy)

    def _prune(self, old: StoredEntry, new: AuthorisedEntry, record: Record) -> bool:
        """Deletes the old entry of a slot if the new one replaces it, and returns True if it did.

        An old entry that the new record does not know of is kept as a fork. One in quarantine is always
        replaced, and is set aside if an older entry replaces it.
        """
        is_newer = new.entry.is_newer_than(decode_entry(old.signed.entry))
        if not old.quarantined:
            if not is_newer:
                return False
            if is_unaware_of(record, old.timestamp):
                self._forks.add(old)
        elif not is_newer and old.id != new.id:
            self.set_aside(old)
            return True
        if old.live and old.id != new.id:
            self._superseded.add(old)
        self._db.run("DELETE FROM entries WHERE seq = ?", old.seq)
        return True

    def _free_aside_slot(self, entry: StoredEntry) -> bool:
        """Frees an entry's slot among the set-aside ones and returns True, unless a later one is in it."""
        slot = aside_namespace(entry.namespace), path_key(entry.path), entry.subspace
        for other in self._select(f"{IN_SPACE} AND e.key = ? AND e.author = {NUMBER}", *slot):
            if other.timestamp > entry.timestamp:
                return False
            self.remove_superseded(other)
        return True

    def _take_back(self, standing: Collection[AuthorisedEntry]) -> None:
        """Removes the set-aside rows of entries that now stand."""
        if any(map(self._set_aside.has_any, {authorised.entry.namespace for authorised in standing})):
            for entry in self.by_ids([authorised.id for authorised in standing]).values():
                if entry.is_set_aside:
                    self.remove_superseded(entry)

    def _in_slots(self, slots: Collection[Slot]) -> Iterator[StoredEntry]:
        """Yields the entries that are in these slots."""
        sql = f"SELECT {COLUMNS} FROM entries e WHERE {IN_SPACE} AND e.author = {NUMBER} AND e.key IN ({{}})"
        keys = defaultdict(list)
        for namespace, path, author in slots:
            keys[namespace, author].append(path_key(path))
        for (namespace, author), own in keys.items():
            yield from map(entry_of, self._db.among(sql, own, namespace, author))

    def _select(self, condition: str, *parameters: object) -> list[StoredEntry]:
        return [
            entry_of(row)
            for row in self._db.rows(f"SELECT {COLUMNS} FROM entries e WHERE {condition}", *parameters)
        ]

    def _capability_id(self, encoded: bytes) -> int:
        """Returns the row id of a capability, and stores the capability if it is new."""
        known = self._db.value("SELECT id FROM capabilities WHERE encoded = ?", encoded)
        return known or self._db.run("INSERT INTO capabilities (encoded) VALUES (?)", encoded)


def _checked_record(authorised: AuthorisedEntry) -> Record:
    """Returns an entry's record. Raises `Invalid` if it is none, or lies in another author's subspace."""
    if authorised.capability.receiver != authorised.entry.subspace:
        raise Unauthorised("an entry is not in its author's subspace")
    opened = authorised.opened
    return stored_record(opened.payload) if opened else decode_record(authorised.signed.payload)


def _without_repeats(entries: Sequence[AuthorisedEntry]) -> Iterator[dict[Slot, AuthorisedEntry]]:
    """Splits entries, in order, into batches in which no slot occurs twice."""
    batch: dict[Slot, AuthorisedEntry] = {}
    for authorised in entries:
        slot = authorised.entry.namespace, stored_path(authorised), authorised.entry.subspace
        if slot in batch:
            yield batch
            batch = {}
        batch[slot] = authorised
    yield batch
