"""Proofs, bound to one connection, that a device may use a read capability."""

from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from capabilities.access import Access, Lapse
from capabilities.approvals import MAX_APPROVALS, Approval
from capabilities.cbor import Bytes32, Shape
from capabilities.errors import Unauthorised
from capabilities.grants import read_capability
from capabilities.group_versions import SignedVersion
from capabilities.keys import SecretKey, is_group, verifies
from capabilities.meadowcap import Capability

# No handover or entry that a device signs begins with these bytes.
_TAG = b"willowd read proof"


class Membership(Shape, frozen=True):
    """The evidence that a device adds to its claim when the capability's receiver is a group."""

    device: Bytes32
    versions: tuple[SignedVersion, ...]
    approvals: Annotated[tuple[Approval, ...], Meta(max_length=MAX_APPROVALS)]


class Claim(Shape, frozen=True):
    """An encoded read capability, with the device's signature that binds it to one connection or pack."""

    capability: bytes
    signature: bytes
    membership: Membership | None = None


class ProvedGrant(Struct, frozen=True):
    """A read capability together with the device that uses it.

    `check_claim` makes one from a peer's claim. The gateway makes one for a token's issuer, and `pack` for
    the pack's receiver. Access can end at any time, so ask `lapse` before relying on it.
    """

    capability: Capability
    device: bytes
    versions: tuple[SignedVersion, ...] = ()
    approvals: tuple[Approval, ...] = ()

    def lapse(self, access: Access, now: int) -> Lapse | None:
        """Returns the reason why the device may not use the capability now, or None if it may."""
        return access.lapse(self.capability, self.device, self.approvals, now)


class LapsedGrant(Struct, frozen=True):
    """A correctly signed claim to a capability that gives no access. The claimant may not know that yet."""

    capability: Capability
    device: bytes
    lapse: Lapse


def claim(key: SecretKey, capability: Capability, binding: bytes, access: Access, now: int) -> Claim:
    """Returns this device's claim to a read capability.

    On a connection, `binding` is this side's challenge followed by the handshake hash.
    """
    membership = None
    if is_group(capability.receiver):
        roots = _roots(capability.receiver, access)
        approvals = approvals_for(capability.receiver, access, now)
        evidence = access.groups.evidence(roots, [key.public, *(a.signer for a in approvals)])
        membership = Membership(key.public, tuple(version.signed for version in evidence), approvals)
    return Claim(capability.encoded, key.sign(_TAG + binding), membership)


def approvals_for(group: bytes, access: Access, now: int) -> tuple[Approval, ...]:
    """Returns this device's unexpired approvals for the group and its nested groups.

    If there are more than `MAX_APPROVALS`, those that last longest are kept.
    """
    within = {version.group for version in access.groups.closure(_roots(group, access))}
    running = [a for a in access.approvals if a.petition.group in within and now < a.petition.end]
    return tuple(sorted(running, key=lambda approval: approval.petition.end)[-MAX_APPROVALS:])


def claimed_capability(claimed: Claim, binding: bytes) -> Capability:
    """Verifies a claim's chain and signature, and returns its capability. Raises `Invalid` otherwise.

    Expiry, revocation and group membership are left to `check_claim`.
    """
    capability = read_capability(claimed.capability)
    fits_receiver = (claimed.membership is not None) == is_group(capability.receiver)
    if not fits_receiver or not verifies(_claimant(claimed, capability), _TAG + binding, claimed.signature):
        raise Unauthorised("the proof is not the receiver's, for this connection")
    return capability


def check_claim(claimed: Claim, binding: bytes, access: Access, now: int) -> ProvedGrant | LapsedGrant:
    """Checks a claim in full. Raises `Invalid` if it is forged or malformed."""
    capability = claimed_capability(claimed, binding)
    proved = ProvedGrant(capability, _claimant(claimed, capability))
    if claimed.membership and access.is_live(capability, now):
        for approval in claimed.membership.approvals:
            approval.verify()
        proved = replace(proved, versions=claimed.membership.versions, approvals=claimed.membership.approvals)
        access = replace(access, groups=access.groups.extended(proved.versions))
    lapse = proved.lapse(access, now)
    return proved if lapse is None else LapsedGrant(capability, proved.device, lapse)


def _roots(group: bytes, access: Access) -> list[bytes]:
    """Returns the group, and the groups that peers have reported as nested in it."""
    return [group, *(inner for outer, inner in access.within if outer == group)]


def _claimant(claimed: Claim, capability: Capability) -> bytes:
    return claimed.membership.device if claimed.membership else capability.receiver
