"""Access news, and what it says about a capability that is valid in itself."""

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
from capabilities.revocation import Revocations, SignedRevocation


class Delegated(Shape, frozen=True, tag=0):
    """The news that a capability exists."""

    capability: bytes

    @property
    def id(self) -> bytes:
        return digest(self.capability)


Notice = Delegated | SignedRevocation | SignedVersion | KeyNotice


class Lapse(IntEnum):
    """Why a valid capability opens nothing."""

    EXPIRED = 0
    REVOKED = 1
    NOT_IN_GROUP = 2

    @property
    def text(self) -> str:
        return (
            "the grant has expired",
            "the grant was revoked",
            "the grant is for a group that does not admit the device",
        )[self]


class Access(Struct, frozen=True):
    """What a device knows at one moment."""

    revocations: Revocations = field(default_factory=Revocations)
    groups: Groups = field(default_factory=Groups)
    approvals: tuple[Approval, ...] = ()  # of this device
    # Pairs of a group and one that a peer has found within it, where this device may not know of that.
    within: frozenset[tuple[bytes, bytes]] = frozenset()

    def is_live(self, capability: Capability, now: int) -> bool:
        return not capability.area.has_ended(now) and not self.revocations.kills(capability)

    def lapse(
        self, capability: Capability, device: bytes, approvals: Iterable[Approval], now: int
    ) -> Lapse | None:
        if capability.area.has_ended(now):
            return Lapse.EXPIRED
        if self.revocations.kills(capability):
            return Lapse.REVOKED
        if capability.receiver == device or self.groups.admits(
            capability.receiver, device, approvers(approvals, device, now)
        ):
            return None
        return Lapse.NOT_IN_GROUP


def is_bench(capability: Capability) -> bool:
    """A hash cannot sign, so a group's members write by *seats*, which its granter delegates from a *bench*.

    That is the granter's delegation to itself of the area that the group may write to.
    """
    return (
        capability.mode is Mode.WRITE
        and len(capability.keys) > 1
        and capability.keys[-2] == capability.receiver
    )


def is_seat(capability: Capability) -> bool:
    return bool(capability.delegations) and is_bench(capability.parent)


def concerns_a_group(capability: Capability) -> bool:
    return is_group(capability.receiver) or is_bench(capability) or is_seat(capability)


def is_bench_for(bench: Capability, write: Capability) -> bool:
    return (
        is_group(write.receiver)
        and is_bench(bench)
        and (bench.parent, bench.area) == (write.parent, write.area)
    )
