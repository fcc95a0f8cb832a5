"""The fingerprint of a range of entries, which is the root of a hash tree over their ids in order.

An id has a height, and ends a node at each level up to that height. So the tree depends only on the entries
in the range, and its inner nodes are the same in every range that contains them, which lets a store keep
them. Unlike a sum of ids, a hash cannot be steered into a collision by a writer.
"""

from collections.abc import Iterable

from blake3 import blake3
from msgspec import Struct

# Nodes have this many levels below the root.
LEVELS = 3
# Each level takes this many leading zero bits of an id, so a node has 32 children on average.
_BITS = 5


class Summary(Struct, frozen=True):
    """The number and the fingerprint of the first entries of a range, or of all of them."""

    count: int
    fingerprint: bytes
    last: bytes = b""  # This is the position of the last of those entries.
    following: bytes | None = None  # This is the position of the next entry, if the range has one.


class Node(Struct, frozen=True, gc=False):
    """A node over all the entries with positions in (lower, upper]. One entry is a node of level 0."""

    level: int
    lower: bytes
    upper: bytes
    height: int  # This is the height of the last entry.
    count: int
    # These are the lowest and the highest timestamp, as big-endian bytes.
    earliest: bytes
    latest: bytes
    hash: bytes


def leaf(position: bytes, entry_id: bytes, timestamp: bytes) -> Node:
    height = min(LEVELS, (16 - int.from_bytes(entry_id[:2]).bit_length()) // _BITS)
    return Node(0, b"", position, height, 1, timestamp, timestamp, entry_id)


class _OpenNode:
    """Owns the running totals of a node whose children are still being added."""

    def __init__(self, lower: bytes | None) -> None:
        self.lower = lower  # This is None unless the node has every entry of the store from there on.
        self.hasher = blake3()
        self.count = 0
        self.earliest, self.latest = b"\xff" * 8, b""

    def add(self, child: Node) -> None:
        self.hasher.update(child.hash)
        self.count += child.count
        self.earliest, self.latest = min(self.earliest, child.earliest), max(self.latest, child.latest)


class TreeBuilder:
    """Builds one fingerprint from entries and nodes, which are added in order. It is for one thread."""

    def __init__(self) -> None:
        # Item n takes the nodes of level n. The last is the root.
        self._open = [_OpenNode(None) for _ in range(LEVELS + 1)]
        self.count = 0
        self.last = b""
        self.whole_nodes: list[Node] = []  # These have been completed, and hold in any range.

    @property
    def highest_addable(self) -> int:
        """Returns the highest level of which a node can be added now."""
        return next((level for level in range(LEVELS) if self._open[level].count), LEVELS)

    def add(self, node: Node) -> None:
        self.count += node.count
        self.last = node.upper
        self._open[node.level].add(node)
        for level in range(node.height):
            if self._open[level].count:
                self._close(level, node.height)
            self._open[level] = _OpenNode(node.upper)

    def note_gap(self) -> None:
        """Notes that the open nodes may lack an entry of the store, and so must not be kept."""
        for node in self._open:
            node.lower = None

    def finish(self) -> bytes:
        """Returns the fingerprint."""
        self.note_gap()
        for level in range(LEVELS):
            if self._open[level].count:
                self._close(level, 0)
        return self._open[LEVELS].hasher.digest()

    def _close(self, level: int, height: int) -> None:
        done = self._open[level]
        totals = done.count, done.earliest, done.latest, done.hasher.digest()
        node = Node(level + 1, done.lower or b"", self.last, height, *totals)
        self._open[level + 1].add(node)
        if done.lower is not None:
            self.whole_nodes.append(node)


def flat_summary(entries: Iterable[tuple[bytes, bytes]], limit: int | None = None) -> Summary:
    """Summarises pairs of a position and an id as protocol version 1 does, with one hash of all the ids."""
    count, hasher, last = 0, blake3(), b""
    for position, entry_id in entries:
        if count == limit:
            return Summary(count, hasher.digest(), last, position)
        hasher.update(entry_id)
        count, last = count + 1, position
    return Summary(count, hasher.digest(), last)
