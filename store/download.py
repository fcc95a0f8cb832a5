"""One file being put together in a spool, from chunks on this device and from a peer."""

import errno
import os
import shutil
from collections.abc import Callable, Iterator
from enum import Enum, auto

from capabilities.errors import Malformed
from capabilities.keys import digest
from store import system
from store.content import MAX_CHUNK, REF, Manifest
from store.held import Held

PARTIAL = b".part"

LocalChunks = Callable[[bytes], bytes | None]


class Step(Enum):
    FILLED = auto()  # a chunk was found on this device
    WAITING = auto()  # all that can be asked for now has been
    WHOLE = auto()


class Download:
    def __init__(self, held: Held, spool: bytes, local: LocalChunks) -> None:
        self.held = held
        # Named after the entry, so that a later attempt finds it and resumes.
        self.file = os.path.join(spool, held.id.hex().encode() + PARTIAL)
        self._spool = spool
        self._local = local
        self._content = held.record.content
        self._lists: dict[bytes, bytes] = {}
        self._leaves: bytes | None = None
        self._awaited: dict[bytes, list[tuple[int, int]]] = {}  # each chunk's offsets and lengths
        self._written: dict[bytes, int] = {}
        self._steps = self._run()

    @property
    def manifest(self) -> Manifest:
        assert self._leaves is not None
        return Manifest(self._content, self._leaves, self._lists)

    def step(self) -> Step | tuple[bytes, int]:
        """Does a chunk's worth of work. A hash and a length are a chunk to ask the peer for."""
        return next(self._steps, Step.WHOLE)

    def deliver(self, chunk_hash: bytes, data: bytes) -> None:
        """Takes a chunk that has been checked against its hash."""
        for offset, length in self._awaited.pop(chunk_hash):
            if len(data) != length:
                raise Malformed("a chunk is not of the length that its list gives")
            if self._leaves is None:
                self._lists[chunk_hash] = data
                continue
            with open(os.open(self.file, system.WRITE_FLAGS, 0o666), "wb") as file:
                file.seek(offset)
                file.write(data)
            self._written[chunk_hash] = offset

    def _run(self) -> Iterator[Step | tuple[bytes, int]]:
        resumed = self._content.size > MAX_CHUNK and self._check_room()
        refs = self._content.refs
        for depth in reversed(range(self._content.depth)):
            yield from self._gather(refs, resumed=False)
            refs = b"".join(self._lists[piece_hash] for piece_hash, _ in REF.iter_unpack(refs))
            self._content.check_level(refs, depth)
        self._leaves = refs
        yield from self._gather(refs, resumed=resumed)

    def _gather(self, refs: bytes, *, resumed: bool) -> Iterator[Step | tuple[bytes, int]]:
        end = 0
        for chunk_hash, length in REF.iter_unpack(refs):
            offset, end = end, end + length
            if resumed and self._read(offset, length, chunk_hash):
                self._written[chunk_hash] = offset
                yield Step.FILLED
            elif chunk_hash in self._awaited:
                self._awaited[chunk_hash].append((offset, length))
            else:
                self._awaited[chunk_hash] = [(offset, length)]
                repeated = chunk_hash in self._written and self._read(
                    self._written[chunk_hash], length, chunk_hash
                )
                if data := repeated or self._local(chunk_hash):
                    self.deliver(chunk_hash, data)
                    yield Step.FILLED
                else:
                    yield chunk_hash, length
        while self._awaited:
            yield Step.WAITING

    def _check_room(self) -> bool:
        """Whether an earlier attempt left something. Refuses a file that the disk cannot hold."""
        try:
            begun = os.path.getsize(self.file)
        except FileNotFoundError:
            begun = 0
        if self._content.size - begun > shutil.disk_usage(os.fsdecode(self._spool)).free:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return begun > 0

    def _read(self, offset: int, length: int, chunk_hash: bytes) -> bytes | None:
        with open(self.file, "rb", buffering=0) as file:
            file.seek(offset)
            data = file.read(length)
        return data if digest(data) == chunk_hash else None
