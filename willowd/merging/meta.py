"""The part of a record that the store does not look into."""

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
# Directories and deletions have no time, so their `seconds` hold this bit and its privacy.
_HAS_PRIVACY = 0o100
# This many bytes stay decoded, which is enough for some thousands of usual records.
_CACHE_BYTES = 2 * 1024 * 1024


class Kind(IntEnum):
    FILE = 0
    DIRECTORY = 1
    LINK = 2
    DELETED = 3


_TIMELESS = (Kind.DIRECTORY, Kind.DELETED)


class Meta(cbor.Shape, frozen=True):
    kind: Kind
    executable: bool = False
    # The modification time, since 1970. In two parts, because nanoseconds alone can overflow 64 bits.
    seconds: Annotated[int, msgspec.Meta(ge=-(2**40), le=2**40)] = 0
    nanoseconds: Annotated[int, msgspec.Meta(ge=0, lt=10**9)] = 0
    # A link's target; for a deletion, the identity of what it deleted; for a file, its `privacy`.
    detail: Annotated[bytes, msgspec.Meta(max_length=4096)] = b""
    # The author's host name, for the names of conflict copies.
    label: Annotated[str, msgspec.Meta(pattern=rf"\A[A-Za-z0-9-]{{0,{MAX_LABEL}}}\Z")] = ""
    # So that a device that joins with an old copy of the file knows it for that.
    past: Annotated[bytes, msgspec.Meta(max_length=MAX_PAST * PAST_SIZE)] = b""

    @property
    def mtime(self) -> int:
        return self.seconds * 10**9 + self.nanoseconds

    @property
    def privacy(self) -> int | None:
        """The mode bits of the classes that may not read it: 0o070, 0o007, both or none.

        A deletion has the privacy of what it deleted. It is None if the record does not say.
        The first release passes over the fields that carry it.
        """
        if self.kind is Kind.FILE and len(self.detail) == 1:
            return self.detail[0] & 0o077
        if self.kind in _TIMELESS and self.seconds & ~0o077 == _HAS_PRIVACY:
            return self.seconds & 0o077
        return None

    def with_privacy(self, privacy: int | None) -> "Meta":
        if privacy is not None and self.kind is Kind.FILE:
            return msgspec.structs.replace(self, detail=bytes([privacy]))
        if privacy is not None and self.kind in _TIMELESS:
            return msgspec.structs.replace(self, seconds=_HAS_PRIVACY | privacy)
        return self


_decode: cbor.Decoder[Meta] = cbor.Decoder(Meta)
_decoded: SizedCache[bytes, Meta] = SizedCache(_decode, len, _CACHE_BYTES)


def decode_meta(data: bytes, content: Content) -> Meta:
    meta = _decoded[data]
    if meta.kind is not Kind.FILE and content != EMPTY:
        raise Malformed("only a file has content")
    if meta.kind is Kind.LINK and (not meta.detail or b"\0" in meta.detail):
        raise Malformed("a link has an impossible target")
    if len(meta.past) % PAST_SIZE:
        raise Malformed("a record's past is cut short")
    return meta
