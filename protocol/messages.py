"""Every message, with its shape. The tag is the first element of its CBOR array."""

from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_
from typing import Annotated, get_args

from msgspec import Meta, Struct

from capabilities import cbor
from capabilities.access import Lapse, Notice
from capabilities.cbor import Bytes32, Natural, Shape
from capabilities.errors import Malformed
from capabilities.proofs import Claim
from capabilities.revocation import SignedRevocation
from capabilities.tokens import SignedEntry
from protocol import limits
from protocol.compression import Compressor, Decompressor

Position = Annotated[bytes, Meta(max_length=limits.MAX_POSITION)]


class Hello(Shape, frozen=True, tag=0):
    versions: Annotated[tuple[Natural, ...], Meta(max_length=16)]
    commitment: Bytes32


class Reveal(Shape, frozen=True, tag=1):
    nonce: Bytes32


class Offer(Shape, frozen=True, tag=2):
    hashes: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_OFFER)]


class NoMatch(Shape, frozen=True, tag=3):
    pass


class Proof(Claim, frozen=True, tag=4):
    pass


class Bye(Shape, frozen=True, tag=5):
    reason: Annotated[str, Meta(max_length=200)]


class Ping(Shape, frozen=True, tag=6):
    clock: Natural
    port: Annotated[int, Meta(ge=0, le=65535)]  # where the sender listens


class Span(Shape, frozen=True):
    """The entries of an area whose positions lie in [lower, upper)."""

    namespace: Bytes32
    area: bytes
    lower: Position
    upper: Position


class Compare(Shape, frozen=True, tag=7):
    span: Span
    fingerprint: Bytes32


class Listing(Shape, frozen=True, tag=8):
    span: Span
    ids: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_LISTING)]


class Part(Shape, frozen=True):
    upper: Position
    fingerprint: Bytes32


class Answer(Shape, frozen=True, tag=9):
    parts: Annotated[tuple[Part, ...], Meta(max_length=limits.MAX_PARTS)]


class Item(Shape, frozen=True):
    capability: Natural
    entry: bytes
    signature: bytes
    payload: bytes
    countersignature: bytes | None


class Entries(Shape, frozen=True, tag=10):
    capabilities: tuple[bytes, ...]
    items: tuple[Item, ...]

    def unpack(self) -> Iterator[SignedEntry]:
        for item in self.items:
            if item.capability >= len(self.capabilities):
                raise Malformed("an entry names a capability that was not sent")
            capability = self.capabilities[item.capability]
            yield SignedEntry(capability, item.entry, item.signature, item.payload, item.countersignature)


class Request(Shape, frozen=True):
    entry: Bytes32
    chunk: Bytes32


class Fetch(Shape, frozen=True, tag=11):
    requests: Annotated[tuple[Request, ...], Meta(max_length=limits.MAX_REQUESTS)]


class Missing(Shape, frozen=True, tag=12):
    pass


class Ready(Shape, frozen=True, tag=13):
    entries: tuple[Bytes32, ...]


class Level(Shape, frozen=True, tag=14):
    received: Natural
    whole: bool


class Denial(Shape, frozen=True, tag=15):
    capability: Bytes32
    lapse: Lapse
    revocation: SignedRevocation | None = None
    # The groups within the receiver, hashed so that only a device that knows one can recognise it.
    within: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_WITHIN)] = ()


class Known(Shape, frozen=True, tag=16):
    ids: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_KNOWN_BATCH)]


class Account(Shape, frozen=True):
    """The sender has every entry at and below the path that the revocation's signer countersigned."""

    revocation: Bytes32
    path: bytes


class News(Shape, frozen=True, tag=17):
    notices: tuple[Notice, ...]
    accounts: tuple[Account, ...] = ()
    more: bool = False


class Chunk(Struct, frozen=True):
    """Travels as a raw frame, not as CBOR."""

    data: bytes


Query = Compare | Listing
SyncMessage = Known | News | Query | Answer | Entries | Fetch | Chunk | Missing | Ready | Level
Message = Hello | Reveal | Offer | NoMatch | Proof | Denial | Bye | Ping | SyncMessage

_CBOR_FRAME = b"\x00"
_CHUNK_FRAME = b"\x01"
_COMPRESSED_FRAME = b"\x02"

_decode: cbor.Decoder[Message] = cbor.Decoder(
    reduce(or_, (kind for kind in get_args(Message) if kind is not Chunk))
)


class Codec:
    """Between messages and frames, for one connection."""

    def __init__(self) -> None:
        self._compressor = Compressor()
        self._decompressor = Decompressor()

    def encode(self, message: Message) -> bytes:
        if not isinstance(message, Chunk):
            return _CBOR_FRAME + cbor.encode(message)
        packed = self._compressor.compress(message.data)
        return _CHUNK_FRAME + message.data if packed is None else _COMPRESSED_FRAME + packed

    def decode(self, body: bytes | memoryview) -> Message:
        kind, rest = body[:1], body[1:]
        if kind == _CHUNK_FRAME:
            return Chunk(bytes(rest))
        if kind == _COMPRESSED_FRAME:
            return Chunk(self._decompressor.decompress(rest))
        if kind == _CBOR_FRAME:
            return _decode(bytes(rest))
        raise Malformed("a frame is of an unknown kind")


def pack_entries(entries: Iterable[SignedEntry]) -> Iterator[Entries]:
    """Batches of bounded size, each naming a capability once."""
    capabilities: dict[bytes, int] = {}
    items: list[Item] = []
    size = 0
    for signed in entries:
        if signed.capability not in capabilities:
            capabilities[signed.capability] = len(capabilities)
            size += len(signed.capability)
        number, countersignature = capabilities[signed.capability], signed.countersignature
        items.append(Item(number, signed.entry, signed.signature, signed.payload, countersignature))
        size += len(signed.entry) + len(signed.signature) + len(signed.payload) + len(countersignature or b"")
        if size >= limits.ENTRY_BATCH_BYTES:
            yield Entries(tuple(capabilities), tuple(items))
            capabilities, items, size = {}, [], 0
    if items:
        yield Entries(tuple(capabilities), tuple(items))
