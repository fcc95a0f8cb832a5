"""Willow entries."""

from msgspec import Struct

from capabilities.encoding import Reader, decode_exactly, standalone
from capabilities.keys import DIGEST_SIZE, KEY_SIZE
from capabilities.paths import Path, encode_path, path_key, read_path


class Entry(Struct, frozen=True):
    """A Willow entry: it names a payload by length and digest, at one path, subspace and time."""

    namespace: bytes
    subspace: bytes
    path: Path
    timestamp: int
    payload_length: int
    payload_digest: bytes

    @property
    def position(self) -> bytes:
        return position_of(self.path, self.subspace)

    def is_newer_than(self, other: "Entry") -> bool:
        return (self.timestamp, self.payload_digest, self.payload_length) > (
            other.timestamp,
            other.payload_digest,
            other.payload_length,
        )

    def encode(self) -> bytes:
        return b"".join(
            (
                self.namespace,
                self.subspace,
                encode_path(self.path),
                standalone(self.timestamp),
                standalone(self.payload_length),
                self.payload_digest,
            )
        )


def position_of(path: Path, subspace: bytes) -> bytes:
    """Returns an entry's sort key for reconciliation, which orders by path and then by subspace."""
    return path_key(path) + b"\x00\x00" + subspace


def decode_entry(data: bytes) -> Entry:
    return decode_exactly(data, _read_entry, Entry.encode)


def _read_entry(reader: Reader) -> Entry:
    return Entry(
        namespace=reader.take(KEY_SIZE),
        subspace=reader.take(KEY_SIZE),
        path=read_path(reader),
        timestamp=reader.standalone(),
        payload_length=reader.standalone(),
        payload_digest=reader.take(DIGEST_SIZE),
    )
