"""Who has access, and who has used it."""

from msgspec import Struct, field


class DelegationReport(Struct, frozen=True):
    """One grant in a space's tree of delegations."""

    space: str
    path: str
    receiver: str
    name: str | None
    write: bool
    granter: str | None = None
    depth: int = 0
    kind: str = "device"
    members: list[str] = field(default_factory=list)
    expires: str | None = None
    state: str = "live"
    heard_by: list[str] = field(default_factory=list)
    not_heard_by: list[str] = field(default_factory=list)
    id: str | None = None  # Tokens name the grant by this id.
    # On the owner's row, if the space has a recovery key: the members that may not have heard of it.
    recovery_not_heard_by: list[str] | None = None
    label: str | None = None
    short: bool = False


class ListedGrantReport(Struct, frozen=True):
    """One grant in a recovery file."""

    space: str
    path: str
    receiver: str
    name: str | None
    kind: str
    write: bool
    expires: str | None
    state: str
    revoked_at: str | None  # This is when this device heard of the revocation.
    objection: str | None  # This says why the grant is not given again, whatever the user picks.
    is_this_device: bool


class EventReport(Struct, frozen=True):
    """One event in the audit log."""

    time: str
    event: str
    peer: str | None
    address: str
    space: str | None
    path: str | None
    reason: str | None
    count: int
    link: str | None
    first_time: str | None = None  # This is when the first of the events happened, and `time` the latest.


class MemberReport(Struct, frozen=True):
    """A device or nested group that a group's rules name."""

    id: str
    name: str | None
    kind: str
    roles: list[str]
    joint_roles: list[str]  # The member has these roles only together with others.


class GroupReport(Struct, frozen=True):
    """A group's current rules and members."""

    name: str
    id: str
    version: int
    forked: bool
    rules: dict[str, str]
    members: list[MemberReport]
    removed: list[str]
    devices: list[str]  # These devices are admitted without approvals, directly or through nested groups.


class ContactReport(Struct, frozen=True):
    """The local name of another device."""

    name: str
    id: str
