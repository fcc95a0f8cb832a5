"""Pipelined chunk transfer. Each request gets one reply, and replies keep the order of requests."""

from collections import deque
from itertools import islice
from typing import Generic, TypeVar

from capabilities.keys import digest
from protocol import limits
from protocol.errors import PeerError
from protocol.messages import Chunk, Fetch, Missing, Request

T = TypeVar("T")


class Window(Generic[T]):
    """Owns the chunk requests that this side awaits, each with its purpose, for one thread at a time."""

    def __init__(self) -> None:
        self._awaited: deque[tuple[bytes, int, T]] = deque()
        self._unsent: list[Request] = []
        self._bytes = 0
        self.size = limits.WINDOW_BYTES  # No more is asked for while this many bytes are awaited.

    @property
    def has_room(self) -> bool:
        return len(self._awaited) < limits.MAX_REQUESTS and self._bytes < self.size

    @property
    def empty(self) -> bool:
        return not self._awaited

    def ask(self, entry_id: bytes, chunk_hash: bytes, length: int, purpose: T) -> None:
        self._unsent.append(Request(entry_id, chunk_hash))
        self._awaited.append((chunk_hash, length, purpose))
        self._bytes += length

    def next_fetch(self) -> Fetch | None:
        """Returns the requests that have not been sent yet, or None if there are none."""
        requests, self._unsent = tuple(self._unsent), []
        return Fetch(requests) if requests else None

    def take_reply(self, reply: Chunk | Missing) -> tuple[T, bytes]:
        """Checks a reply against the oldest request, and returns that request's purpose and chunk hash."""
        if not self._awaited:
            raise PeerError("a chunk came unasked")
        chunk_hash, length, purpose = self._awaited.popleft()
        self._bytes -= length
        if isinstance(reply, Chunk) and digest(reply.data) != chunk_hash:
            raise PeerError("a chunk does not match its hash")
        return purpose, chunk_hash


class Backlog:
    """Owns the peer's unanswered chunk requests, for use by one thread at a time."""

    def __init__(self) -> None:
        self._requests: deque[Request] = deque()

    @property
    def empty(self) -> bool:
        return not self._requests

    def take_fetch(self, fetch: Fetch) -> None:
        if len(self._requests) + len(fetch.requests) > limits.MAX_REQUESTS:
            raise PeerError("too many requests")
        self._requests += fetch.requests

    def upcoming(self, count: int) -> list[tuple[bytes, bytes]]:
        """Returns the entry id and chunk hash of each of the oldest `count` requests."""
        return [(request.entry, request.chunk) for request in islice(self._requests, count)]

    def answer_one(self) -> None:
        """Removes the oldest request, which the caller is answering."""
        self._requests.popleft()
