"""A commit-and-reveal exchange that produces a challenge which neither side can choose."""

from msgspec import Struct

from capabilities.keys import Random, digest
from protocol.errors import PeerError

NONCE_SIZE = 32


class Challenges(Struct, frozen=True):
    """The values that each side signs in its proofs and uses to salt its offer."""

    own: bytes
    peer: bytes
    handshake_hash: bytes


class ChallengeExchange:
    """Owns this side's nonce and the peer's commitment on one connection, for one thread at a time."""

    def __init__(self, random: Random) -> None:
        self._nonce = random(NONCE_SIZE)
        self._peer_commitment: bytes | None = None
        self.commitment = digest(self._nonce)

    def reveal(self, peer_commitment: bytes) -> bytes:
        """Stores the peer's commitment, and only then returns this side's nonce."""
        # Echoing the commitment and then the nonce would force the challenge to zero.
        if peer_commitment == self.commitment:
            raise PeerError("the commitment is an echo")
        self._peer_commitment = peer_commitment
        return self._nonce

    def finish(self, peer_nonce: bytes, handshake_hash: bytes, *, dialler: bool) -> Challenges:
        """Checks the peer's nonce against its commitment, and returns the challenges of both sides."""
        if digest(peer_nonce) != self._peer_commitment:
            raise PeerError("the nonce does not match its commitment")
        drawn = bytes(ours ^ theirs for ours, theirs in zip(self._nonce, peer_nonce, strict=True))
        # The two challenges differ, so that neither side can reflect the other's proof.
        inverted = bytes(byte ^ 0xFF for byte in drawn)
        own, peer = (drawn, inverted) if dialler else (inverted, drawn)
        return Challenges(own, peer, handshake_hash)
