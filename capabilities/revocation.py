"""Revocations, and the countersignatures that keep a revoked writer's earlier work."""

from collections.abc import Iterable
from enum import IntEnum

from msgspec import Struct

from capabilities import cbor
from capabilities.cbor import Bytes32, Bytes64, Shape
from capabilities.errors import Unauthorised
from capabilities.keys import KEY_SIZE, SecretKey, digest, is_group, verifies
from capabilities.meadowcap import MAX_DELEGATIONS, Capability, decode_capability, verified_capability
from capabilities.signed_notices import SignedNotice

# This is the rank of an entry that nobody has countersigned.
UNRANKED = MAX_DELEGATIONS + 1

_REVOCATION_TAG = b"willowd revocation"
_COUNTERSIGNATURE_TAG = b"willowd countersignature"


class SignedRevocation(Shape, frozen=True, tag=1):
    """A revocation as it is sent and stored. `capability` is the chain up to the revoked delegation."""

    capability: bytes
    signer: Bytes32
    signature: Bytes64

    @property
    def id(self) -> bytes:
        return digest(cbor.encode(self))

    def verify(self) -> None:
        """Raises `Invalid` unless the chain is valid and one of its delegators signed the revocation."""
        verified_capability(self.capability).rank_of(self.signer)
        if not verifies(self.signer, _REVOCATION_TAG + digest(self.capability), self.signature):
            raise Unauthorised("a revocation has a wrong signature")


class Cause(IntEnum):
    """The reason for a revocation, which says who may vouch. If several are given, the greatest counts."""

    EXPIRY = 0
    REMOVAL = 1  # The writer was removed from a group.
    REVOKED = 2  # A user has revoked the writer, so nobody vouches.


class Ending(SignedNotice, frozen=True, tag=8):
    """A revoker's statement of the cause of its revocation. Without one, the cause is `REVOKED`."""

    revocation: SignedRevocation
    cause: Cause

    @property
    def capability(self) -> bytes:
        return self.revocation.capability

    def verify(self) -> None:
        self.revocation.verify()
        self.check_signer(self.revocation.signer)


class Revocation(Struct, frozen=True):
    """A decoded revocation."""

    id: bytes
    capability: Capability
    rank: int  # This is the signer's position in the capability's chain.
    signed: SignedRevocation

    @classmethod
    def unchecked(cls, signed: SignedRevocation) -> "Revocation":
        """Decodes a revocation without checking any signature."""
        capability = decode_capability(signed.capability)
        return cls(signed.id, capability, capability.rank_of(signed.signer), signed)


class Revocations:
    """Owns an index of revocations by route. It does not change once built, so it needs no lock.

    Matching by route ends both capabilities of a grant, even if the revoker had seen only one of them.
    """

    def __init__(self, revocations: Iterable[Revocation] = ()) -> None:
        self.by_id = {revocation.id: revocation for revocation in revocations}
        self._by_link: dict[bytes, list[Revocation]] = {}
        for revocation in self.by_id.values():
            ended = revocation.capability
            links = [ended.route]
            # A group's members write through the granter's bench, so that is revoked too.
            if is_group(ended.receiver):
                links.append(ended.parent.route_to(ended.area, ended.parent.receiver))
            for link in links:
                self._by_link.setdefault(link, []).append(revocation)

    def of(self, capability: Capability) -> list[Revocation]:
        """Returns every revocation that ends the capability."""
        return [revocation for link in capability.links for revocation in self._by_link.get(link, ())]

    def names(self, capability: Capability) -> bool:
        """Returns True if the capability's own delegation is revoked, and not just one that it rests on."""
        return capability.route in self._by_link

    def deciding(self, capability: Capability) -> list[Revocation]:
        """Returns those revocations of the capability whose signer is earliest in the chain.

        That signer decides which entries stay. Otherwise a revoked writer could erase or admit the work of
        its own delegates by revoking them in turn.
        """
        found = self.of(capability)
        best = min((revocation.rank for revocation in found), default=None)
        return sorted((r for r in found if r.rank == best), key=lambda revocation: revocation.id)

    def revokes(self, capability: Capability) -> bool:
        """Returns True if any delegation in the capability's chain is revoked."""
        return not self._by_link.keys().isdisjoint(capability.links)

    def needed_rank(self, capability: Capability) -> int:
        """Returns the highest countersigner's rank with which an entry under the capability stays valid."""
        return self.deciding(capability)[0].rank if self.revokes(capability) else UNRANKED


def revoke(key: SecretKey, capability: Capability) -> SignedRevocation:
    """Signs a revocation. Raises `Unauthorised` unless `key` signed one of the capability's delegations."""
    capability.rank_of(key.public)
    return SignedRevocation(capability.encoded, key.public, key.sign(_REVOCATION_TAG + capability.id))


def countersign(key: SecretKey, entry_id: bytes) -> bytes:
    """Returns a countersignature of the entry: the public key followed by its signature."""
    return key.public + key.sign(_COUNTERSIGNATURE_TAG + entry_id)


def countersigned_rank(countersignature: bytes | None, entry_id: bytes, capability: Capability) -> int:
    """Returns the countersigner's rank, or `UNRANKED` if there is none. Raises `Unauthorised` if forged."""
    if countersignature is None:
        return UNRANKED
    signer, signature = countersignature[:KEY_SIZE], countersignature[KEY_SIZE:]
    if not verifies(signer, _COUNTERSIGNATURE_TAG + entry_id, signature):
        raise Unauthorised("an entry has a wrong countersignature")
    return capability.rank_of(signer)
