"""Fingerprints of ranges of entries, at a cost that follows the changes and not the size of the range."""

import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from msgspec.structs import astuple

from capabilities.areas import EVERYTHING, Area
from capabilities.fingerprints import Node, Summary, TreeBuilder, leaf
from capabilities.keys import KEY_SIZE
from store.database import Database, Row
from store.index.numbers import NUMBER, Numbers
from store.index.ranges import bounds_of, just_after, rows_in, rows_of_area, times_of

# The index's lock is released after this many entries have been read, which takes some 20 ms.
_STEPS = 4096
# Entries are read this many at a time, since a kept node usually follows within that many.
_ROWS = 64

_NEXT_NODE = (
    "SELECT level, lower, upper, height, count, earliest, latest, hash FROM fingerprints"
    f" WHERE space = {NUMBER} AND level = ? AND upper > ? ORDER BY upper LIMIT 1"
)


class Fingerprints:
    """Owns the table `fingerprints`, which is a cache of nodes. Any thread may call it.

    Triggers delete a node when an entry in it comes, goes or changes its standing. A node is used only where
    all its entries belong to the range, so a result never depends on the cache or on other entries.
    """

    def __init__(self, database: Database) -> None:
        self._db = database

    def summarise(
        self, namespace: bytes, area: Area, lower: bytes, upper: bytes, limit: int | None = None
    ) -> Summary:
        """Summarises an area's standing entries in [lower, upper), or only the first `limit` of them."""
        walk = _Walk(self._db, namespace, area, *bounds_of(area, lower, upper), limit)
        tree, revision = walk.tree, None
        while True:
            with self._db.exclusive():
                if revision != self._db.revision:
                    tree.note_gap()
                steps = sum(1 for _ in islice(walk.steps(), _STEPS))
                if area.subspace is None:  # Otherwise no kept node is used, and each would be written again.
                    self._keep(namespace, tree.whole_nodes)
                tree.whole_nodes, revision = [], self._db.revision
            if steps < _STEPS:
                return Summary(tree.count, tree.finish(), tree.last, walk.following)

    def refresh(self, namespace: bytes) -> None:
        """Computes the nodes that a space lacks, so that the next connection finds them."""
        self.summarise(namespace, EVERYTHING, b"", b"\xff")

    def _keep(self, namespace: bytes, nodes: list[Node]) -> None:
        if nodes:
            with suppress(sqlite3.OperationalError), self._db.transaction():  # A full disk only costs time.
                space = Numbers(self._db)[namespace]
                self._db.insert("fingerprints", [(space, *astuple(node)) for node in nodes])


class _Walk:
    """Owns one pass over a range, which adds kept nodes to its tree where it can, and entries elsewhere."""

    def __init__(
        self, database: Database, namespace: bytes, area: Area, lower: bytes, upper: bytes, limit: int | None
    ) -> None:
        self._db = database
        self._namespace = namespace
        self._area = area
        self._author = area.subspace
        self._left_out = 0  # This many entries in a row were outside the area.
        self._earliest, self._latest = times_of(area)
        self._lower, self._upper = lower, upper
        self._limit = limit
        self.tree = TreeBuilder()
        self.following: bytes | None = None

    def steps(self) -> Iterator[None]:
        """Goes on from where the last call stopped, and yields after each entry that it reads."""
        tree, rows = self.tree, self._rows()
        while (row := next(rows, None)) is not None:
            position, entry_id, timestamp = row
            if not (
                self._earliest <= timestamp <= self._latest and self._author in (None, position[-KEY_SIZE:])
            ):
                tree.note_gap()
                self._left_out += 1
                if self._left_out >= _ROWS:
                    self._lower, self._left_out = self._next_in_area(position), 0
                    rows = self._rows()
                    yield
                    continue
            elif tree.count == self._limit:
                self.following = position
                return
            else:
                self._left_out = 0
                tree.add(entry := leaf(position, entry_id, timestamp))
                while entry.height and (node := self._kept_node()):
                    tree.add(node)
                if tree.last != position:
                    self._lower = just_after(position := tree.last)
                    rows = self._rows()
            self._lower = just_after(position)
            yield

    def _rows(self) -> Iterator[Row]:
        columns, condition = "e.id, e.timestamp", "NOT e.doubted"
        return rows_in(self._db, columns, self._namespace, self._lower, self._upper, condition, _ROWS)

    def _next_in_area(self, after: bytes) -> bytes:
        """Returns the next position in the area, which SQLite finds far sooner than a walk would."""
        rows = rows_of_area(
            self._db, "1", self._namespace, self._area, just_after(after), self._upper, page=1
        )
        return next((position for position, _ in rows), self._upper)

    def _kept_node(self) -> Node | None:
        """Returns the largest kept node that begins where the tree ends, and that is wanted whole."""
        tree = self.tree
        for level in range(tree.highest_addable if self._author is None else 0, 0, -1):
            for row in self._db.rows(_NEXT_NODE, self._namespace, level, tree.last):
                node = Node(*row)
                is_in_range = node.lower == tree.last and node.upper < self._upper
                is_in_time = self._earliest <= node.earliest and node.latest <= self._latest
                fits = self._limit is None or tree.count + node.count <= self._limit
                if is_in_range and is_in_time and fits:
                    return node
        return None
