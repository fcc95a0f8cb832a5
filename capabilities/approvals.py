"""Approvals: signed statements that a device may act as a member of a group for a limited time."""

from collections import defaultdict
from collections.abc import Iterable

from capabilities import cbor
from capabilities.cbor import Bytes32, Bytes64, Natural, Shape
from capabilities.errors import Unauthorised
from capabilities.keys import SecretKey, verifies

# This limits the approvals in one proof, because each costs a signature check.
MAX_APPROVALS = 64

_TAG = b"willowd approval"


class Petition(Shape, frozen=True):
    """A request that `device` may act for `group` until the timestamp `end`."""

    group: Bytes32
    device: Bytes32
    end: Natural


class Approval(Shape, frozen=True):
    """A petition with one approver's signature."""

    petition: Petition
    signer: Bytes32
    signature: Bytes64

    def verify(self) -> None:
        if not verifies(self.signer, _TAG + cbor.encode(self.petition), self.signature):
            raise Unauthorised("an approval has a wrong signature")


def approve(key: SecretKey, petition: Petition) -> Approval:
    return Approval(petition, key.public, key.sign(_TAG + cbor.encode(petition)))


def approvers(approvals: Iterable[Approval], device: bytes, now: int) -> dict[bytes, set[bytes]]:
    """Returns, for each group, the signers whose approval of `device` has not expired."""
    found = defaultdict(set)
    for approval in approvals:
        if approval.petition.device == device and now < approval.petition.end:
            found[approval.petition.group].add(approval.signer)
    return dict(found)
