"""The audit log: who connected, who was refused and why, and which paths went to whom."""

import heapq
import pathlib
import sqlite3
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from enum import IntEnum, StrEnum

from msgspec import Struct, msgpack

from capabilities.keys import digest
from capabilities.paths import Path, key_range, path_key, path_of_key
from capabilities.timestamps import SECOND
from store import audit_runs
from store.audit_runs import Run
from store.database import Database, open_or_replace, rename_damaged

# This script has been released, so it never changes.
_SCHEMA = """
CREATE TABLE events (
    seq INTEGER PRIMARY KEY,
    likeness BLOB NOT NULL UNIQUE,
    pool INTEGER NOT NULL,
    source BLOB NOT NULL,
    size INTEGER NOT NULL,
    kind TEXT NOT NULL,
    peer BLOB,
    host TEXT NOT NULL,
    namespace BLOB,
    key BLOB,
    reason TEXT,
    link TEXT,
    time INTEGER NOT NULL,
    count INTEGER NOT NULL
);
CREATE INDEX shares ON events (pool, source, seq, size)
"""

# A row may stand for a run of events that differ only in their paths. Its `key` is then NULL, and its
# `likeness` is followed by the run's first key.
_RUNS = "ALTER TABLE events ADD COLUMN run BLOB"

# Equal events within one span of this length are counted together.
_SPAN = 3600 * SECOND
# An event counts as this many bytes, besides its path and reason.
_ROW_BYTES = 240
# A run is small beside its pool, since it is dropped whole, and written anew whenever it changes.
_RUNS_IN_POOL = 2048
# The write-ahead log is moved into the database once it has this many pages, which keeps it small.
_LOG_PAGES = 500
# A device that joins with a code may have dialled since the code was made, and may until it has its ticket.
_BEFORE_PAIRING = 600 * SECOND
_AFTER_PAIRING = 60 * SECOND


class Kind(StrEnum):
    """What an audit event reports."""

    CONNECTED = "connected"
    REFUSED = "refused"
    LISTED = "listed"  # A file's record was sent: its name, size and hashes.
    SENT = "sent"  # Some or all of a file's content was sent.


class Pool(IntEnum):
    """A part of the log with its own size limit, so that a flood of one kind cannot push out another."""

    STRANGERS = 0  # These are refusals of peers that are not known to have held a grant.
    REFUSALS = 1
    CONNECTIONS = 2
    PATHS = 3


# Each pool may hold this many bytes.
ROOM = {Pool.STRANGERS: 2**18, Pool.REFUSALS: 2**21, Pool.CONNECTIONS: 2**22, Pool.PATHS: 2**26}


class Event(Struct, frozen=True):
    """One line of the audit log, which stands for `count` equal events."""

    kind: Kind
    peer: bytes | None
    host: str
    namespace: bytes | None
    path: Path | None
    reason: str | None
    link: str | None  # This names the token that a gateway request came with.
    time: int  # This is the time of the latest of the events.
    count: int = 1
    first_time: int | None = None  # This is the time of the first of the events, once they are stored.


class Charge(Struct, frozen=True):
    """An event, with the pool that stores it and the source whose share of that pool it uses."""

    event: Event
    pool: Pool
    source: bytes
    paths: Sequence[Path] = ()  # The event took place for each of these, if it has no path of its own.


class AuditLog:
    """Owns `log.db`. Any thread may call it, and that database's lock guards its state."""

    def __init__(self, file: pathlib.Path) -> None:
        self._file = file
        self._db: Database = open_or_replace(file, [_SCHEMA, _RUNS], durable=False, log_pages=_LOG_PAGES)
        self._number = 0  # This is the last number that was given to an event.
        self._used: Counter[int] | None = None  # This is an upper bound on the bytes in each pool.
        self.trouble: sqlite3.Error | None = None  # This is set while writing to the log fails.
        self._joining: dict[tuple[str, str], int] = {}  # This says until when a host and reason are excused.

    def close(self) -> None:
        self._db.close()
        if self._db.damaged:
            rename_damaged(self._file)

    def record(self, charges: Sequence[Charge]) -> None:
        """Stores events, and trims any pool that is over its limit.

        A database error is kept in `trouble` and not raised. A full disk must not stop a sync, which may be
        carrying the only copy of a file off that disk.
        """
        try:
            with self._db.transaction():
                if self._used is None:
                    self._used = Counter(
                        dict(self._db.rows("SELECT pool, sum(size) FROM events GROUP BY pool"))
                    )
                    self._number = self._db.value("SELECT max(seq) FROM events") or 0
                for charge in charges:
                    if not self._is_excused(charge.event):
                        self._used[charge.pool] += self._add(charge)
                for pool, room in ROOM.items():
                    if self._used[pool] > room:
                        self._used[pool] = self._trim(pool, room * 3 // 4)
        except sqlite3.Error as error:
            self._used, self.trouble = None, error
        else:
            self.trouble = None

    def move_space(self, old: bytes, new: bytes) -> None:
        """Files the events of a recovered space under its successor."""
        with suppress(sqlite3.Error):  # The events are then listed under no space.
            self._db.run("UPDATE OR IGNORE events SET namespace = ? WHERE namespace = ?", new, old)

    def excuse(self, host: str, reason: str, now: int) -> None:
        """Leaves out the refusals for `reason` of a device that has just paired, and was no stranger."""
        with suppress(sqlite3.Error), self._db.transaction():  # The refusals then stay.
            self._joining = {key: until for key, until in self._joining.items() if now < until}
            self._joining[host, reason] = now + _AFTER_PAIRING
            self._db.run(
                "DELETE FROM events WHERE pool = ? AND peer IS NULL AND host = ? AND reason = ? AND seq >= ?",
                int(Pool.STRANGERS),
                host,
                reason,
                now - _BEFORE_PAIRING,
            )

    def peers(self) -> set[bytes]:
        """Returns every device that is in the log, whether or not it was let in."""
        return {peer for (peer,) in self._db.rows("SELECT DISTINCT peer FROM events WHERE peer IS NOT NULL")}

    def events(
        self,
        namespace: bytes | None,
        *,
        below: Path = (),
        without: Collection[bytes] = (),
        limit: int | None = None,
        by_first_time: bool = False,
    ) -> Iterator[Event]:
        """Yields the latest `limit` events of one space, or of all if `namespace` is None, oldest first.

        Events with a path must lie at or below `below`. Those with none must not be of a peer in `without`.
        """
        start, end = key_range(below)
        rows = self._db.rows(
            "SELECT kind, peer, host, namespace, reason, link, key, seq, time, count, run FROM events"
            " WHERE (?1 IS NULL OR namespace = ?1) AND CASE WHEN run NOT NULL THEN 1 WHEN key IS NULL"
            " THEN peer IS NULL OR NOT instr(?4, hex(peer)) ELSE key >= ?2 AND key < ?3 END"
            " ORDER BY time DESC",
            namespace,
            start,
            end,
            " ".join(peer.hex().upper() for peer in without),
        )
        latest: list[tuple[int, int, bytes, int, int, int]] = []  # This is a heap, with the oldest on top.
        for index, (*_, key, seq, time, count, run) in enumerate(rows):
            if limit and len(latest) == limit and time < latest[0][0] and not by_first_time:
                break
            tallies = audit_runs.unpack(run) if run else {key or b"": (seq, time, count)}
            for key, (number, time, count) in tallies.items():
                if not key or start <= key < end:
                    add = heapq.heappushpop if len(latest) == limit else heapq.heappush
                    add(latest, (0 if by_first_time else time, number, key, time, count, index))
        for _, number, key, time, count, index in sorted(latest):
            kind, peer, host, space, reason, link = rows[index][:6]
            path = path_of_key(key) if key else None
            # The number is no time in a row of the first release, or after the clock has been set back.
            first_time = number if time - _SPAN < number <= time else time
            yield Event(Kind(kind), peer, host, space, path, reason, link, time, count, first_time)

    def _is_excused(self, event: Event) -> bool:
        if event.kind is Kind.CONNECTED:
            self._joining = {key: until for key, until in self._joining.items() if key[0] != event.host}
        return event.peer is None and event.time < self._joining.get((event.host, event.reason or ""), 0)

    def _next_number(self, time: int) -> int:
        """Returns a rising number that is as near to the time as can be."""
        self._number = max(self._number + 1, time)
        return self._number

    def _add(self, charge: Charge) -> int:
        """Stores a charge, and returns at least as many bytes as that adds to its pool."""
        event = charge.event
        what = (str(event.kind), event.peer, event.host, event.namespace, None, event.reason, event.link)
        likeness = digest(msgpack.encode((what, event.time // _SPAN)))[:16]
        size, number = _ROW_BYTES + len(event.reason or ""), self._next_number(event.time)
        paths = charge.paths if event.path is None else [event.path]
        if not paths:
            single = number, likeness, int(charge.pool), charge.source, size, *what, event.time, 1, None
            self._db.insert(
                "events",
                [single],
                "ON CONFLICT (likeness) DO UPDATE SET time = excluded.time, count = count + 1",
            )
            return size
        counts, added = Counter(map(path_key, paths)), 0
        for seq, old, keys in self._runs_for(likeness, sorted(counts)):
            added -= self._db.value("SELECT size FROM events WHERE seq = ?", seq) or 0
            self._db.run("DELETE FROM events WHERE seq = ?", seq)
            most = max(1, ROOM[charge.pool] // _RUNS_IN_POOL // (size + max(map(len, [*old, *keys]))))
            for run in audit_runs.merged(old, {key: counts[key] for key in keys}, number, event.time, most):
                first, latest = next(iter(run)), max([time for _, time, _ in run.values()])
                used = size * len(run) + sum(map(len, run)) + len(first)
                row = self._next_number(event.time), likeness + first, int(charge.pool), charge.source, used
                self._db.insert("events", [(*row, *what, latest, 1, audit_runs.pack(run))])
                added += used
        return added

    def _runs_for(self, likeness: bytes, keys: list[bytes]) -> Iterator[tuple[int | None, Run, list[bytes]]]:
        """Yields the row number and content of each run that some sorted keys belong in, with those keys."""
        select = (
            "SELECT seq, likeness, run FROM events WHERE likeness > ? AND likeness <= ? ORDER BY likeness"
        )
        while keys:
            # The last key belongs in the nearest run that begins at or before it, or else in the first run.
            found = self._db.rows(f"{select} DESC LIMIT 1", likeness, likeness + keys[-1])
            start = bisect_left(keys, found[0][1][len(likeness) :]) if found else 0
            found = found or self._db.rows(f"{select} LIMIT 1", likeness, likeness + b"\xff")
            seq, _, packed = found[0] if found else (None, None, None)
            yield seq, audit_runs.unpack(packed) if packed else {}, keys[start:]
            keys = keys[:start]

    def _trim(self, pool: Pool, goal: int) -> int:
        """Drops the oldest events of the largest sources in a pool, and returns the bytes that remain."""
        sql = "SELECT source, sum(size) FROM events WHERE pool = ? GROUP BY source ORDER BY 2"
        shares, left = self._db.rows(sql, int(pool)), goal
        for number, (source, size) in enumerate(shares):
            # Small sources keep all their events, and large ones share the rest equally.
            allowed = min(size, left // (len(shares) - number))
            left -= allowed
            if allowed < size:
                self._drop_oldest("pool = ?2 AND source = ?3", size - allowed, int(pool), source)
        # With very many sources, a share is less than one row and nothing was dropped above.
        used = int(self._db.value("SELECT total(size) FROM events WHERE pool = ?", int(pool)))
        if used > (goal + ROOM[pool]) // 2:
            self._drop_oldest("pool = ?2", used - goal, int(pool))
            return int(self._db.value("SELECT total(size) FROM events WHERE pool = ?", int(pool)))
        return used

    def _drop_oldest(self, condition: str, most_bytes: int, *parameters: object) -> None:
        """Deletes the oldest matching events, up to `most_bytes`. The condition's parameters start at ?2."""
        self._db.run(
            f"DELETE FROM events WHERE {condition} AND seq <= (SELECT max(seq) FROM (SELECT seq,"
            f" sum(size) OVER (ORDER BY seq) AS older FROM events WHERE {condition}) WHERE older <= ?1)",
            most_bytes,
            *parameters,
        )
