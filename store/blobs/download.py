"""One file being put together, from chunks on this device and from any number of peers."""

import threading
from collections.abc import Callable, Iterator
from enum import Enum, auto

from msgspec.structs import replace

from capabilities.errors import Malformed
from capabilities.keys import DIGEST_SIZE, digest
from capabilities.sealing import CHUNK_OVERHEAD
from store.blobs.partial_file import PartialFile
from store.blobs.partials import PARTIAL as PARTIAL
from store.blobs.room import Room
from store.fs.disks import in_blocks
from store.model.content import MAX_CHUNK, REF, Manifest, Sealed
from store.model.sealed import Blocks, make_manifest
from store.model.stored_entry import StoredEntry

# A chunk is written to at most this many places on its arrival. Any more are filled in later steps.
_MAX_REPEATS = 64

LocalChunks = Callable[[StoredEntry, bytes], bytes | None]


class Step(Enum):
    """The outcome of a step of a download that asks for no chunk."""

    FILLED = auto()  # A chunk was found on this device, or was checked.
    WAITING = auto()  # Every chunk that can be asked for now has been asked for.
    WHOLE = auto()  # The file is complete.
    BROKEN = auto()  # The download has been closed, or an earlier step raised an error.


class Download:
    """Owns the state of one file's download. Any thread may call it, and its own lock guards that state.

    A file of one chunk stays in memory, and any other grows in a spool.
    """

    def __init__(self, entry: StoredEntry, spool: bytes, room: Room, estimates: dict[bytes, int]) -> None:
        """Prepares a download. `estimates` is shared between downloads, as `PartialFile` describes."""
        self.entry = entry
        self.spool = spool
        self.data: bytes | None = None
        self.is_committed = False
        self.is_enclosed = False  # The content came with its entry, before anyone could want it.
        self.bytes_done = 0
        self._content = content = entry.sent_content
        self._key = entry.key
        self._overhead = CHUNK_OVERHEAD if self._key else 0
        self._clear: Manifest | None = None  # This is a sealed file's clear manifest, once the file is whole.
        self.is_small = content.is_one_chunk
        self._lock = threading.Lock()
        self._local: LocalChunks
        self._lists: dict[bytes, bytes] = {}
        self._leaves: bytes | None = None
        # This holds the offsets and lengths at which each awaited chunk belongs.
        self._awaited: dict[bytes, list[tuple[int, int]]] = {}
        self._to_ask_again: list[bytes] = []  # These chunks are to be asked for again.
        self._written: dict[bytes, int] = {}  # This holds an offset at which each chunk is in the file.
        self._room = room
        if not self.is_small:
            self._partial = PartialFile(entry, spool, room, estimates)
        self._steps = self._run()

    @property
    def file(self) -> bytes:
        return self._partial.path

    @property
    def manifest(self) -> Manifest:
        """Returns the manifest of a complete download."""
        assert self._leaves is not None
        sent = Manifest(self._content, self._leaves, self._lists)
        return replace(self._clear, sealed=Sealed(self._key, sent)) if self._clear and self._key else sent

    def step(self, local: LocalChunks) -> Step | tuple[bytes, int]:
        """Does one chunk's worth of work. Returns a `Step`, or the hash and length of a chunk to ask for."""
        with self._lock:
            while self._to_ask_again:
                if (chunk_hash := self._to_ask_again.pop()) in self._awaited:
                    return chunk_hash, self._awaited[chunk_hash][0][1]
            self._local = local
            return next(self._steps, Step.BROKEN)

    def deliver(self, chunk_hash: bytes, data: bytes) -> None:
        """Takes a chunk that has been checked against its hash."""
        with self._lock:
            if chunk_hash in self._awaited:
                self._store(chunk_hash, data)

    def take_whole(self, data: bytes) -> None:
        """Completes a small download that has not begun, with its chunk. Raises `Malformed`."""
        refs = self._leaves = self._content.refs
        self._awaited[refs[:DIGEST_SIZE]] = [(0, self._content.size)]
        self._store(refs[:DIGEST_SIZE], data)
        self.is_enclosed = True

    def give_back(self, chunk_hash: bytes) -> None:
        """Notes that a requested chunk will not come, so that another peer can be asked for it."""
        with self._lock:
            if chunk_hash in self._awaited:
                self._to_ask_again.append(chunk_hash)

    def ask_again(self) -> None:
        """Lets another peer be asked for all that is awaited. The first answer counts."""
        with self._lock:
            self._to_ask_again = list(self._awaited)

    def close(self) -> None:
        with self._lock:
            self.data = None
            self._steps = iter(())
            self._awaited = {}
            if not self.is_small:
                self._partial.release()

    def _store(self, chunk_hash: bytes, data: bytes) -> None:
        """Puts an awaited chunk wherever it belongs. Until `_leaves` is known, it is a piece of a list."""
        size = len(data)
        is_list_piece = self._leaves is None
        if self._key and not is_list_piece:
            data = self._key.open_chunk(data)
        for offset, length in self._awaited[chunk_hash]:
            if size != length:
                raise Malformed("a chunk is not of the length that its list gives")
            if is_list_piece:
                self._lists[chunk_hash] = data
                continue
            if self.is_small:
                if self._key:
                    self._check_clear(make_manifest(data, self.entry.namespace))
                self.data = data
            else:
                self._partial.write(offset, data)
                self._written[chunk_hash] = offset
            self.bytes_done += len(data)
        del self._awaited[chunk_hash]

    def _run(self) -> Iterator[Step | tuple[bytes, int]]:
        """Yields the steps of the whole download: the chunk lists from the root down, and then the chunks."""
        size, refs = self._content.size, self._content.refs
        if not self.is_small:
            self._partial.open(size)
        elif self._room.has_waiters:  # Otherwise it is cheaper to look at the disk once for a whole batch.
            self._room.check(self.spool, in_blocks(size), (self.entry.namespace, self.entry.path))
        for depth in reversed(range(self._content.depth)):
            self._partial.check_list(size, sum(length for _, length in REF.iter_unpack(refs)))
            yield from self._gather(refs)
            refs = b"".join(self._lists[piece_hash] for piece_hash, _ in REF.iter_unpack(refs))
            self._content.check_level(refs, depth)
        self._leaves = refs
        if self.is_small:
            yield from self._gather(refs)
        else:
            yield from self._fill_file(refs)
        while True:
            yield Step.WHOLE

    def _fill_file(self, leaves: bytes) -> Iterator[Step | tuple[bytes, int]]:
        size = in_longest = in_zeros = 0
        zeros = None
        for chunk_hash, length in REF.iter_unpack(leaves):
            size += length - self._overhead
            if length == MAX_CHUNK:
                zeros = zeros or self._hash(bytes(MAX_CHUNK - self._overhead))
                in_longest += length - self._overhead
                if chunk_hash == zeros:
                    in_zeros += length - self._overhead
        self._partial.reserve(size, size - in_zeros, in_longest)
        yield from self._gather(leaves, zeros)
        self._partial.complete(size)
        if self._key:
            blocks = Blocks()
            for offset in range(0, size, MAX_CHUNK):
                blocks.add(self._partial.read(offset, min(MAX_CHUNK, size - offset)))
                yield Step.FILLED
            self._check_clear(blocks.manifest())

    def _gather(self, refs: bytes, zeros: bytes | None = None) -> Iterator[Step | tuple[bytes, int]]:
        """Yields the steps that obtain every chunk of a list, from this device where possible.

        `zeros` is the hash of a longest chunk of zeros, which is never fetched.
        """
        end = 0
        resumable = 0 if self._leaves is None or self.is_small else self._partial.resumable
        for chunk_hash, length in REF.iter_unpack(refs):
            if length <= self._overhead:
                raise Malformed("a sealed chunk is too short")
            offset, end = end, end + length - self._overhead
            while len(self._awaited.get(chunk_hash, ())) >= _MAX_REPEATS:
                yield Step.WAITING
            if (chunk_hash, length) == (zeros, MAX_CHUNK):
                if offset < resumable:  # An earlier version may have left something there.
                    self._partial.write(offset, bytes(end - offset))
                self.bytes_done += end - offset
                yield Step.FILLED
            elif offset < resumable and self._read(offset, length, chunk_hash):
                self._written[chunk_hash] = offset
                self.bytes_done += length - self._overhead
                yield Step.FILLED
            elif chunk_hash in self._awaited:
                self._awaited[chunk_hash].append((offset, length))
            else:
                self._awaited[chunk_hash] = [(offset, length)]
                data = None
                if chunk_hash in self._written:
                    data = self._read(self._written[chunk_hash], length, chunk_hash)
                if not data:
                    data = self._local(self.entry, chunk_hash)
                if data:
                    self._store(chunk_hash, data)
                    yield Step.FILLED
                else:
                    yield chunk_hash, length
        while self._awaited:
            yield Step.WAITING

    def _check_clear(self, found: Manifest) -> None:
        if found.content != self.entry.record.content:
            raise Malformed("the sealed content is not what its record says")
        self._clear = found

    def _read(self, offset: int, length: int, chunk_hash: bytes) -> bytes | None:
        """Returns a chunk from the partial file as a peer would send it, or None if its hash differs."""
        data = self._partial.read(offset, length - self._overhead)
        data = self._key.seal_chunk(data) if self._key else data
        return data if digest(data) == chunk_hash else None

    def _hash(self, data: bytes) -> bytes:
        return digest(self._key.seal_chunk(data) if self._key else data)
