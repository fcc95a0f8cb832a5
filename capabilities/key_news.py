"""The notices of a sealed space: they announce epochs and carry keys from granters to receivers."""

from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, ClassVar

from msgspec import Meta

from capabilities.approvals import MAX_APPROVALS, Approval
from capabilities.cbor import Bytes32
from capabilities.errors import Unauthorised
from capabilities.grants import read_capability
from capabilities.keys import digest, is_group
from capabilities.meadowcap import Capability, is_sealed
from capabilities.signed_notices import SignedNotice

MARK_SIZE = 16
Mark = Annotated[bytes, Meta(min_length=MARK_SIZE, max_length=MARK_SIZE)]
"""A mark is the first bytes of the hash that identifies an epoch, a route or a release."""

FIRST_EPOCH = bytes(MARK_SIZE)


class _Signed(SignedNotice, frozen=True):
    """The base of key notices."""

    context: ClassVar[bytes] = b"willowd key news"

    def _check(self, namespace: bytes, signer: bytes) -> None:
        if not is_sealed(namespace):
            raise Unauthorised("news of keys is about a space that is not sealed")
        self.check_signer(signer)


class Epoch(_Signed, frozen=True, tag=3):
    """The owner's announcement of a new content key, with the marks of all access that ended before it.

    The list tells a granter who must not get the key, even if a mirror withholds the revocation.
    """

    namespace: Bytes32
    ends: tuple[Mark, ...]

    @property
    def mark(self) -> bytes:
        return self.id[:MARK_SIZE]

    def verify(self) -> None:
        self._check(self.namespace, self.namespace)


class _AboutHolder(_Signed, frozen=True):
    """The base of notices about one device's keys under one read capability."""

    capability: bytes
    holder: Bytes32  # This is the capability's receiver, or a member if the receiver is a group.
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
        may_be_holder = self.holder == read.receiver or is_group(read.receiver)
        if not read.delegations or not may_be_holder:
            raise Unauthorised("news of keys is about a device that its grant is not for")
        self._check(read.namespace, self.signer)


class KeyNote(_AboutHolder, frozen=True, tag=4):
    """The keys for a grant's path, sent by the granter in a box that only the holder can open."""

    earlier: tuple[Mark, ...]
    locked: bool  # A locked note is also encrypted with the name key, which the holder got from its ticket.
    box: bytes

    @property
    def epochs(self) -> tuple[bytes, ...]:
        return (*self.earlier, self.epoch)


class Receipt(_AboutHolder, frozen=True, tag=5):
    """The holder's statement that it has an epoch's key."""

    @property
    def signer(self) -> bytes:
        return self.holder


class KeyWish(_AboutHolder, frozen=True, tag=7):
    """A request for keys from a device that a group admits only with approvals.

    It carries those approvals, because the granter does not otherwise know of them.
    """

    approvals: Annotated[tuple[Approval, ...], Meta(max_length=MAX_APPROVALS)]

    @property
    def signer(self) -> bytes:
        return self.holder

    def verify(self) -> None:
        super().verify()
        for approval in self.approvals:
            approval.verify()


class Release(_AboutHolder, frozen=True, tag=6):
    """The granter's statement that a holder of this epoch has lost access, although nothing was revoked."""


KeyNotice = Epoch | KeyNote | Receipt | Release | KeyWish


def mark_of(capability: Capability, member: bytes | None = None) -> bytes:
    """Returns the mark of a grant, or of one member's share in a group's grant."""
    full = digest(capability.route + member) if member else capability.route
    return full[:MARK_SIZE]


def expiry_mark_of(capability: Capability) -> bytes:
    """Returns the mark of an expiry that only the owner's clock has shown. It bars nobody from a key."""
    return digest(b"willowd expiry" + capability.route)[:MARK_SIZE]


class KeyNews:
    """Owns one space's key notices, by kind and in the order they were learnt. It never changes."""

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
        """Returns the newest announced epoch among `epochs`, or `FIRST_EPOCH` if none is announced.

        The newest epoch is the one that lists the most ended marks.
        """
        announced = [epoch for epoch in epochs if epoch in self.epochs]
        return max(announced, key=lambda mark: (len(self.epochs[mark].ends), mark), default=FIRST_EPOCH)

    def has_ended(self, capability: Capability, member: bytes | None = None) -> bool:
        """Returns True if an epoch lists the grant, a grant above it, or the member's share, as ended."""
        return mark_of(capability, member) in self.ends or any(
            link[:MARK_SIZE] in self.ends for link in capability.links
        )

    def approvals(self, holder: bytes) -> list[Approval]:
        """Returns the approvals that `holder` has sent with its requests for keys."""
        return [approval for wish in self.wishes if wish.holder == holder for approval in wish.approvals]

    def holders(self) -> dict[tuple[Capability, bytes], set[bytes]]:
        """Returns, for each pair of read capability and holder, the epochs whose keys it was sent."""
        sent: dict[tuple[Capability, bytes], set[bytes]] = {}
        for note in self.notes:
            sent.setdefault((note.read, note.holder), set()).update(note.epochs)
        return sent
