"""The messages of the protocol and their encoding. A message's tag is the first item of its array."""

from collections.abc import Iterable, Iterator
from functools import reduce
from operator import or_
from typing import Annotated, get_args

from msgspec import Meta, Struct

from capabilities import cbor
from capabilities.access import Lapse, Notice
from capabilities.cbor import Bytes32, Bytes64, Natural, Shape
from capabilities.errors import Malformed
from capabilities.proofs import Claim
from capabilities.recovery import RecoveryNotice
from capabilities.revocation import SignedRevocation
from capabilities.tokens import SignedEntry
from protocol import limits
from protocol.compression import Compressor, Decompressor

Position = Annotated[bytes, Meta(max_length=limits.MAX_POSITION)]


class Hello(Shape, frozen=True, tag=0):
    """The sender's protocol versions, and its commitment to a nonce."""

    versions: Annotated[tuple[Natural, ...], Meta(max_length=16)]
    commitment: Bytes32


class Reveal(Shape, frozen=True, tag=1):
    """The nonce that the sender committed to in `Hello`."""

    nonce: Bytes32


class Offer(Shape, frozen=True, tag=2):
    """Salted hashes of the paths of the sender's grants and of their prefixes, padded with random ones."""

    hashes: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_OFFER)]


class NoMatch(Shape, frozen=True, tag=3):
    """The sender has no grant to prove in reply to the first `Offer`."""


class Proof(Claim, frozen=True, tag=4):
    """The sender's claim to one read capability."""


class Bye(Shape, frozen=True, tag=5):
    """The sender is closing the connection."""

    reason: Annotated[str, Meta(max_length=200)]


class Ping(Shape, frozen=True, tag=6):
    """A keep-alive message that carries the sender's time."""

    clock: Natural
    port: Annotated[int, Meta(ge=0, le=65535)]  # The sender listens on this port.


class Span(Shape, frozen=True):
    """The entries of an area whose positions lie in [lower, upper)."""

    namespace: Bytes32
    area: bytes
    lower: Position
    upper: Position


class Compare(Shape, frozen=True, tag=7):
    """A query that asks whether the receiver's entries in a span have this fingerprint."""

    span: Span
    fingerprint: Bytes32


class Listing(Shape, frozen=True, tag=8):
    """A query that asks for the entries in a span, except those with the listed ids."""

    span: Span
    ids: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_LISTING)]


class Part(Shape, frozen=True):
    """One part of a split span. It starts where the previous part ends."""

    upper: Position
    fingerprint: Bytes32


class Answer(Shape, frozen=True, tag=9):
    """The end of the reply to a query. It has parts if the span was split for further queries."""

    parts: Annotated[tuple[Part, ...], Meta(max_length=limits.MAX_PARTS)]


class Item(Shape, frozen=True):
    """One entry of an `Entries` message. `capability` is an index into that message's capabilities."""

    capability: Natural
    entry: bytes
    signature: bytes
    payload: bytes
    countersignature: bytes | None


class Entries(Shape, frozen=True, tag=10):
    """A batch of signed entries, which lists each of their capabilities once."""

    capabilities: tuple[bytes, ...]
    items: tuple[Item, ...]

    def unpack(self) -> Iterator[SignedEntry]:
        for item in self.items:
            if item.capability >= len(self.capabilities):
                raise Malformed("an entry names a capability that was not sent")
            capability = self.capabilities[item.capability]
            yield SignedEntry(capability, item.entry, item.signature, item.payload, item.countersignature)


class Request(Shape, frozen=True):
    """A request for one chunk, by its hash and the id of an entry whose content includes it."""

    entry: Bytes32
    chunk: Bytes32


class Fetch(Shape, frozen=True, tag=11):
    """A batch of chunk requests. Each is answered, in order, by `Chunk` or `Missing`."""

    requests: Annotated[tuple[Request, ...], Meta(max_length=limits.MAX_REQUESTS)]


class Missing(Shape, frozen=True, tag=12):
    """The reply to a chunk request that the sender cannot or may not serve."""


class Ready(Shape, frozen=True, tag=13):
    """The content of the entries with these ids can now be fetched from the sender."""

    entries: tuple[Bytes32, ...]


class Level(Shape, frozen=True, tag=14):
    """The sender is idle after `received` sync messages. `whole` says that it could store everything."""

    received: Natural
    whole: bool


class Denial(Shape, frozen=True, tag=15):
    """The sender refuses the proved capability with this id, and gives the reason."""

    capability: Bytes32
    lapse: Lapse
    revocation: SignedRevocation | None = None
    # These are the groups nested in the capability's receiver. They are hashed, so that only a device that
    # already knows a group can recognise it.
    within: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_WITHIN)] = ()


class Known(Shape, frozen=True, tag=16):
    """The ids of access notices that the sender already has."""

    ids: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_KNOWN_BATCH)]


class Account(Shape, frozen=True):
    """The sender has every entry at and below the path that the revocation's signer countersigned."""

    revocation: Bytes32
    path: bytes


class News(Shape, frozen=True, tag=17):
    """A batch of access notices and accounts. `more` asks the receiver to wait for the next batch."""

    notices: tuple[Notice, ...]
    accounts: tuple[Account, ...] = ()
    more: bool = False


class Inquiry(Shape, frozen=True, tag=18):
    """A request for the news that the holder of a grant may have even if the grant has ended."""

    claim: Claim
    request: Bytes64  # This is the signature of the sender's `RegrantRequest` for the capability.
    known: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_KNOWN_BATCH)]
    has_successor: bool  # The sender knows of a successor to the space.


class Reply(Shape, frozen=True, tag=19):
    """The answer to the oldest unanswered `Inquiry`."""

    notices: tuple[RecoveryNotice, ...]
    # These are the ids of the inquirer's own entries that are set aside on the sender, and of those that
    # were until their versions were taken in.
    set_aside: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_KNOWN_BATCH)]
    taken_in: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_KNOWN_BATCH)]


class Recall(Shape, frozen=True, tag=20):
    """A request for the whole content of the entry with this id, which may have been superseded."""

    entry: Bytes32


class Recalled(Shape, frozen=True, tag=21):
    """The next piece of the answer to the oldest unanswered `Recall`. An empty piece ends that answer."""

    piece: Annotated[bytes, Meta(max_length=limits.MAX_RECALLED)]


class Enclose(Shape, frozen=True, tag=22):
    """A request to send small files of these namespaces with their entries. With none, it is withdrawn.

    The receiver sends no further entries once all that it has enclosed adds up to `allowance` bytes.
    """

    namespaces: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_PROOFS)]
    allowance: Natural


class Enclosed(Entries, frozen=True, tag=23):
    """A batch of entries, with the only chunk of each or else no bytes.

    A chunk that is shorter than its record says is compressed.
    """

    chunks: tuple[bytes, ...]


class Chunk(Struct, frozen=True):
    """The content of one chunk. It is sent as a raw or compressed frame, not as CBOR."""

    data: bytes


Query = Compare | Listing
# `isinstance` tries these in order, and most messages are chunks.
SyncMessage = (
    Chunk | Known | News | Query | Answer | Entries | Fetch | Missing | Ready | Level | Enclose | Enclosed
)
RecallMessage = Recall | Recalled
Message = (
    Hello
    | Reveal
    | Offer
    | NoMatch
    | Proof
    | Denial
    | Bye
    | Ping
    | Inquiry
    | Reply
    | SyncMessage
    | RecallMessage
)

_CBOR_FRAME = b"\x00"
_CHUNK_FRAME = b"\x01"
_COMPRESSED_FRAME = b"\x02"

_decode: cbor.Decoder[Message] = cbor.Decoder(
    reduce(or_, (kind for kind in get_args(Message) if kind is not Chunk))
)


class Codec:
    """Converts between messages and frame bodies.

    It owns one connection's compression state, and must be used by one thread at a time.
    """

    def __init__(self) -> None:
        self._compressor = Compressor()
        self._decompressor = Decompressor()

    def encode(self, message: Message) -> bytes:
        return b"".join(self.encode_in_parts(message))

    def encode_in_parts(self, message: Message) -> tuple[bytes, bytes]:
        """Returns a frame's first byte and the rest apart, so that a chunk need not be copied."""
        if not isinstance(message, Chunk):
            return _CBOR_FRAME, cbor.encode(message)
        packed = self._compressor.compress(message.data)
        return (_CHUNK_FRAME, message.data) if packed is None else (_COMPRESSED_FRAME, packed)

    def decode(self, body: bytes | memoryview) -> Message:
        kind, rest = body[:1], body[1:]
        if kind == _CHUNK_FRAME:
            return Chunk(bytes(rest))
        if kind == _COMPRESSED_FRAME:
            return Chunk(self._decompressor.decompress(rest))
        if kind == _CBOR_FRAME:
            return _decode(bytes(rest))
        raise Malformed("a frame is of an unknown kind")


def pack_entries(entries: Iterable[SignedEntry], most: float = limits.ENTRY_BATCH_BYTES) -> Iterator[Entries]:
    """Yields the entries in batches, each of which is closed once it has `most` bytes."""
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
        if size >= most:
            yield Entries(tuple(capabilities), tuple(items))
            capabilities, items, size = {}, [], 0
    if items:
        yield Entries(tuple(capabilities), tuple(items))
