"""A file's content as a tree of content-defined chunks. Every constant here is part of the format."""

import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, BinaryIO, cast

from msgspec import Meta, Struct
from pyfastcdc import FastCDC

from capabilities import cbor
from capabilities.cbor import Shape
from capabilities.errors import Malformed
from capabilities.keys import digest
from capabilities.sealing import FileKey
from store.model.streams import PrefixReader

MIN_CHUNK = 16 * 1024
AVERAGE_CHUNK = 64 * 1024
MAX_CHUNK = 256 * 1024

# A reference to a chunk is its hash and its length. A chunk list is a concatenation of references.
REF = struct.Struct(">32sI")

# A list longer than this is cut into chunks itself, so that records stay small.
MAX_INLINE_REFS = 32
_MIN_LIST_REFS = 16
_MAX_LIST_REFS = 1024
# A hole larger than this is skipped without being read. The chunks come out the same.
_LARGE_HOLE = 16 * MAX_CHUNK

# A request for this hash, which no chunk has, says that the next request is a check and not a download. A
# peer that is giving up the version itself then refuses that one. Older peers only answer that it is missing.
CHECK_MARK = digest(b"willowd: do you keep this version?")

Run = tuple[bytes | memoryview, int]
"""A chunk, and how many times in a row it occurs. Only a chunk of zeros has a count above one."""


class Content(Shape, frozen=True):
    """The size of a file and the root of its tree of chunks.

    At depth 0, `refs` lists the file's chunks. At depth n, it lists the pieces of the list of depth n - 1.
    """

    size: Annotated[int, Meta(ge=0, le=2**56)]
    depth: Annotated[int, Meta(ge=0, le=12)]
    refs: Annotated[bytes, Meta(max_length=MAX_INLINE_REFS * REF.size)]

    @property
    def id(self) -> bytes:
        return digest(cbor.encode(self))

    @property
    def is_one_chunk(self) -> bool:
        return self.depth == 0 and len(self.refs) == REF.size

    def check(self) -> None:
        """Raises `Malformed` unless the root list fits the declared size."""
        self.check_level(self.refs, self.depth)

    def check_level(self, refs: bytes, depth: int) -> None:
        """Raises `Malformed` unless one level's list fits the declared size.

        This bounds how much a peer's list can make this device fetch.
        """
        if len(refs) % REF.size:
            raise Malformed("a chunk list is cut short")
        lengths = [length for _, length in REF.iter_unpack(refs)]
        if not all(0 < length <= MAX_CHUNK for length in lengths):
            raise Malformed("a chunk has an impossible length")
        if depth == 0:
            fits = sum(lengths) == self.size
        else:
            fits = self.size > 0 and sum(lengths) <= (self.size // MIN_CHUNK + 1) * REF.size
        if not fits:
            raise Malformed("a chunk list does not fit the file's size")


EMPTY = Content(0, 0, b"")


class Manifest(Struct, frozen=True):
    """Content with its whole tree: `leaves` lists the file's chunks, and `lists` has the pieces by hash."""

    content: Content
    leaves: bytes
    lists: Mapping[bytes, bytes]
    sealed: "Sealed | None" = None


class Sealed(Struct, frozen=True):
    """The encrypted form in which content travels in a sealed space, and its key."""

    key: FileKey
    manifest: Manifest


def chunk(source: bytes | BinaryIO) -> Manifest:
    """Cuts content into chunks, and returns its manifest."""
    leaves, size = bytearray(), 0
    for data, count in cut(source):
        leaves += REF.pack(digest(data), len(data)) * count
        size += len(data) * count
    return manifest_of(bytes(leaves), size)


def cut(source: bytes | BinaryIO, seed: int = 0, longest: int = MAX_CHUNK) -> Iterable[Run]:
    """Returns the chunks of some content. A chunk's buffer is valid only until the next one is taken."""
    if isinstance(source, bytes) and len(source) <= MIN_CHUNK:
        return [(source, 1)] if source else []
    cutter = FastCDC(AVERAGE_CHUNK, min_size=MIN_CHUNK, max_size=longest, normalized_chunking=1, seed=seed)
    if isinstance(source, PrefixReader):
        return _cut_around_holes(cutter, source, longest)
    pieces = cutter.cut_buf(source) if isinstance(source, bytes) else cutter.cut_stream(source)
    return ((piece.data, 1) for piece in pieces)


def _cut_around_holes(cutter: FastCDC, file: PrefixReader, longest: int) -> Iterator[Run]:
    """Yields the same chunks as reading the whole file would, but reads no large hole."""
    offset = 0
    while True:
        file.offset = offset
        for piece in cutter.cut_stream(cast(BinaryIO, file)):
            yield piece.data, 1
            offset += piece.length
            ends_in_zeros = piece.data[-64:] == bytes(64)
            if ends_in_zeros and (hole := file.hole_at(offset)) > _LARGE_HOLE:
                break
        else:
            return
        # All chunks within a hole are alike, so cutting one gives the length of the rest.
        first_in_hole = next(iter(cutter.cut_buf(bytes(longest))))
        zeros = bytes(first_in_hole.length)
        count = (hole - longest) // len(zeros)
        yield zeros, count
        offset += len(zeros) * count


def manifest_of(leaves: bytes, size: int) -> Manifest:
    """Builds the tree above a file's chunk list, and returns the manifest."""
    lists: dict[bytes, bytes] = {}
    refs, depth = leaves, 0
    while len(refs) > MAX_INLINE_REFS * REF.size:
        pieces = [(digest(piece), piece) for piece in _cut_list(refs)]
        lists.update(pieces)
        refs = b"".join(REF.pack(piece_hash, len(piece)) for piece_hash, piece in pieces)
        depth += 1
    return Manifest(Content(size, depth, refs), leaves, lists)


def _cut_list(refs: bytes) -> Iterator[bytes]:
    """Yields the pieces of a list. Cuts follow hashes that begin with a zero byte, so edits stay local."""
    start = 0
    for end in range(REF.size, len(refs) + 1, REF.size):
        count = (end - start) // REF.size
        at_mark = count >= _MIN_LIST_REFS and refs[end - REF.size] == 0
        if at_mark or count == _MAX_LIST_REFS or end == len(refs):
            yield refs[start:end]
            start = end
