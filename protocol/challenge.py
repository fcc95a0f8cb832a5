"""Drawing a challenge that neither side can choose: commit, then reveal."""

from msgspec import Struct

from capabilities.keys import Random, digest
from protocol.errors import PeerError

NONCE_SIZE = 32


class Challenges(Struct, frozen=True):
    """What each side signs, and salts its offer with."""

    own: bytes
    peer: bytes
    handshake_hash: bytes


class Draw:
    def __init__(self, random: Random) -> None:
        self._nonce = random(NONCE_SIZE)
        self._peer_commitment: bytes | None = None
        self.commitment = digest(self._nonce)

    def reveal(self, peer_commitment: bytes) -> bytes:
        """The nonce can be had only in return for the peer's commitment."""
        # Echoing the commitment and then the nonce would force the challenge to zero.
        if peer_commitment == self.commitment:
            raise PeerError("the commitment is an echo")
        self._peer_commitment = peer_commitment
        return self._nonce

    def finish(self, peer_nonce: bytes, handshake_hash: bytes, *, dialler: bool) -> Challenges:
        if digest(peer_nonce) != self._peer_commitment:
            raise PeerError("the nonce does not match its commitment")
        drawn = bytes(ours ^ theirs for ours, theirs in zip(self._nonce, peer_nonce, strict=True))
        # Different challenges, so that neither side can send the other's proof back.
        inverted = bytes(byte ^ 0xFF for byte in drawn)
        own, peer = (drawn, inverted) if dialler else (inverted, drawn)
        return Challenges(own, peer, handshake_hash)
