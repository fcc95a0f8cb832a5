"""Range reconciliation. Each side pulls: it asks, and the other sends what the asker lacks."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Protocol

from blake3 import blake3
from msgspec import Struct

from capabilities.areas import Area, decode_area, encode_area
from capabilities.tokens import SignedEntry
from protocol import limits
from protocol.errors import PeerError
from protocol.messages import Answer, Compare, Entries, Listing, Part, Query, Span, pack_entries

# Every position lies between these.
_FIRST, _LAST = b"", b"\xff"


class EntrySet(Protocol):
    """Both methods give the area's entries in [lower, upper), in order of position."""

    def ids(self, namespace: bytes, area: Area, lower: bytes, upper: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Each entry's position and id."""

    def entries(
        self, namespace: bytes, area: Area, lower: bytes, upper: bytes, without: frozenset[bytes]
    ) -> Iterator[SignedEntry]: ...


class _Doubt(Struct, frozen=True):
    """A span in which the peer may hold something new."""

    span: Span
    peer_fingerprint: bytes | None = None
    depth: int = 0


class Puller:
    def __init__(self, held: EntrySet) -> None:
        self._held = held
        self._doubts: list[_Doubt] = []  # a stack, so that it stays short
        self._doubt_bytes = 0
        self._asked: deque[tuple[_Doubt, bool]] = deque()  # and whether it may be split

    @property
    def finished(self) -> bool:
        return not self._doubts and not self._asked

    @property
    def held_bytes(self) -> int:
        return self._doubt_bytes + limits.OBJECT_BYTES * len(self._doubts)

    def start(self, namespace: bytes, area: Area) -> None:
        self._doubts.append(_Doubt(Span(namespace, encode_area(area), _FIRST, _LAST)))

    def queries(self) -> Iterator[Query]:
        while self._doubts and len(self._asked) < limits.MAX_QUERIES:
            doubt = self._doubts.pop()
            self._doubt_bytes -= len(doubt.span.upper) * (doubt.depth > 0)
            count, fingerprint = _summarise(_ids(self._held, doubt.span))
            if fingerprint == doubt.peer_fingerprint:
                continue
            self._asked.append((doubt, count > limits.MAX_LISTING))
            if count > limits.MAX_LISTING:
                yield Compare(doubt.span, fingerprint)
            else:
                listed = islice(_ids(self._held, doubt.span), limits.MAX_LISTING)
                yield Listing(doubt.span, tuple(entry_id for _, entry_id in listed))

    def take_answer(self, answer: Answer) -> None:
        if not self._asked:
            raise PeerError("an answer came with no query")
        doubt, may_split = self._asked.popleft()
        self._doubt_bytes += sum(len(part.upper) for part in answer.parts)
        may_split &= doubt.depth < limits.MAX_SPLIT_DEPTH and self._doubt_bytes <= limits.MAX_DOUBT_BYTES
        if answer.parts and not may_split:
            raise PeerError("reconciliation does not end")
        span, lower = doubt.span, doubt.span.lower
        doubts = []
        for part in answer.parts:
            if not lower < part.upper <= span.upper:
                raise PeerError("the parts of a range are out of order")
            doubts.append(
                _Doubt(Span(span.namespace, span.area, lower, part.upper), part.fingerprint, doubt.depth + 1)
            )
            lower = part.upper
        self._doubts += reversed(doubts)


class Responder:
    """Answers in order, and only as fast as the answers are taken."""

    def __init__(self, held: EntrySet) -> None:
        self._held = held
        self._replies: deque[tuple[Span, Iterator[Entries | Answer]]] = deque()
        self._read = 0
        self._largest = limits.MAX_QUERIES * limits.MAX_LISTING  # of the spans asked about, or this

    @property
    def finished(self) -> bool:
        return not self._replies

    @property
    def held_bytes(self) -> int:
        return sum(len(span.area) + len(span.lower) + len(span.upper) for span, _ in self._replies)

    def take_query(self, query: Query) -> None:
        if len(self._replies) >= limits.MAX_QUERIES:
            raise PeerError("too many queries")
        self._replies.append((query.span, self._reply(query, decode_area(query.span.area))))

    def next_reply(self) -> Entries | Answer | None:
        if not self._replies:
            return None
        reply = next(self._replies[0][1])
        if isinstance(reply, Answer):
            self._replies.popleft()
        return reply

    def close(self) -> None:
        self._replies.clear()

    def _reply(self, query: Query, area: Area) -> Iterator[Entries | Answer]:
        span = query.span
        if isinstance(query, Compare):
            count, fingerprint = _summarise(_ids(self._held, span))
            self._charge(count)
            if fingerprint == query.fingerprint:
                yield Answer(())
                return
            if count > limits.MAX_PARTS:
                yield Answer(tuple(_split(_ids(self._held, span), count, span.upper)))
                return
        known = frozenset(query.ids if isinstance(query, Listing) else ())
        count = 0
        for batch in pack_entries(self._held.entries(span.namespace, area, span.lower, span.upper, known)):
            count += len(batch.items)
            yield batch
        self._charge(count)
        yield Answer(())

    def _charge(self, count: int) -> None:
        self._read, self._largest = self._read + max(count, limits.MAX_PARTS), max(self._largest, count)
        if self._read > limits.MAX_READINGS * self._largest:
            raise PeerError("reconciliation does not end")


def _ids(held: EntrySet, span: Span) -> Iterator[tuple[bytes, bytes]]:
    return held.ids(span.namespace, decode_area(span.area), span.lower, span.upper)


def _summarise(entries: Iterable[tuple[bytes, bytes]]) -> tuple[int, bytes]:
    """A hash of the ids in order. Unlike a sum, no writer can steer it into a collision."""
    count, hasher = 0, blake3()
    for _, entry_id in entries:
        hasher.update(entry_id)
        count += 1
    return count, hasher.digest()


def _split(entries: Iterable[tuple[bytes, bytes]], count: int, upper: bytes) -> Iterator[Part]:
    size = -(-count // limits.MAX_PARTS)
    hasher, previous = blake3(), b""
    for index, (position, entry_id) in enumerate(entries):
        # Entries that arrived since the count was taken go into the last part.
        if 0 < index < count and index % size == 0:
            yield Part(_shortest_bound(previous, position), hasher.digest())
            hasher = blake3()
        hasher.update(entry_id)
        previous = position
    yield Part(upper, hasher.digest())


def _shortest_bound(before: bytes, after: bytes) -> bytes:
    """The shortest prefix of `after` that sorts above `before`."""
    length = 1
    while after[:length] <= before:
        length += 1
    return after[:length]
