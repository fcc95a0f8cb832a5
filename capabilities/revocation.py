"""Revocations, and the countersignatures that keep a revoked writer's earlier work."""

from collections.abc import Iterable

from msgspec import Struct

from capabilities import cbor
from capabilities.cbor import Bytes32, Bytes64, Shape
from capabilities.errors import Unauthorised
from capabilities.keys import KEY_SIZE, SecretKey, digest, is_group, verifies
from capabilities.meadowcap import MAX_DELEGATIONS, Capability, decode_capability, verified_capability

# The rank of an entry that nobody has countersigned.
UNRANKED = MAX_DELEGATIONS + 1

_REVOCATION_TAG = b"willowd revocation"
_COUNTERSIGNATURE_TAG = b"willowd countersignature"


class SignedRevocation(Shape, frozen=True, tag=1):
    """As it travels: the chain up to the delegation that it ends."""

    capability: bytes
    signer: Bytes32
    signature: Bytes64

    @property
    def id(self) -> bytes:
        return digest(cbor.encode(self))

    def verify(self) -> None:
        verified_capability(self.capability).rank_of(self.signer)
        if not verifies(self.signer, _REVOCATION_TAG + digest(self.capability), self.signature):
            raise Unauthorised("a revocation has a wrong signature")


class Revocation(Struct, frozen=True):
    id: bytes
    capability: Capability
    rank: int  # its signer's
    signed: SignedRevocation

    @classmethod
    def trusting(cls, signed: SignedRevocation) -> "Revocation":
        capability = decode_capability(signed.capability)
        return cls(signed.id, capability, capability.rank_of(signed.signer), signed)


class Revocations:
    """Each kills by route, so it ends a whole grant even if the revoker had seen only half of it."""

    def __init__(self, revocations: Iterable[Revocation] = ()) -> None:
        self.by_id = {revocation.id: revocation for revocation in revocations}
        self._by_link: dict[bytes, list[Revocation]] = {}
        for revocation in self.by_id.values():
            ended = revocation.capability
            links = [ended.route]
            if is_group(ended.receiver):  # its members write through the granter's bench
                links.append(ended.parent.route_to(ended.area, ended.parent.receiver))
            for link in links:
                self._by_link.setdefault(link, []).append(revocation)

    def deciding(self, capability: Capability) -> list[Revocation]:
        """Of those that kill it, the ones whose signer stands earliest in the chain.

        That signer says which entries stay. Otherwise a revoked writer could wipe out, or let in, the work
        of those below it by revoking them in turn.
        """
        found = [revocation for link in capability.links for revocation in self._by_link.get(link, ())]
        best = min((revocation.rank for revocation in found), default=None)
        return sorted((r for r in found if r.rank == best), key=lambda revocation: revocation.id)

    def kills(self, capability: Capability) -> bool:
        return not self._by_link.keys().isdisjoint(capability.links)

    def needed_rank(self, capability: Capability) -> int:
        """An entry under this capability stands if its rank is no greater."""
        return self.deciding(capability)[0].rank if self.kills(capability) else UNRANKED


def revoke(key: SecretKey, capability: Capability) -> SignedRevocation:
    capability.rank_of(key.public)
    return SignedRevocation(capability.encoded, key.public, key.sign(_REVOCATION_TAG + capability.id))


def countersign(key: SecretKey, entry_id: bytes) -> bytes:
    return key.public + key.sign(_COUNTERSIGNATURE_TAG + entry_id)


def countersigned_rank(countersignature: bytes | None, entry_id: bytes, capability: Capability) -> int:
    if countersignature is None:
        return UNRANKED
    signer, signature = countersignature[:KEY_SIZE], countersignature[KEY_SIZE:]
    if not verifies(signer, _COUNTERSIGNATURE_TAG + entry_id, signature):
        raise Unauthorised("an entry has a wrong countersignature")
    return capability.rank_of(signer)
