"""Finds and proves the grants that overlap, without revealing any to a peer that does not know them."""

from collections.abc import Iterable, Iterator

from msgspec import Struct

from capabilities.access import Access
from capabilities.grants import Grant
from capabilities.keys import DIGEST_SIZE, Random, SecretKey, digest
from capabilities.meadowcap import Capability
from capabilities.paths import Path, encode_path, is_prefix
from capabilities.proofs import LapsedGrant, ProvedGrant, check_claim, claim, claimed_capability
from protocol import limits
from protocol.challenge import Challenges
from protocol.errors import PeerError
from protocol.messages import Offer, Proof

_OFFER_TAG = b"willowd overlap"


class Shared(Struct, frozen=True):
    """Two grants for one namespace, each proved to the other side."""

    own: Grant
    proved: ProvedGrant


class Overlap:
    """Owns the offers and proofs of one connection, for use by one thread at a time."""

    def __init__(self, key: SecretKey, challenges: Challenges, *, dialler: bool) -> None:
        self._key = key
        self._challenges = challenges
        self._dialler = dialler
        self._unshown: list[Grant] = []
        self._peer_offer: frozenset[bytes] = frozenset()
        self._peer: bytes | None = None
        self.shown: list[Grant] = []
        self.proved: list[ProvedGrant] = []
        self.lapsed: list[LapsedGrant] = []

    def offer(self, grants: Iterable[Grant], random: Random, others: Iterable[bytes] = ()) -> Offer:
        """Stores the grants that this side may prove. Returns the padded offer of their hashes and others."""
        self._unshown = [grant for grant in grants if grant not in self.shown]
        hashes = set(others)
        for grant in (*self.shown, *self._unshown):
            path = grant.area.path
            for length in range(len(path) + 1):
                whole = length == len(path)
                hashes.add(self._hash(self._challenges.own, grant.namespace, path[:length], whole=whole))
        while not hashes or len(hashes) % limits.OFFER_PADDING:
            hashes.add(random(DIGEST_SIZE))
        return Offer(tuple(sorted(hashes)))

    def take_offer(self, offer: Offer) -> None:
        self._peer_offer = frozenset(offer.hashes)

    def take_proof(self, proof: Proof, access: Access, now: int) -> list[Shared] | LapsedGrant:
        """Checks a peer's proof, and returns its pairs with the grants that this side has already proved.

        A lapsed grant is returned instead of raising an error, so that the peer keeps its other grants.
        """
        if len(self.proved) + len(self.lapsed) >= limits.MAX_PROOFS:
            raise PeerError("too many proofs")
        binding = self._challenges.peer + self._challenges.handshake_hash
        theirs = claimed_capability(proof, binding)
        if not any(_overlap(grant.read, theirs) for grant in (*self.shown, *self._unshown)):
            raise PeerError("the proof is for nothing that was offered")
        verdict = check_claim(proof, binding, access, now)
        if self._peer not in (None, verdict.device):
            raise PeerError("the proofs are from different devices")
        self._peer = verdict.device
        if isinstance(verdict, LapsedGrant):
            self.lapsed.append(verdict)
            return verdict
        self.proved.append(verdict)
        return [Shared(grant, verdict) for grant in self.shown if _overlap(grant.read, theirs)]

    def proofs_due(self, access: Access, now: int) -> Iterator[tuple[Proof, list[Shared]]]:
        """Yields a proof of each grant that may now be shown, with the pairs that the proof completes."""
        for grant in [grant for grant in self._unshown if self._may_show(grant)]:
            self._unshown.remove(grant)
            self.shown.append(grant)
            binding = self._challenges.own + self._challenges.handshake_hash
            made = claim(self._key, grant.read, binding, access, now)
            shared = [Shared(grant, p) for p in self.proved if _overlap(grant.read, p.capability)]
            yield Proof(made.capability, made.signature, made.membership), shared

    def is_offered_below(self, read: Capability) -> bool:
        """Returns True if the peer's offer has a grant for a path below that of this capability."""
        wanted = self._hash(self._challenges.peer, read.namespace, read.area.path, whole=False)
        return wanted in self._peer_offer

    def _may_show(self, grant: Grant) -> bool:
        """Returns True if the peer has shown that it knows the grant's path, or has proved a grant over it.

        When both sides offer the same whole path, the dialler proves first.
        """
        challenge, namespace, path = self._challenges.peer, grant.namespace, grant.area.path
        return (
            self.is_offered_below(grant.read)
            or (self._dialler and self._hash(challenge, namespace, path, whole=True) in self._peer_offer)
            or any(reaches(proved.capability, grant.read) for proved in self.proved)
        )

    def _hash(self, challenge: bytes, namespace: bytes, path: Path, *, whole: bool) -> bytes:
        salt = _OFFER_TAG + challenge + self._challenges.handshake_hash
        return digest(salt + bytes([whole]) + namespace + encode_path(path))


def reaches(outer: Capability, inner: Capability) -> bool:
    """Returns True if the path of `inner` lies at or below that of `outer`, in the same space."""
    return outer.namespace == inner.namespace and is_prefix(outer.area.path, inner.area.path)


def _overlap(one: Capability, other: Capability) -> bool:
    return one.touches(other.namespace, other.area.path)
