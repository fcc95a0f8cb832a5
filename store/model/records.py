"""Records: the payload of an entry, describing one file."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta

from capabilities import cbor
from capabilities.cbor import Bytes32, Natural, Shape
from capabilities.errors import Malformed
from capabilities.paths import Path
from capabilities.sized_cache import SizedCache
from store.model.content import Content

# This leaves room for the longest link target, and for a vector with some 700 writers of one file.
MAX_RECORD = 32 * 1024
# A record lists at most this many of its author's earlier timestamps at the same path.
MAX_EARLIER = 16
# This many bytes of records stay decoded, which is some thousands of usual ones. Decoding makes them up to
# six times larger.
_CACHE_BYTES = 2 * 1024 * 1024

Vector = tuple[tuple[Bytes32, Natural], ...]
"""A version vector: pairs of a device and its counter, sorted by device."""


class Record(Shape, frozen=True, tag=1):
    """One version of a file: its ancestry, content and metadata. The tag is the format's version."""

    vector: Vector
    earlier: Annotated[tuple[Natural, ...], Meta(max_length=MAX_EARLIER)]
    content: Content
    meta: bytes


def _size_of(record: Record) -> int:
    return 64 * len(record.vector) + len(record.content.refs) + len(record.meta)


_decode: cbor.Decoder[Record] = cbor.Decoder(Record)
_decoded: SizedCache[bytes, Record] = SizedCache(_decode.unchecked, len, _CACHE_BYTES)
_encoded: SizedCache[Record, bytes] = SizedCache(cbor.encode, _size_of, _CACHE_BYTES)


def stored_record(payload: bytes) -> Record:
    """Decodes a record that was checked before it was stored.

    The result is cached, because each stage of a batch reads the same records.
    """
    return _decoded[payload]


def encode_record(record: Record) -> bytes:
    """Encodes a record. The result is cached, because a file's entry and its row share one."""
    return _encoded[record]


def decode_record(payload: bytes) -> Record:
    """Decodes and checks an untrusted record. Raises `Malformed` if it is not valid."""
    if len(payload) > MAX_RECORD:
        raise Malformed("a record is too large")
    record = _decode(payload)
    if len(record.vector) > 1 and record.vector != join_vectors([record.vector]):
        raise Malformed("a record's vector is out of order")
    record.content.check()
    _decoded.put(payload, record)
    _encoded.put(record, payload)
    return record


def record_path(file: Path) -> Path:
    """Returns the path of a file's entry. Its empty last component keeps it from pruning other files."""
    return (*file, b"")


def file_path(path: Path) -> Path:
    """Returns the path of the file that an entry describes. Raises `Malformed` if it is no record's path."""
    if len(path) < 2 or path[-1] or not all(path[:-1]):
        raise Malformed("an entry's path is not that of a record")
    return path[:-1]


def join_vectors(vectors: Iterable[Vector]) -> Vector:
    """Returns the vector with each device's highest counter."""
    counters: dict[bytes, int] = {}
    for vector in vectors:
        for device, counter in vector:
            counters[device] = max(counter, counters.get(device, 0))
    return tuple(sorted(counters.items()))


def covers(later: Vector, earlier: Vector) -> bool:
    """Returns True if `later` has every device of `earlier`, with a counter at least as high."""
    counters = dict(later)
    return all(counters.get(device, -1) >= counter for device, counter in earlier)


def dominates(later: Vector, earlier: Vector) -> bool:
    """Returns True if `later` covers `earlier` and differs from it."""
    return later != earlier and covers(later, earlier)
