"""Range reconciliation. Each side pulls: it asks, and the other sends what the asker lacks."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Generic, Protocol, TypeVar

from msgspec import Struct

from capabilities.areas import Area, decode_area, encode_area
from capabilities.fingerprints import Summary
from protocol import limits
from protocol.errors import PeerError
from protocol.messages import Answer, Compare, Entries, Listing, Part, Query, Span

# Every position lies between these two bounds.
_FIRST, _LAST = b"", b"\xff"


E_co = TypeVar("E_co", covariant=True)


class EntrySet(Protocol[E_co]):
    """The entries to reconcile. Each method covers an area's entries in [lower, upper), by position."""

    def ids(self, namespace: bytes, area: Area, lower: bytes, upper: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Yields each entry's position and id."""

    def summarise(
        self, namespace: bytes, area: Area, lower: bytes, upper: bytes, limit: int | None = None
    ) -> Summary:
        """Returns the number and the fingerprint of the entries, or of the first `limit` of them."""

    def entries(
        self, namespace: bytes, area: Area, lower: bytes, upper: bytes, without: frozenset[bytes]
    ) -> Iterator[E_co]:
        """Yields the entries whose ids are not in `without`."""


class _PendingSpan(Struct, frozen=True):
    """A span in which the peer may have entries that this side lacks."""

    span: Span
    peer_fingerprint: bytes | None = None
    depth: int = 0


class Puller:
    """The asking side of reconciliation. It owns the open spans, and serves one thread at a time."""

    def __init__(self, entries: EntrySet[object]) -> None:
        self._entries = entries
        self._pending: list[_PendingSpan] = []  # This is a stack, because going depth first keeps it short.
        self._bound_bytes = 0
        # Each queried span is stored with whether the peer may split it.
        self._asked: deque[tuple[_PendingSpan, bool]] = deque()

    @property
    def finished(self) -> bool:
        return not self._pending and not self._asked

    @property
    def buffered_bytes(self) -> int:
        """Returns an estimate of the memory that the pending spans take."""
        return self._bound_bytes + limits.OBJECT_BYTES * len(self._pending)

    def start(self, namespace: bytes, area: Area) -> None:
        self._pending.append(_PendingSpan(Span(namespace, encode_area(area), _FIRST, _LAST)))

    def queries(self) -> Iterator[Query]:
        """Yields queries for the pending spans, until `MAX_QUERIES` are unanswered."""
        while self._pending and len(self._asked) < limits.MAX_QUERIES:
            pending = self._pending.pop()
            if pending.depth > 0:  # Only the bounds that the peer sent are counted.
                self._bound_bytes -= len(pending.span.upper)
            summary = _summarise(self._entries, pending.span)
            if summary.fingerprint == pending.peer_fingerprint:
                continue
            may_split = summary.count > limits.MAX_LISTING
            self._asked.append((pending, may_split))
            if may_split:
                yield Compare(pending.span, summary.fingerprint)
            else:
                listed = islice(_ids(self._entries, pending.span), limits.MAX_LISTING)
                yield Listing(pending.span, tuple(entry_id for _, entry_id in listed))

    def take_answer(self, answer: Answer) -> None:
        """Closes the oldest unanswered query, and queues the parts that the peer split its span into."""
        if not self._asked:
            raise PeerError("an answer came with no query")
        pending, may_split = self._asked.popleft()
        self._bound_bytes += sum(len(part.upper) for part in answer.parts)
        within_limits = (
            pending.depth < limits.MAX_SPLIT_DEPTH and self._bound_bytes <= limits.MAX_PENDING_SPAN_BYTES
        )
        if answer.parts and not (may_split and within_limits):
            raise PeerError("reconciliation does not end")
        span, lower = pending.span, pending.span.lower
        parts = []
        for part in answer.parts:
            if not lower < part.upper <= span.upper:
                raise PeerError("the parts of a range are out of order")
            part_span = Span(span.namespace, span.area, lower, part.upper)
            parts.append(_PendingSpan(part_span, part.fingerprint, pending.depth + 1))
            lower = part.upper
        self._pending += reversed(parts)


class Responder(Generic[E_co]):
    """The answering side of reconciliation. It owns the peer's queries, and serves one thread at a time.

    Replies are made in order, and only when `next_reply` asks for them.
    """

    def __init__(self, entries: EntrySet[E_co], pack: Callable[[Iterator[E_co]], Iterator[Entries]]) -> None:
        """`pack` turns entries into messages."""
        self._entries = entries
        self._pack = pack
        self._replies: deque[tuple[Span, Iterator[Entries | Answer]]] = deque()
        self._entries_read = 0
        # This is the most entries read for one query. It starts high enough for small spaces.
        self._largest = limits.MAX_QUERIES * limits.MAX_LISTING

    @property
    def finished(self) -> bool:
        return not self._replies

    @property
    def buffered_bytes(self) -> int:
        return sum(len(span.area) + len(span.lower) + len(span.upper) for span, _ in self._replies)

    def take_query(self, query: Query) -> None:
        if len(self._replies) >= limits.MAX_QUERIES:
            raise PeerError("too many queries")
        span, area = query.span, decode_area(query.span.area)
        known = frozenset(query.ids if isinstance(query, Listing) else ())
        lacking = self._entries.entries(span.namespace, area, span.lower, span.upper, known)
        self._replies.append((span, self._reply(query, area, lacking)))

    def next_reply(self) -> Entries | Answer | None:
        if not self._replies:
            return None
        reply = next(self._replies[0][1])
        if isinstance(reply, Answer):
            self._replies.popleft()
        return reply

    def close(self) -> None:
        self._replies.clear()

    def _reply(self, query: Query, area: Area, lacking: Iterator[E_co]) -> Iterator[Entries | Answer]:
        span = query.span
        if isinstance(query, Compare):
            summary = _summarise(self._entries, span)
            self._charge(summary.count)
            if summary.fingerprint == query.fingerprint:
                yield Answer(())
                return
            if summary.count > limits.MAX_PARTS:
                yield Answer(tuple(_split(self._entries, span, area, summary.count)))
                return
        count = 0
        for batch in self._pack(lacking):
            count += len(batch.items)
            yield batch
        self._charge(count)
        yield Answer(())

    def _charge(self, count: int) -> None:
        """Counts the entries read for a query. Raises `PeerError` if the peer causes too many reads."""
        self._entries_read += max(count, limits.MAX_PARTS)
        self._largest = max(self._largest, count)
        if self._entries_read > limits.MAX_READINGS * self._largest:
            raise PeerError("reconciliation does not end")


def _ids(entries: EntrySet[object], span: Span) -> Iterator[tuple[bytes, bytes]]:
    return entries.ids(span.namespace, decode_area(span.area), span.lower, span.upper)


def _summarise(entries: EntrySet[object], span: Span) -> Summary:
    return entries.summarise(span.namespace, decode_area(span.area), span.lower, span.upper)


def _split(entries: EntrySet[object], span: Span, area: Area, count: int) -> Iterator[Part]:
    """Yields at most `MAX_PARTS` parts, each but the last with the same number of entries."""
    size = -(-count // limits.MAX_PARTS)  # This division rounds up.
    lower = span.lower
    for end in range(size, count + size, size):
        # Entries that arrived since the count was taken go into the last part.
        part = entries.summarise(span.namespace, area, lower, span.upper, size if end < count else None)
        if part.following is None:
            yield Part(span.upper, part.fingerprint)
            return
        lower = _shortest_bound(part.last, part.following)
        yield Part(lower, part.fingerprint)


def _shortest_bound(before: bytes, after: bytes) -> bytes:
    """Returns the shortest prefix of `after` that sorts above `before`."""
    length = 1
    while after[:length] <= before:
        length += 1
    return after[:length]
