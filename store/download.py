"""One file being put together, from chunks on this device and from any number of peers."""

import errno
import os
import shutil
import threading
from collections.abc import Callable, Iterator
from enum import Enum, auto

from msgspec.structs import replace

from capabilities.errors import Malformed
from capabilities.keys import digest
from capabilities.sealing import CHUNK_OVERHEAD
from store import system
from store.content import MAX_CHUNK, REF, Manifest, Sealed
from store.held import Held
from store.sealed import Blocks, survey

PARTIAL = b".part"

# The disk is set to work this often, so that the last flush is short and holds nothing else up.
_WRITEBACK_BYTES = 16 * 1024 * 1024

# The places that one chunk is written to on its arrival. Any more are filled in later steps.
_MAX_REPEATS = 64

LocalChunks = Callable[[Held, bytes], bytes | None]


class Step(Enum):
    FILLED = auto()  # a chunk was found on this device, or checked
    WAITING = auto()  # all that can be asked for now has been
    WHOLE = auto()
    BROKEN = auto()  # another connection has met an error


class Download:
    """Any thread may work on it. A file of one chunk waits in memory; others grow in a spool."""

    def __init__(self, held: Held, spool: bytes) -> None:
        self.held = held
        self.spool = spool
        self.data: bytes | None = None
        self.has_landed = False
        self.bytes_done = 0
        self._content = content = held.sent_content
        self._key = held.key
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
        self._unflushed = 0
        self._steps = self._run()

    @property
    def file(self) -> bytes:
        """Named after the entry, so that a later attempt finds it and resumes."""
        return os.path.join(self.spool, self.held.id.hex().encode() + PARTIAL)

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
                    self._check_clear(survey(data, self.held.namespace))
                self.data = data
            else:
                self._write(offset, data)
                self._written[chunk_hash] = offset
            self.bytes_done += len(data) * (self._leaves is not None)
        del self._awaited[chunk_hash]

    def _write(self, offset: int, data: bytes) -> None:
        descriptor = os.open(self.file, system.WRITE_FLAGS, 0o666)
        try:
            os.lseek(descriptor, offset, os.SEEK_SET)
            system.write_all(descriptor, data)
            self._unflushed += len(data)
            if self._unflushed >= _WRITEBACK_BYTES:
                self._unflushed = 0
                system.start_writeback(descriptor)
        finally:
            os.close(descriptor)

    def _run(self) -> Iterator[Step | tuple[bytes, int]]:
        resumed = self._content.size > MAX_CHUNK and self._check_room()
        refs = self._content.refs
        for depth in reversed(range(self._content.depth)):
            yield from self._gather(refs, resumed=False)
            refs = b"".join(self._lists[piece_hash] for piece_hash, _ in REF.iter_unpack(refs))
            self._content.check_level(refs, depth)
        self._leaves = refs
        yield from self._gather(refs, resumed=resumed)
        if self._key and not self.is_small:
            blocks = Blocks()
            for offset in range(0, self._content.size, MAX_CHUNK):
                blocks.add(system.read_at(system.Name(None, self.file), offset, MAX_CHUNK))
                yield Step.FILLED
            self._check_clear(blocks.manifest())
        while True:
            yield Step.WHOLE

    def _gather(self, refs: bytes, *, resumed: bool) -> Iterator[Step | tuple[bytes, int]]:
        end = 0
        for chunk_hash, length in REF.iter_unpack(refs):
            if length <= self._overhead:
                raise Malformed("a sealed chunk is too short")
            offset, end = end, end + length - self._overhead
            while len(self._awaited.get(chunk_hash, ())) >= _MAX_REPEATS:
                yield Step.WAITING
            if resumed and self._read(offset, length, chunk_hash):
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
                if data := repeated or self._local(self.held, chunk_hash):
                    self._store(chunk_hash, data)
                    yield Step.FILLED
                else:
                    yield chunk_hash, length
        while self._awaited:
            yield Step.WAITING

    def _check_clear(self, found: Manifest) -> None:
        if found.content != self.held.record.content:
            raise Malformed("the sealed content is not what its record says")
        self._clear = found

    def _check_room(self) -> bool:
        """Whether an earlier attempt left something. Refuses a file that the disk cannot hold."""
        try:
            begun = os.path.getsize(self.file)
        except FileNotFoundError:
            begun = 0
        if self._content.size - begun > shutil.disk_usage(os.fsdecode(self.spool)).free:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return begun > 0

    def _read(self, offset: int, length: int, chunk_hash: bytes) -> bytes | None:
        data = system.read_at(system.Name(None, self.file), offset, length - self._overhead)
        data = self._key.seal_chunk(data) if self._key else data
        return data if digest(data) == chunk_hash else None
