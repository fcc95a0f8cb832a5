"""A record's metadata, such as kind, time and mode, which the store keeps as opaque bytes."""

from enum import IntEnum
from typing import Annotated

import msgspec

from capabilities import cbor
from capabilities.errors import Malformed
from capabilities.sized_cache import SizedCache
from store.model.content import EMPTY, Content

MAX_LABEL = 20
# A record remembers this many versions before it, by this many bytes of their identities.
MAX_PAST = 16
PAST_SIZE = 8
# Directories and deletions have no time, so their `seconds` field carries this flag and their privacy bits.
_HAS_PRIVACY = 0o100
# This many bytes of metadata are cached in decoded form, which is enough for thousands of usual records.
_CACHE_BYTES = 2 * 1024 * 1024


class Kind(IntEnum):
    FILE = 0
    DIRECTORY = 1
    LINK = 2
    DELETED = 3


_TIMELESS = (Kind.DIRECTORY, Kind.DELETED)


class Meta(cbor.Shape, frozen=True):
    """The metadata of one version. The order of the fields is part of the stored and the wire format."""

    kind: Kind
    executable: bool = False
    # The modification time counts from 1970. It is split, because nanoseconds alone can overflow 64 bits.
    seconds: Annotated[int, msgspec.Meta(ge=-(2**40), le=2**40)] = 0
    nanoseconds: Annotated[int, msgspec.Meta(ge=0, lt=10**9)] = 0
    # This holds a link's target, the identity of what a deletion deleted, or a file's `privacy`.
    detail: Annotated[bytes, msgspec.Meta(max_length=4096)] = b""
    # This is the author's host name, which appears in the names of conflict copies.
    label: Annotated[str, msgspec.Meta(pattern=rf"\A[A-Za-z0-9-]{{0,{MAX_LABEL}}}\Z")] = ""
    # This holds the shortened identities of earlier versions, by which an old copy of the file is recognised.
    past: Annotated[bytes, msgspec.Meta(max_length=MAX_PAST * PAST_SIZE)] = b""

    @property
    def mtime(self) -> int:
        return self.seconds * 10**9 + self.nanoseconds

    @property
    def privacy(self) -> int | None:
        """Returns the mode bits of the classes that may not read the file: 0o070, 0o007, both or none.

        Returns None if the record does not say. A deletion has the privacy of what it deleted.
        The first release ignores the fields that carry these bits.
        """
        if self.kind is Kind.FILE and len(self.detail) == 1:
            return self.detail[0] & 0o077
        if self.kind in _TIMELESS and self.seconds & ~0o077 == _HAS_PRIVACY:
            return self.seconds & 0o077
        return None

    def with_privacy(self, privacy: int | None) -> "Meta":
        """Returns metadata with these privacy bits. It is unchanged for a link, or if `privacy` is None."""
        if privacy is not None and self.kind is Kind.FILE:
            return msgspec.structs.replace(self, detail=bytes([privacy]))
        if privacy is not None and self.kind in _TIMELESS:
            return msgspec.structs.replace(self, seconds=_HAS_PRIVACY | privacy)
        return self


_decode: cbor.Decoder[Meta] = cbor.Decoder(Meta)
_encoded: SizedCache[Meta, bytes] = SizedCache(cbor.encode, lambda meta: len(meta.detail), _CACHE_BYTES)


def _decode_and_keep(data: bytes) -> Meta:
    meta = _decode(data)
    _encoded.put(meta, data)
    return meta


_decoded: SizedCache[bytes, Meta] = SizedCache(_decode_and_keep, len, _CACHE_BYTES)


def encode_meta(meta: Meta) -> bytes:
    return _encoded[meta]


def decode_meta(data: bytes, content: Content) -> Meta:
    """Decodes a record's metadata. Raises `Malformed` if it is invalid or does not suit the content."""
    meta = _decoded[data]
    if meta.kind is not Kind.FILE and content != EMPTY:
        raise Malformed("only a file has content")
    if meta.kind is Kind.LINK and (not meta.detail or b"\0" in meta.detail):
        raise Malformed("a link has an impossible target")
    if len(meta.past) % PAST_SIZE:
        raise Malformed("a record's past is cut short")
    return meta
