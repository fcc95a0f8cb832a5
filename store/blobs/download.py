"""One file being put together, from chunks on this device and from any number of peers."""

import threading
from collections.abc import Callable, Iterator
from enum import Enum, auto

from msgspec.structs import replace

from capabilities.errors import Malformed
from capabilities.keys import digest
from capabilities.sealing import CHUNK_OVERHEAD
from store.blobs.partial_file import PartialFile
from store.blobs.partials import PARTIAL as PARTIAL
from store.blobs.room import Room
from store.fs.disks import in_blocks
from store.model.content import MAX_CHUNK, REF, Manifest, Sealed
from store.model.sealed import Blocks, survey
from store.model.stored_entry import StoredEntry

# The places that one chunk is written to on its arrival. Any more are filled in later steps.
_MAX_REPEATS = 64

LocalChunks = Callable[[StoredEntry, bytes], bytes | None]


class Step(Enum):
    FILLED = auto()  # a chunk was found on this device, or checked
    WAITING = auto()  # all that can be asked for now has been
    WHOLE = auto()
    BROKEN = auto()  # another connection has met an error


class Download:
    """Any thread may work on it. A file of one chunk waits in memory; others grow in a spool."""

    def __init__(self, entry: StoredEntry, spool: bytes, room: Room, estimates: dict[bytes, int]) -> None:
        """`estimates` is as for `PartialFile`."""
        self.entry = entry
        self.spool = spool
        self.data: bytes | None = None
        self.is_committed = False
        self.bytes_done = 0
        self._content = content = entry.sent_content
        self._key = entry.key
        self._overhead = CHUNK_OVERHEAD if self._key else 0
        self._clear: Manifest | None = None  # of a sealed file, once it is whole
        self.is_small = content.depth == 0 and len(content.refs) == REF.size
        self._lock = threading.Lock()
        self._local: LocalChunks
        self._lists: dict[bytes, bytes] = {}
        self._leaves: bytes | None = None
        self._awaited: dict[bytes, list[tuple[int, int]]] = {}  # each chunk's offsets and lengths
        self._returned: list[bytes] = []
        self._written: dict[bytes, int] = {}
        self._room = room
        self._partial = PartialFile(entry, spool, room, estimates)
        self._steps = self._run()

    @property
    def file(self) -> bytes:
        return self._partial.path

    @property
    def manifest(self) -> Manifest:
        assert self._leaves is not None
        sent = Manifest(self._content, self._leaves, self._lists)
        return replace(self._clear, sealed=Sealed(self._key, sent)) if self._clear and self._key else sent

    def step(self, local: LocalChunks) -> Step | tuple[bytes, int]:
        """Does a chunk's worth of work. A hash and a length are a chunk to ask a peer for."""
        with self._lock:
            while self._returned:
                if (chunk_hash := self._returned.pop()) in self._awaited:
                    return chunk_hash, self._awaited[chunk_hash][0][1]
            self._local = local
            return next(self._steps, Step.BROKEN)

    def deliver(self, chunk_hash: bytes, data: bytes) -> None:
        """Takes a chunk that has been checked against its hash."""
        with self._lock:
            if chunk_hash in self._awaited:
                self._store(chunk_hash, data)

    def give_back(self, chunk_hash: bytes) -> None:
        """For a chunk that was asked for and will not come, so that another peer can be asked."""
        with self._lock:
            if chunk_hash in self._awaited:
                self._returned.append(chunk_hash)

    def ask_again(self) -> None:
        """Lets another peer be asked for all that is awaited. The first answer counts."""
        with self._lock:
            self._returned = list(self._awaited)

    def close(self) -> None:
        with self._lock:
            self.data, self._steps, self._awaited = None, iter(()), {}
            self._partial.release()

    def _store(self, chunk_hash: bytes, data: bytes) -> None:
        size = len(data)
        data = self._key.open_chunk(data) if self._key and self._leaves is not None else data
        for offset, length in self._awaited[chunk_hash]:
            if size != length:
                raise Malformed("a chunk is not of the length that its list gives")
            if self._leaves is None:
                self._lists[chunk_hash] = data
            elif self.is_small:
                if self._key:
                    self._check_clear(survey(data, self.entry.namespace))
                self.data = data
            else:
                self._partial.write(offset, data)
                self._written[chunk_hash] = offset
            self.bytes_done += len(data) * (self._leaves is not None)
        del self._awaited[chunk_hash]

    def _run(self) -> Iterator[Step | tuple[bytes, int]]:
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
                in_zeros += (length - self._overhead) * (chunk_hash == zeros)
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
        """`zeros` is the hash of a longest chunk of zeros, which is never fetched."""
        end, resumable = 0, 0 if self._leaves is None else self._partial.resumable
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
                repeated = chunk_hash in self._written and self._read(
                    self._written[chunk_hash], length, chunk_hash
                )
                if data := repeated or self._local(self.entry, chunk_hash):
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
        data = self._partial.read(offset, length - self._overhead)
        data = self._key.seal_chunk(data) if self._key else data
        return data if digest(data) == chunk_hash else None

    def _hash(self, data: bytes) -> bytes:
        return digest(self._key.seal_chunk(data) if self._key else data)
