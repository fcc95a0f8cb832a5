"""Sealed records and content. A member stores files in clear, and seals each chunk as it leaves."""

from collections.abc import Iterable
from contextlib import suppress
from typing import BinaryIO

from blake3 import blake3
from msgspec.structs import replace

from capabilities import cbor
from capabilities.errors import Malformed
from capabilities.key_news import MARK_SIZE
from capabilities.keyring import Keyring
from capabilities.keys import digest
from capabilities.meadowcap import is_sealed
from capabilities.sealing import CHUNK_OVERHEAD, FileKey
from capabilities.tokens import AuthorisedEntry, Opened
from store.model.content import MAX_CHUNK, REF, Content, Manifest, Sealed, chunk, cut, manifest_of
from store.model.records import Record, decode_record, file_path


class NoKey(Exception):
    """An entry may be valid, but this device has not yet received the key that opens it."""


class _Inside(cbor.Shape, frozen=True):
    """The clear content and metadata that are encrypted in a sealed record's `meta`."""

    content: Content
    meta: bytes


_decode_inside: cbor.Decoder[_Inside] = cbor.Decoder(_Inside)


class Blocks:
    """Hashes the clear content of a sealed file in blocks of one size. It is for one thread.

    The blocks are never sent. They give a file the same identity at any path and in any epoch.
    """

    def __init__(self) -> None:
        self._leaves = bytearray()
        self._hasher = blake3()
        self._size = 0

    def add(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while piece := rest[: MAX_CHUNK - self._size % MAX_CHUNK]:
            self._hasher.update(piece)
            self._size += len(piece)
            rest = rest[len(piece) :]
            if self._size % MAX_CHUNK == 0:
                self._leaves += REF.pack(self._hasher.digest(), MAX_CHUNK)
                self._hasher.reset()

    def add_run(self, data: bytes | memoryview, count: int) -> None:
        """Adds a chunk, or a run of chunks of zeros."""
        if count == 1:
            self.add(data)
            return
        to_boundary = min(len(data) * count, -self._size % MAX_CHUNK)
        whole, rest = divmod(len(data) * count - to_boundary, MAX_CHUNK)
        self.add(bytes(to_boundary))
        self._leaves += REF.pack(digest(bytes(MAX_CHUNK)), MAX_CHUNK) * whole
        self._size += whole * MAX_CHUNK
        self.add(bytes(rest))

    def manifest(self) -> Manifest:
        leaves = bytes(self._leaves)
        if last_length := self._size % MAX_CHUNK:
            leaves += REF.pack(self._hasher.digest(), last_length)
        return manifest_of(leaves, self._size)


def make_manifest(source: bytes | BinaryIO, namespace: bytes, key: FileKey | None = None) -> Manifest:
    """Reads content once, and returns its manifest for a plain or a sealed space.

    In a sealed space, passing a key adds the manifest of the sealed content.
    """
    if not is_sealed(namespace):
        return chunk(source)
    blocks, leaves, size = Blocks(), bytearray(), 0
    if key is None:
        runs = [(source, 1)] if isinstance(source, bytes) else cut(source)
        for data, count in runs:
            blocks.add_run(data, count)
        return blocks.manifest()
    for data, count in cut(source, key.cut_seed, MAX_CHUNK - CHUNK_OVERHEAD):
        blocks.add_run(data, count)
        sealed = key.seal_chunk(data)
        leaves += REF.pack(digest(sealed), len(sealed)) * count
        size += len(sealed) * count
    return replace(blocks.manifest(), sealed=Sealed(key, manifest_of(bytes(leaves), size)))


def seal_record(record: Record, epoch: bytes, key: FileKey, content: Content) -> bytes:
    """Returns the sealed payload for a record. `content` must be the record's content, sealed with `key`."""
    inside = key.seal_meta(cbor.encode(_Inside(record.content, record.meta)), _context(record.vector))
    return cbor.encode(Record(record.vector, record.earlier, content, epoch + inside))


def open_entry(keyring: Keyring, authorised: AuthorisedEntry) -> AuthorisedEntry | None:
    """Returns a sealed entry with its path and record decrypted, or None if no key will ever open it.

    Raises `NoKey` if the key may still arrive, and `Invalid` if the entry does not hold a record.
    """
    sealed_path, record = file_path(authorised.entry.path), decode_record(authorised.signed.payload)
    epoch, holdings = record.meta[:MARK_SIZE], list(keyring.covering(sealed_path))
    with_key = [holding for holding in holdings if epoch in holding.epoch_keys]
    if not holdings or (not with_key and keyring.news.knows(epoch)):
        raise NoKey
    for holding in with_key:
        with suppress(Malformed):
            path = holding.open_path(sealed_path)
            key = holding.file_key(epoch, path)
            inside = _decode_inside(key.open_meta(record.meta[MARK_SIZE:], _context(record.vector)))
            inside.content.check()
            clear_size, sealed_size = inside.content.size, record.content.size
            if clear_size > sealed_size or (sealed_size > 0 and clear_size == 0):
                raise Malformed("a sealed record's two sizes do not fit")
            payload = cbor.encode(Record(record.vector, record.earlier, inside.content, inside.meta))
            return replace(authorised, opened=Opened(path, payload, key.secret))
    return None


def _context(vector: Iterable[tuple[bytes, int]]) -> bytes:
    """Returns the bytes that bind a record's encrypted metadata to its vector."""
    return b"".join(device + counter.to_bytes(8) for device, counter in vector)
