"""Pairing by a short code: SPAKE2, bound to a Noise channel.

    guest --Knock--> host --Reply--> guest --Introduction--> host --Gift--> guest

Each side learns from one run only whether the other's code was its own, so a run is one guess.
"""

import hmac
from typing import Annotated

from blake3 import blake3
from msgspec import Meta
from spake2 import SPAKE2_A, SPAKE2_B

from capabilities import cbor
from capabilities.cbor import Bytes32, Bytes64, Natural, Shape
from capabilities.keys import Random, SecretKey, verifies
from protocol.errors import PeerError

# Room for a ticket with the longest chain.
MAX_MESSAGE = 64 * 1024

_TAG = b"willowd pairing"


class Knock(Shape, frozen=True, tag=0):
    number: Natural  # the code's first part, which is no secret
    share: bytes


class Reply(Shape, frozen=True, tag=1):
    share: bytes
    confirmation: Bytes32


class Introduction(Shape, frozen=True, tag=2):
    confirmation: Bytes32
    device: Bytes32
    signature: Bytes64
    name: Annotated[str, Meta(max_length=64)]


class Gift(Shape, frozen=True, tag=3):
    host: Introduction
    ticket: str


class Refusal(Shape, frozen=True, tag=4):
    """With no reason, the host has no code of that number."""

    reason: Annotated[str, Meta(max_length=200)] = ""


Message = Knock | Reply | Introduction | Gift | Refusal

decode: cbor.Decoder[Message] = cbor.Decoder(Message)


class WrongCode(Exception):
    pass


class Pairing:
    """One side of one run."""

    def __init__(self, code: str, handshake_hash: bytes, random: Random, *, host: bool) -> None:
        self._handshake_hash = handshake_hash
        self._own, self._other = (b"host", b"guest") if host else (b"guest", b"host")
        # With the handshake hash in it, a machine in the middle gives the two sides different keys.
        side = SPAKE2_B if host else SPAKE2_A
        self._spake = side(code.encode(), idA=_TAG, idB=handshake_hash, entropy_f=random)
        self._key = b""
        self.share: bytes = self._spake.start()

    def finish(self, share: bytes) -> bytes:
        """Returns this side's confirmation."""
        try:
            self._key = self._spake.finish(share)
        except Exception:  # noqa: BLE001 - spake2 raises several kinds, plain Exception among them
            raise PeerError("the pairing has a bad key") from None
        return self._confirmation(self._own)

    def confirm(self, confirmation: bytes) -> None:
        if not hmac.compare_digest(confirmation, self._confirmation(self._other)):
            raise WrongCode

    def introduce(self, key: SecretKey, name: str) -> Introduction:
        signature = key.sign(_TAG + self._own + self._handshake_hash)
        return Introduction(self._confirmation(self._own), key.public, signature, name)

    def meet(self, other: Introduction) -> None:
        self.confirm(other.confirmation)
        if not verifies(other.device, _TAG + self._other + self._handshake_hash, other.signature):
            raise PeerError("the introduction is not that device's")

    def _confirmation(self, side: bytes) -> bytes:
        return blake3(side, key=self._key).digest()
