"""Reads chunks out of copies, and checks each against its hash before returning it."""

import errno
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from msgspec import Struct

from capabilities.keys import DIGEST_SIZE, digest
from capabilities.sealing import FileKey
from store.blobs.copies import Copies, Copy
from store.database import Database
from store.errors import Damaged
from store.model.content import REF, Content, Manifest, Sealed
from store.model.records import stored_record
from store.model.sealed import make_manifest
from store.model.streams import stream_of

# A run of chunks is read up to this size, which stays in the CPU cache until it has been encrypted.
_RUN_BYTES = 512 * 1024


class Extent(Struct, frozen=True):
    """Where a chunk lies in a copy."""

    offset: int
    length: int
    piece: bytes | None  # A piece of a chunk list is in no file, so its bytes are here.
    sealing: bytes | None  # This is the id of the key under which the bytes have the chunk's hash.


class Suspect(Struct, frozen=True):
    """A chunk that did not match its hash when it was read."""

    copy: int
    extent: Extent
    chunk_hash: bytes
    key: FileKey | None


class RunReader:
    """Reads neighbouring chunks of a copy at once, and owns the last such run. It is for one thread."""

    def __init__(self, copies: Copies, extents: Mapping[tuple[int, bytes], Extent]) -> None:
        """`extents` has the chunks that are about to be read, as `Chunks.extents` gives them."""
        self._copies = copies
        self._lengths = {(copy, e.offset): e.length for (copy, _), e in extents.items() if not e.piece}
        self._copy = self._start = 0
        self._run = b""

    def read(self, copy: Copy, offset: int, length: int) -> bytes:
        end = offset + length
        if not (copy.id == self._copy and self._start <= offset and end <= self._start + len(self._run)):
            while end - offset < _RUN_BYTES and (more := self._lengths.get((copy.id, end))):
                end += more
            try:
                self._run = self._copies.read(copy, offset, end - offset)
            except OSError:  # The error may be a neighbour's.
                self._run = self._copies.read(copy, offset, length)
            self._copy, self._start = copy.id, offset
        return self._run[offset - self._start : offset - self._start + length]


class Chunks:
    """Reads checked chunks, and owns `suspects`, which the engine empties. Any thread may call it."""

    def __init__(self, database: Database, copies: Copies) -> None:
        self._db = database
        self._copies = copies
        self.suspects: dict[int, Suspect] = {}  # This holds the latest suspect of each copy, by its id.

    def read(self, copy: Copy, content: Content, start: int = 0, stop: int = 2**63) -> Iterator[bytes]:
        """Yields a range of a copy's content, and follows the copy if it moves. Raises `Damaged`."""
        end = 0
        for chunk_hash, length in REF.iter_unpack(self.manifest(copy, content).leaves):
            offset, end = end, end + length
            if start < end and offset < stop:
                data = self.read_chunk(copy, chunk_hash)
                if not data:  # The copy may have moved, so it is looked up again.
                    data = self._read_or_raise(self._copies.get(copy.id) or copy, chunk_hash)
                yield data[max(0, start - offset) : stop - offset]

    def manifest(self, copy: Copy, content: Content) -> Manifest:
        """Returns the whole tree of a copy's content. Raises `Damaged` if a piece of a list is missing."""
        lists: dict[bytes, bytes] = {}
        refs = content.refs
        for _ in range(content.depth):
            hashes = [piece_hash for piece_hash, _ in REF.iter_unpack(refs)]
            lists.update((piece_hash, self._read_or_raise(copy, piece_hash)) for piece_hash in hashes)
            refs = b"".join(lists[piece_hash] for piece_hash in hashes)
        return Manifest(content, refs, lists)

    def read_chunk(self, copy: Copy, chunk_hash: bytes, key: FileKey | None = None) -> bytes | None:
        """Returns a chunk, or None unless the copy lists it and the disk still holds it."""
        extent = self.extents([(copy, chunk_hash)]).get((copy.id, chunk_hash))
        return None if extent is None else self.read_extent(copy, extent, chunk_hash, key)

    def extents(self, chunks: Sequence[tuple[Copy, bytes]]) -> dict[tuple[int, bytes], Extent]:
        """Returns, by the copy's id and the hash, the extent of each chunk that its copy is known to have."""
        found, others = {}, []
        for copy, chunk_hash in chunks:
            content = stored_record(copy.payload).content
            if content.is_one_chunk and content.refs[:DIGEST_SIZE] == chunk_hash:
                found[copy.id, chunk_hash] = Extent(0, content.size, None, None)
            else:
                others.append((copy.id, chunk_hash))
        sql = (
            "SELECT copy, hash, offset, length, list, sealing FROM (VALUES {}) CROSS JOIN chunks "
            "WHERE (copy, hash) = (column1, column2)"
        )
        return found | {(row[0], row[1]): Extent(*row[2:]) for row in self._db.with_rows(sql, others)}

    def read_extent(
        self,
        copy: Copy,
        extent: Extent,
        chunk_hash: bytes,
        key: FileKey | None,
        reader: RunReader | None = None,
    ) -> bytes | None:
        """Returns the chunk at an extent, or None. A chunk that fails its check becomes a suspect."""
        # The key must be the extent's own. Otherwise a mirror could confirm a guess at a sealed file, by
        # asking for a piece of its list in clear.
        if extent.sealing != (key.id if key else None):
            return None
        try:
            data = self._read_checked(copy, extent, chunk_hash, key, reader)
        except OSError:
            return None
        if data is None:
            self.suspects[copy.id] = Suspect(copy.id, extent, chunk_hash, key)
            self._db.changed.emit()
        return data

    def is_damaged(self, copy: Copy, suspect: Suspect) -> bool:
        """Reads a suspect chunk again, and returns True if it fails its hash or the disk reports EIO.

        Returns False for other errors, such as an unmounted folder. An edit to the file also fails the hash.
        """
        with suppress(OSError):
            return self._read_checked(copy, suspect.extent, suspect.chunk_hash, suspect.key) is None
        return False

    def seal(self, copy: Copy, key: FileKey) -> Sealed:
        """Reads a whole copy, and stores where its chunks lie when sealed with this key. Raises `Damaged`."""
        sealed = make_manifest(stream_of(self.read(copy, copy.record.content)), copy.namespace, key).sealed
        assert sealed is not None
        self._copies.add_sealed(copy, sealed)
        return sealed

    def seal_once(self, copy: Copy, key: FileKey) -> bool:
        """Seals a copy with a key unless that was done before, and returns True if it added chunks."""
        if not self._db.value("SELECT 1 FROM chunks WHERE copy = ? AND sealing = ?", copy.id, key.id):
            with suppress(Damaged):
                return bool(self.seal(copy, key))
        return False

    def _read_checked(
        self,
        copy: Copy,
        extent: Extent,
        chunk_hash: bytes,
        key: FileKey | None,
        reader: RunReader | None = None,
    ) -> bytes | None:
        """Returns a chunk, or None for a wrong hash or EIO. Raises any other `OSError`."""
        try:
            data = extent.piece or (reader or self._copies).read(copy, extent.offset, extent.length)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return None
        if key and not extent.piece:
            data = key.seal_chunk(data)
        return data if digest(data) == chunk_hash else None

    def _read_or_raise(self, copy: Copy, chunk_hash: bytes) -> bytes:
        data = self.read_chunk(copy, chunk_hash)
        if data is None:
            raise Damaged("the copy on this device has changed or is damaged")
        return data
