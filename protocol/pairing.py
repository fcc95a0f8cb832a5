"""Pairing by a short code: SPAKE2, bound to a Noise channel.

    guest   Hello         Introduction         Choice        Receipt
    host           Reply                Terms          Gift

The first release has a shorter form, which a guest asks for with `Knock`:

    guest   Knock         Introduction
    host           Reply                Gift

A run tells each side only whether the two codes were equal, so an attacker gets one guess for each run.
"""

import hmac
from typing import Annotated

from blake3 import blake3
from msgspec import Meta

from capabilities import cbor
from capabilities.cbor import Bytes32, Bytes64, Natural, Shape
from capabilities.keys import Random, SecretKey, verifies
from protocol.errors import PeerError

# A guest's messages are small. A host's has room for the longest ticket.
MAX_FROM_GUEST = 64 * 1024
MAX_FROM_HOST = 1024 * 1024

_TAG = b"willowd pairing"


class Knock(Shape, frozen=True, tag=0):
    """The guest's first message, with its SPAKE2 share."""

    number: Natural  # This is the first part of the code, which is not secret.
    share: bytes


class Reply(Shape, frozen=True, tag=1):
    """The host's SPAKE2 share, and its proof that it has derived the key."""

    share: bytes
    confirmation: Bytes32


class Introduction(Shape, frozen=True, tag=2):
    """One side's key confirmation, device key and name, with a signature bound to the channel."""

    confirmation: Bytes32
    device: Bytes32
    signature: Bytes64
    name: Annotated[str, Meta(max_length=64)]


class Gift(Shape, frozen=True, tag=3):
    """The host's last message, with its introduction and the guest's ticket."""

    host: Introduction
    ticket: str


class Refusal(Shape, frozen=True, tag=4):
    """The host refuses the guest. An empty reason means that it has no code with that number."""

    reason: Annotated[str, Meta(max_length=200)] = ""


class Hello(Knock, frozen=True, tag=5):
    """The first message of a guest that wants to hear the terms before the code is used up."""


class Terms(Shape, frozen=True, tag=6):
    """What the code gives. The host sends it only to a guest that has shown that it knows the code."""

    host: Introduction
    namespace: Bytes32
    # The guest may write in these spaces: the one that is shared, and those whose folders lie inside it.
    writable: Annotated[tuple[Bytes32, ...], Meta(max_length=256)]


class Choice(Shape, frozen=True, tag=7):
    """The guest's answer to the terms. If it declines, the code can still be used."""

    accepts: bool


class Receipt(Shape, frozen=True, tag=8):
    """The guest's last message, which says what became of the ticket."""

    has_joined: bool
    sends_files: bool  # The guest's folder held files, which now go to the host.


Message = Knock | Reply | Introduction | Gift | Refusal | Hello | Terms | Choice | Receipt

decode: cbor.Decoder[Message] = cbor.Decoder(Message)


class WrongCode(Exception):
    """The two sides did not use the same code on the same channel."""


class Pairing:
    """Owns one side's SPAKE2 state for one pairing attempt, for use by one thread at a time."""

    def __init__(self, code: str, handshake_hash: bytes, random: Random, *, host: bool) -> None:
        self._handshake_hash = handshake_hash
        self._own, self._other = (b"host", b"guest") if host else (b"guest", b"host")
        # The handshake hash is an input, so a man in the middle leaves the two sides with different keys.
        from spake2 import SPAKE2_A, SPAKE2_B  # It is slow to import, and few runs of the daemon pair.

        side = SPAKE2_B if host else SPAKE2_A
        self._spake = side(code.encode(), idA=_TAG, idB=handshake_hash, entropy_f=random)
        self._key = b""
        self.share: bytes = self._spake.start()

    def finish(self, share: bytes) -> bytes:
        """Derives the key from the other side's share, and returns this side's confirmation."""
        try:
            self._key = self._spake.finish(share)
        except Exception:  # noqa: BLE001 - spake2 raises several kinds, plain Exception among them
            raise PeerError("the pairing has a bad key") from None
        return self._confirmation(self._own)

    def confirm(self, confirmation: bytes) -> None:
        """Raises `WrongCode` unless the other side's confirmation shows that it has the same key."""
        if not hmac.compare_digest(confirmation, self._confirmation(self._other)):
            raise WrongCode

    def introduce(self, key: SecretKey, name: str) -> Introduction:
        signature = key.sign(_TAG + self._own + self._handshake_hash)
        return Introduction(self._confirmation(self._own), key.public, signature, name)

    def meet(self, other: Introduction) -> None:
        """Checks the other side's introduction. Raises `WrongCode` or `PeerError` if it is false."""
        self.confirm(other.confirmation)
        if not verifies(other.device, _TAG + self._other + self._handshake_hash, other.signature):
            raise PeerError("the introduction is not that device's")

    def _confirmation(self, side: bytes) -> bytes:
        return blake3(side, key=self._key).digest()
