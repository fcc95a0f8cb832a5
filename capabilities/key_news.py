"""The access news of a sealed space: epochs, and keys on their way down the tree of grants."""

from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, Self

from msgspec import Meta
from msgspec.structs import replace

from capabilities import cbor
from capabilities.approvals import MAX_APPROVALS, Approval
from capabilities.cbor import Bytes32, Bytes64, Shape
from capabilities.errors import Unauthorised
from capabilities.grants import read_capability
from capabilities.keys import SIGNATURE_SIZE, SecretKey, digest, is_group, verifies
from capabilities.meadowcap import Capability, is_sealed

MARK_SIZE = 16
Mark = Annotated[bytes, Meta(min_length=MARK_SIZE, max_length=MARK_SIZE)]
"""The start of a hash: of an epoch, a route or a release."""

FIRST_EPOCH = bytes(MARK_SIZE)
UNSIGNED = bytes(SIGNATURE_SIZE)

_TAG = b"willowd key news"


class _Signed(Shape, frozen=True, dict=True):
    signature: Bytes64

    @cached_property
    def id(self) -> bytes:
        return digest(_TAG + cbor.encode(replace(self, signature=UNSIGNED)))

    def signed_by(self, key: SecretKey) -> Self:
        return replace(self, signature=key.sign(_TAG + self.id))

    def _check(self, namespace: bytes, signer: bytes) -> None:
        if not is_sealed(namespace) or not verifies(signer, _TAG + self.id, self.signature):
            raise Unauthorised("news of keys has a wrong signature")


class Epoch(_Signed, frozen=True, tag=3):
    """The owner's word that there is a new content key. It lists all that has ended before it.

    So a granter knows whom not to give the key to, even if a mirror keeps the revocation from it.
    """

    namespace: Bytes32
    ends: tuple[Mark, ...]

    @property
    def mark(self) -> bytes:
        return self.id[:MARK_SIZE]

    def verify(self) -> None:
        self._check(self.namespace, self.namespace)


class _AboutHolder(_Signed, frozen=True):
    capability: bytes
    holder: Bytes32  # its receiver, or a member of the group that is
    epoch: Mark

    @cached_property
    def read(self) -> Capability:
        return read_capability(self.capability)

    @property
    def namespace(self) -> bytes:
        return self.read.namespace

    @property
    def signer(self) -> bytes:
        return self.read.parent.receiver

    def verify(self) -> None:
        read = self.read
        if not read.delegations or not (self.holder == read.receiver or is_group(read.receiver)):
            raise Unauthorised("news of keys is about a device that its grant is not for")
        self._check(read.namespace, self.signer)


class KeyNote(_AboutHolder, frozen=True, tag=4):
    """The granter's keys for the grant's path, in a box that only the holder opens."""

    earlier: tuple[Mark, ...]
    locked: bool  # with the name key, which the holder has from its ticket
    box: bytes

    @property
    def epochs(self) -> tuple[bytes, ...]:
        return (*self.earlier, self.epoch)


class Receipt(_AboutHolder, frozen=True, tag=5):
    """The holder's word that it has an epoch's key."""

    @property
    def signer(self) -> bytes:
        return self.holder


class KeyWish(_AboutHolder, frozen=True, tag=7):
    """Asks for keys, for a device that proves a group only with approvals. Only it knows of those."""

    approvals: Annotated[tuple[Approval, ...], Meta(max_length=MAX_APPROVALS)]

    @property
    def signer(self) -> bytes:
        return self.holder

    def verify(self) -> None:
        super().verify()
        for approval in self.approvals:
            approval.verify()


class Release(_AboutHolder, frozen=True, tag=6):
    """The granter's word that a holder of this epoch is out, though nothing was revoked."""


KeyNotice = Epoch | KeyNote | Receipt | Release | KeyWish


def mark_of(capability: Capability, member: bytes | None = None) -> bytes:
    """Of a grant, or of one member's part in a group's."""
    return (digest(capability.route + member) if member else capability.route)[:MARK_SIZE]


class KeyNews:
    """All of it for one space, in the order that it was learnt."""

    def __init__(self, notices: Iterable[KeyNotice]) -> None:
        known = list(notices)
        self.epochs = {notice.mark: notice for notice in known if isinstance(notice, Epoch)}
        self.notes = [notice for notice in known if isinstance(notice, KeyNote)]
        self.receipts = [notice for notice in known if isinstance(notice, Receipt)]
        self.releases = [notice for notice in known if isinstance(notice, Release)]
        self.wishes = [notice for notice in known if isinstance(notice, KeyWish)]
        self.ends = frozenset(mark for epoch in self.epochs.values() for mark in epoch.ends)
        self.newest = self.newest_of(self.epochs)

    def knows(self, epoch: bytes) -> bool:
        return epoch == FIRST_EPOCH or epoch in self.epochs

    def newest_of(self, epochs: Iterable[bytes]) -> bytes:
        announced = [epoch for epoch in epochs if epoch in self.epochs]
        return max(announced, key=lambda mark: (len(self.epochs[mark].ends), mark), default=FIRST_EPOCH)

    def has_ended(self, capability: Capability, member: bytes | None = None) -> bool:
        return mark_of(capability, member) in self.ends or any(
            link[:MARK_SIZE] in self.ends for link in capability.links
        )

    def approvals(self, holder: bytes) -> list[Approval]:
        return [approval for wish in self.wishes if wish.holder == holder for approval in wish.approvals]

    def holders(self) -> dict[tuple[Capability, bytes], set[bytes]]:
        """The epochs that each has been sent."""
        sent: dict[tuple[Capability, bytes], set[bytes]] = {}
        for note in self.notes:
            sent.setdefault((note.read, note.holder), set()).update(note.epochs)
        return sent
