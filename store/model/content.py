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
from store.model.streams import Beginning

MIN_CHUNK = 16 * 1024
AVERAGE_CHUNK = 64 * 1024
MAX_CHUNK = 256 * 1024

# A reference to a chunk: its hash and length. A chunk list is these, end to end.
REF = struct.Struct(">32sI")

# A list longer than this is cut into chunks itself, so that records stay small.
MAX_INLINE_REFS = 32
_MIN_LIST_REFS = 16
_MAX_LIST_REFS = 1024
# A hole of this size is passed over unread. That changes no chunk.
_LARGE_HOLE = 16 * MAX_CHUNK

# A request for this hash, which no chunk has, says that the next request is a check and not a download. A
# peer that is giving up the version itself then refuses that one. Older peers only answer that it is missing.
CHECK_MARK = digest(b"willowd: do you keep this version?")

Run = tuple[bytes | memoryview, int]
"""A chunk, and how often it stands in a row. Only zeros are counted more than once."""


class Content(Shape, frozen=True):
    """At depth 0 `refs` lists the file's chunks; at depth n, the pieces of the list of depth n - 1."""

    size: Annotated[int, Meta(ge=0, le=2**56)]
    depth: Annotated[int, Meta(ge=0, le=12)]
    refs: Annotated[bytes, Meta(max_length=MAX_INLINE_REFS * REF.size)]

    @property
    def id(self) -> bytes:
        return digest(cbor.encode(self))

    def check(self) -> None:
        self.check_level(self.refs, self.depth)

    def check_level(self, refs: bytes, depth: int) -> None:
        """Bounds what a list can make us fetch by the size that the record declares."""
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
    """Content with its tree spelled out: the list of the file's chunks, and each piece of a list."""

    content: Content
    leaves: bytes
    lists: Mapping[bytes, bytes]
    sealed: "Sealed | None" = None


class Sealed(Struct, frozen=True):
    """Content as it travels in a sealed space."""

    key: FileKey
    manifest: Manifest


def chunk(source: bytes | BinaryIO) -> Manifest:
    leaves, size = bytearray(), 0
    for data, count in cut(source):
        leaves += REF.pack(digest(data), len(data)) * count
        size += len(data) * count
    return manifest_of(bytes(leaves), size)


def cut(source: bytes | BinaryIO, seed: int = 0, longest: int = MAX_CHUNK) -> Iterable[Run]:
    """Returns the chunks of some content. Each is valid until the next is taken."""
    if isinstance(source, bytes) and len(source) <= MIN_CHUNK:
        return [(source, 1)] if source else []
    cutter = FastCDC(AVERAGE_CHUNK, min_size=MIN_CHUNK, max_size=longest, normalized_chunking=1, seed=seed)
    if isinstance(source, Beginning):
        return _cut_around_holes(cutter, source, longest)
    pieces = cutter.cut_buf(source) if isinstance(source, bytes) else cutter.cut_stream(source)
    return ((piece.data, 1) for piece in pieces)


def _cut_around_holes(cutter: FastCDC, file: Beginning, longest: int) -> Iterator[Run]:
    """Yields the same chunks as reading the whole file would, but reads no large hole."""
    offset = 0
    while True:
        file.offset = offset
        for piece in cutter.cut_stream(cast(BinaryIO, file)):
            yield piece.data, 1
            offset += piece.length
            if piece.data[-64:] == bytes(64) and (hole := file.hole_at(offset)) > _LARGE_HOLE:
                break
        else:
            return
        zeros = bytes(next(iter(cutter.cut_buf(bytes(longest)))).length)
        count = (hole - longest) // len(zeros)
        yield zeros, count
        offset += len(zeros) * count


def manifest_of(leaves: bytes, size: int) -> Manifest:
    lists: dict[bytes, bytes] = {}
    refs, depth = leaves, 0
    while len(refs) > MAX_INLINE_REFS * REF.size:
        pieces = [(digest(piece), piece) for piece in _cut_list(refs)]
        lists.update(pieces)
        refs = b"".join(REF.pack(piece_hash, len(piece)) for piece_hash, piece in pieces)
        depth += 1
    return Manifest(Content(size, depth, refs), leaves, lists)


def _cut_list(refs: bytes) -> Iterator[bytes]:
    """Cuts after a hash that begins with a zero byte, so an edit changes one piece."""
    start = 0
    for end in range(REF.size, len(refs) + 1, REF.size):
        count = (end - start) // REF.size
        at_mark = count >= _MIN_LIST_REFS and refs[end - REF.size] == 0
        if at_mark or count == _MAX_LIST_REFS or end == len(refs):
            yield refs[start:end]
            start = end
