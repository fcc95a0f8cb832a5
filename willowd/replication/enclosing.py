"""Sends small files with their entries to a peer that has nothing yet, which saves it asking for each."""

import math
from collections import deque
from collections.abc import Iterable, Iterator

from capabilities.keys import DIGEST_SIZE, digest
from protocol import limits
from protocol.compression import Compressor, Decompressor
from protocol.errors import PeerError
from protocol.messages import Enclose, Enclosed, Entries, pack_entries
from store.model.content import MAX_CHUNK
from store.model.stored_entry import StoredEntry
from store.peer.entry_intake import Download, EntryIntake
from store.peer.view import View

# Enclosed files that wait in memory to be committed may add up to this.
_MAX_UNCOMMITTED = 8 * 1024 * 1024
# An entry's encoding and signatures take less than this, besides twice its path.
_ENTRY_BYTES = 512


class Encloser:
    """Packs the entries for one peer, and owns the allowance that it has given. Use it only in turns."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._compressor = Compressor()
        self._request = Enclose((), 0)
        self._used = 0
        # The entries with these numbers went out as news before the first request, and so are being fetched.
        self._sent_before: range | None = None
        self._first_news = view.news_seen + 1
        self._has_ended = False

    @property
    def must_wait(self) -> bool:
        """Returns True if no entries may be sent until the peer raises its allowance."""
        return bool(self._request.namespaces) and self._used >= self._request.allowance

    def take_request(self, request: Enclose) -> None:
        if self._sent_before is None:
            self._sent_before = range(self._first_news, self._view.news_seen + 1)
        if not self._has_ended:
            self._request = request

    def end(self) -> None:
        """Encloses nothing more, since the peer may have a later entry's content under another name."""
        if self._request.namespaces:
            self._request, self._has_ended = Enclose((), 0), True

    def pack(self, entries: Iterator[StoredEntry]) -> Iterator[Entries]:
        """Yields messages for the entries. It takes none beyond those of the message that it yields."""
        while True:
            if not self._request.namespaces:
                message = next(pack_entries(entry.signed for entry in entries), None)
            else:
                message = self._enclosing(self._next_batch(entries))
            if message is None:
                return
            yield message

    def _next_batch(self, entries: Iterable[StoredEntry]) -> list[StoredEntry]:
        room = min(limits.ENCLOSED_BATCH_BYTES, self._request.allowance - self._used)
        entry_room, capabilities, batch = limits.ENTRY_BATCH_BYTES, set(), []
        for entry in entries:
            batch.append(entry)
            entry_room -= _ENTRY_BYTES + len(entry.payload) + 2 * sum(map(len, entry.entry_path))
            if entry.encoded_capability not in capabilities:
                capabilities.add(entry.encoded_capability)
                entry_room -= len(entry.encoded_capability)
            if self._is_small(entry):
                room -= _cost(entry.sent_content.size)
            if room <= 0 or entry_room <= 0:
                break
        return batch

    def _enclosing(self, batch: list[StoredEntry]) -> Enclosed | None:
        if not batch:
            return None
        [packed] = pack_entries((entry.signed for entry in batch), math.inf)
        small = list(filter(self._is_small, batch))
        requests = [(entry.id, entry.sent_content.refs[:DIGEST_SIZE]) for entry in small]
        chunks = {}
        for entry, data in zip(small, self._view.chunks(requests), strict=True):
            if data:
                chunks[entry.id] = self._compressor.compress(data) or data
                self._used += _cost(len(data))
        return Enclosed(packed.capabilities, packed.items, tuple(chunks.get(e.id, b"") for e in batch))

    def _is_small(self, entry: StoredEntry) -> bool:
        is_asked_for = entry.namespace in self._request.namespaces and entry.seq not in (
            self._sent_before or ()
        )
        return is_asked_for and entry.live and entry.copy is not None and entry.sent_content.is_one_chunk


class EnclosureReceiver:
    """Asks one peer to enclose content, and owns the account of what has come. Use it only in turns."""

    def __init__(self, intake: EntryIntake) -> None:
        self._intake = intake
        self._decompressor = Decompressor()
        self._namespaces: tuple[bytes, ...] | None = None
        self._sent = Enclose((), 0)
        self._allowance = 0  # This is the highest that was ever given.
        self._received = 0
        self._uncommitted: deque[tuple[Download, int]] = deque()
        self.uncommitted_bytes = 0
        self.room = _MAX_UNCOMMITTED

    @property
    def idle(self) -> bool:
        return not self._uncommitted

    @property
    def awaits_commit(self) -> bool:
        """Returns True if nothing more is allowed until the files that have come are stored."""
        return bool(self._uncommitted) and self._received >= self._allowance

    def review(self) -> None:
        """Forgets the files that the engine has dealt with, and withdraws the request if one was dropped."""
        while self._uncommitted and not self._intake.is_claimed(self._uncommitted[0][0].entry):
            download, size = self._uncommitted.popleft()
            self.uncommitted_bytes -= size
            if not download.is_committed:
                self._namespaces = ()

    def end(self) -> None:
        """Takes no further content, since the peer has reported that it has sent all that it had."""
        self._namespaces, self._sent, self._allowance = (), Enclose((), 0), 0

    def choose_spaces(self) -> tuple[bytes, ...]:
        """Returns the spaces to ask for. The first call chooses them, so make it before storing entries."""
        if self._namespaces is None:
            self._namespaces = tuple(self._intake.spaces_to_fill())[: limits.MAX_PROOFS]
        return self._namespaces

    def next_request(self, window: int) -> Enclose | None:
        """Returns a request that lets `window` bytes be on their way, unless the last one will do."""
        namespaces = self.choose_spaces()
        free = min(window, min(self.room, _MAX_UNCOMMITTED) - self.uncommitted_bytes)
        is_short = namespaces and free > 0 and self._sent.allowance - self._received < free * 3 // 4
        if not is_short and namespaces == self._sent.namespaces:
            return None
        self._sent = Enclose(namespaces, self._received + max(0, free))
        self._allowance = max(self._allowance, self._sent.allowance)
        return self._sent

    def take(self, message: Enclosed) -> None:
        """Stores the entries, and hands the content of those that are new to their downloads."""
        if len(message.chunks) != len(message.items):
            raise PeerError("a batch has not one chunk for each entry")
        if any(message.chunks) and self._received >= self._allowance:
            raise PeerError("a chunk came unasked")
        chunks = {
            digest(item.entry): chunk for item, chunk in zip(message.items, message.chunks, strict=True)
        }
        unused = sum(map(bool, message.chunks))
        for batch in pack_entries(message.unpack()):
            for entry in self._intake.accept(batch.unpack()):
                if chunk := chunks.get(entry.id):
                    unused -= self._take_chunk(entry, chunk)
        if unused:  # Another peer has sent these first, or they were not taken. The rest are fetched.
            self._namespaces = ()
            self._received += unused * _cost(0)

    def _take_chunk(self, entry: StoredEntry, chunk: bytes) -> bool:
        """Checks a chunk, and returns True if it has been put to use."""
        content = entry.sent_content
        if entry.namespace not in (self._namespaces or ()):
            return False
        data = self._decompressor.decompress(chunk) if len(chunk) < content.size else chunk
        if not content.is_one_chunk or digest(data) != content.refs[:DIGEST_SIZE]:
            raise PeerError("a chunk does not match its hash")
        if self._received >= self._allowance + _cost(MAX_CHUNK):
            raise PeerError("a chunk came unasked")
        if (download := self._intake.take_whole(entry, data)) is None:
            return False
        self._received += _cost(len(data))
        self._uncommitted.append((download, _cost(len(data))))
        self.uncommitted_bytes += _cost(len(data))
        return True


def _cost(size: int) -> int:
    """Returns what a file of this size takes of the allowance."""
    return size + limits.ENCLOSED_FILE_BYTES
