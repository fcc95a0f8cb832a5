"""Decides whether a correctly signed capability still gives access, given revocations and groups."""

from collections.abc import Iterable
from enum import IntEnum

from msgspec import Struct, field

from capabilities.approvals import Approval, approvers
from capabilities.cbor import Shape
from capabilities.group_versions import SignedVersion
from capabilities.groups import Groups
from capabilities.key_news import KeyNotice
from capabilities.keys import digest, is_group
from capabilities.meadowcap import Capability, Mode
from capabilities.paths import is_prefix
from capabilities.recovery import RecoveryNotice
from capabilities.revocation import Ending, Revocations, SignedRevocation


class Delegated(Shape, frozen=True, tag=0):
    """A notice that tells peers that a capability exists."""

    capability: bytes

    @property
    def id(self) -> bytes:
        return digest(self.capability)


Notice = Delegated | SignedRevocation | SignedVersion | KeyNotice | Ending | RecoveryNotice


class Lapse(IntEnum):
    """The reason why a correctly signed capability gives no access."""

    EXPIRED = 0
    REVOKED = 1
    NOT_IN_GROUP = 2
    SUCCEEDED = 3  # No `Denial` gives this reason, because such a space is not offered.

    @property
    def text(self) -> str:
        return (
            "the grant has expired",
            "the grant was revoked",
            "the grant is for a group that does not admit the device",
            "the grant is for a space that has been recovered, and so has ended",
        )[self]


class Access(Struct, frozen=True):
    """An immutable snapshot of the revocations, groups and approvals that a device knows."""

    revocations: Revocations = field(default_factory=Revocations)
    groups: Groups = field(default_factory=Groups)
    approvals: tuple[Approval, ...] = ()  # These are the approvals given to this device.
    # Each pair is (outer group, nested group), as reported by a peer. This device may lack the version that
    # nests them.
    within: frozenset[tuple[bytes, bytes]] = frozenset()
    succeeded: frozenset[bytes] = frozenset()  # These spaces have a successor.

    def is_live(self, capability: Capability, now: int) -> bool:
        """Returns True if the capability gives its receiver access. Group membership is not checked."""
        return self.lapse(capability, capability.receiver, (), now) is None

    def has_ended(self, capability: Capability, now: int) -> bool:
        """Returns True if the capability has expired or been revoked, whatever has become of its space."""
        return capability.area.has_ended(now) or self.revocations.revokes(capability)

    def lapse(
        self, capability: Capability, device: bytes, approvals: Iterable[Approval], now: int
    ) -> Lapse | None:
        """Returns the reason why `device` may not use the capability, or None if it may."""
        if capability.namespace in self.succeeded:
            return Lapse.SUCCEEDED
        if capability.area.has_ended(now):
            return Lapse.EXPIRED
        if self.revocations.revokes(capability):
            return Lapse.REVOKED
        if capability.receiver == device:
            return None
        if self.groups.admits(capability.receiver, device, approvers(approvals, device, now)):
            return None
        return Lapse.NOT_IN_GROUP


def is_bench(capability: Capability) -> bool:
    """Returns True if the capability is a *bench*: a write capability that its holder delegated to itself.

    A group's id is a hash and cannot sign. So the granter delegates the group's area to itself, and from that
    bench delegates a write capability, called a *seat*, to each member.
    """
    return (
        capability.mode is Mode.WRITE
        and len(capability.keys) > 1
        and capability.keys[-2] == capability.receiver
    )


def is_seat(capability: Capability) -> bool:
    """Returns True if the capability is a *seat*: a group member's write capability, made from a bench."""
    return bool(capability.delegations) and is_bench(capability.parent)


def concerns_a_group(capability: Capability) -> bool:
    """Returns True if the capability is delegated to a group, or is a bench or a seat."""
    return is_group(capability.receiver) or is_bench(capability) or is_seat(capability)


def is_bench_for(bench: Capability, write: Capability) -> bool:
    """Returns True if `bench` is the bench that belongs to the group's write capability `write`."""
    return (
        is_group(write.receiver)
        and is_bench(bench)
        and (bench.parent, bench.area) == (write.parent, write.area)
    )


def renews(later: Capability, earlier: Capability) -> bool:
    """Returns True if `later` lets the receiver of `earlier` write at all the same paths, for longer."""
    end = earlier.area.end
    return (
        later.mode is earlier.mode is Mode.WRITE
        and (later.namespace, later.receiver) == (earlier.namespace, earlier.receiver)
        and is_prefix(later.area.path, earlier.area.path)
        and end is not None
        and not later.area.has_ended(end)
    )
