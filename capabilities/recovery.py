"""The notices with which the members of a space move to its successor, and leave its old owner behind."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Annotated

from msgspec import Meta

from capabilities.cbor import Bytes32
from capabilities.errors import Unauthorised
from capabilities.grants import read_capability
from capabilities.key_news import Mark
from capabilities.keys import is_group
from capabilities.meadowcap import Capability
from capabilities.signed_notices import SignedNotice

# A space can be recovered this many times with one key.
MAX_PREDECESSORS = 64
# A device keeps this many requests for each space, since the old owner can make any number of keys.
MAX_REQUESTS = 1024
# No more than this many of them come from below one of the old owner's grants.
MAX_REQUESTS_EACH = 128
# A succession lists this many revoked grants, those that were heard of first.
MAX_REVOKED = 4096
# A box has room for the longest ticket.
MAX_BOX = 128 * 1024

_Keys = Annotated[tuple[Bytes32, ...], Meta(max_length=MAX_PREDECESSORS)]


class RecoveryKey(SignedNotice, frozen=True, tag=9):
    """The owner's announcement of the key that may name a successor to the space."""

    namespace: Bytes32
    key: Bytes32

    def verify(self) -> None:
        self.check_signer(self.namespace)


class Succession(SignedNotice, frozen=True, tag=10):
    """The recovery key's statement that a new space takes the place of earlier ones."""

    # The successor's own key signs this, so that no existing space can be named as a successor.
    announcement: RecoveryKey
    predecessors: _Keys
    owner: Bytes32
    former_owners: _Keys
    # These are the marks of the grants that the new owner knows to be revoked, which a granter may not.
    revoked: Annotated[tuple[Mark, ...], Meta(max_length=MAX_REVOKED)] = ()

    @property
    def successor(self) -> bytes:
        return self.announcement.namespace

    def verify(self) -> None:
        self.announcement.verify()
        self.check_signer(self.announcement.key)
        if self.successor in self.predecessors:
            raise Unauthorised("a space cannot succeed itself")


class _AboutOldGrant(SignedNotice, frozen=True):
    """The base of notices about one device and its read capability for a space that has a successor."""

    capability: bytes
    holder: Bytes32  # This is the capability's receiver, or a member if the receiver is a group.

    @cached_property
    def read(self) -> Capability:
        return read_capability(self.capability)

    def _check(self, signer: bytes) -> None:
        if self.holder != self.read.receiver and not is_group(self.read.receiver):
            raise Unauthorised("a notice is about a device that its grant is not for")
        self.check_signer(signer)


class Regrant(_AboutOldGrant, frozen=True, tag=11):
    """A ticket for the successor, in a box that only the holder of the old grant can open."""

    successor: Bytes32
    route: Bytes32  # This is the route of the grant in the ticket.
    write: bool
    # The new grant stands for this very old one, so what was passed on from that may be given again.
    replaces: bool
    signer: Bytes32
    box: Annotated[bytes, Meta(max_length=MAX_BOX)]

    def verify(self) -> None:
        self._check(self.signer)


class RegrantRequest(_AboutOldGrant, frozen=True, tag=12):
    """The holder's request for a grant in any successor of the space."""

    def verify(self) -> None:
        self._check(self.holder)


RecoveryNotice = RecoveryKey | Succession | Regrant | RegrantRequest


class Recoveries:
    """Owns the recovery notices that count, in the order that they were heard.

    It does not change once built, so it needs no lock.
    """

    def __init__(self, verified: Iterable[RecoveryNotice] = ()) -> None:
        """Keeps each notice that the earlier ones give a right to count, and leaves out the rest."""
        self.notices: dict[bytes, RecoveryNotice] = {}
        self.keys: dict[bytes, RecoveryKey] = {}
        self.by_successor: dict[bytes, Succession] = {}
        self.regrants: list[Regrant] = []
        self.requests: list[RegrantRequest] = []
        self.replaced: set[bytes] = set()  # These are the routes of the old grants that were given again.
        self._regranted: set[tuple[bytes, bytes]] = set()  # Each pair is a successor and a holder.
        self._request_counts: Counter[bytes] = Counter()
        for notice in verified:
            if notice.id not in self.notices and self._add(notice):
                self.notices[notice.id] = notice

    @property
    def succeeded(self) -> frozenset[bytes]:
        """Returns the spaces that have a successor."""
        return frozenset(old for successor in self.by_successor for old in self.predecessors(successor))

    def predecessors(self, namespace: bytes) -> list[bytes]:
        """Returns the spaces that this one succeeds. Only those with the same recovery key count."""
        succession = self.by_successor.get(namespace)
        return self._with_its_key(succession) if succession else []

    def successions_of(self, namespace: bytes) -> list[Succession]:
        """Returns each notice that names a successor to the space, with the first that was heard first."""
        return [notice for notice in self.by_successor.values() if namespace in self._with_its_key(notice)]

    def to_follow(self, namespace: bytes) -> Succession | None:
        """Returns the notice that is reached by following the first one of each space in turn, if any."""
        followed: dict[bytes, Succession] = {}
        while (found := self.successions_of(namespace)) and found[0].successor not in followed:
            namespace = found[0].successor
            followed[namespace] = found[0]
        return followed.get(namespace)

    def rivals(self, namespace: bytes) -> list[Succession]:
        """Returns the notices of other successors to this space's predecessors, which it does not succeed."""
        line = {namespace, *self.predecessors(namespace)}
        return [
            notice
            for notice in self.by_successor.values()
            if notice.successor not in line and not line.isdisjoint(self._with_its_key(notice))
        ]

    def has_regrant(self, successor: bytes, holder: bytes) -> bool:
        return (successor, holder) in self._regranted

    def _with_its_key(self, succession: Succession) -> list[bytes]:
        key = succession.announcement.key
        return [old for old in succession.predecessors if old in self.keys and self.keys[old].key == key]

    def _add(self, notice: RecoveryNotice) -> bool:
        """Indexes a notice and returns True, or returns False if it does not count."""
        match notice:
            case RecoveryKey() if notice.namespace not in self.keys:
                self.keys[notice.namespace] = notice
            case Succession() if notice.successor not in self.by_successor and self._with_its_key(notice):
                self.by_successor[notice.successor] = notice
                self.keys.setdefault(notice.successor, notice.announcement)
            case Regrant() if self._may_regrant(notice):
                self.regrants.append(notice)
                self.replaced.update([notice.read.route] if notice.replaces else [])
                self._regranted.add((notice.successor, notice.holder))
            case RegrantRequest() if self._may_request(notice.read):
                self.requests.append(notice)
                self._request_counts.update((notice.read.namespace, notice.read.origin))
            case _:
                return False
        return True

    def _may_regrant(self, notice: Regrant) -> bool:
        """Returns True if the signer is the new owner, or is the old granter and has a new grant itself."""
        if notice.read.namespace not in self.predecessors(notice.successor):
            return False
        is_granter = notice.signer == notice.read.parent.receiver
        return notice.signer == self.by_successor[notice.successor].owner or (
            is_granter and self.has_regrant(notice.successor, notice.signer)
        )

    def _may_request(self, read: Capability) -> bool:
        counts = self._request_counts
        has_room = counts[read.namespace] < MAX_REQUESTS and counts[read.origin] < MAX_REQUESTS_EACH
        return has_room and bool(self.successions_of(read.namespace))
