"""What commands return. With --json these are printed as they are, so fields are only ever added."""

from msgspec import Struct, field


class FileReport(Struct, frozen=True):
    path: str
    size: int
    kind: str
    here: bool  # its content is on this device


class VersionReport(Struct, frozen=True):
    path: str
    version: int
    size: int
    kind: str
    event: str
    time: str


class ConflictReport(Struct, frozen=True):
    space: str
    path: str
    copies: list[str]


class GrantReport(Struct, frozen=True):
    path: str
    write: bool
    expires: str | None
    state: str
    group: str | None


class DelegationReport(Struct, frozen=True):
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
    id: str | None = None  # as tokens name the grant


class EventReport(Struct, frozen=True):
    time: str
    event: str
    peer: str | None
    address: str
    space: str | None
    path: str | None
    reason: str | None
    count: int
    link: str | None


class MemberReport(Struct, frozen=True):
    id: str
    name: str | None
    kind: str
    roles: list[str]
    joint_roles: list[str]  # those that it has only together with others


class GroupReport(Struct, frozen=True):
    name: str
    id: str
    version: int
    forked: bool
    rules: dict[str, str]
    members: list[MemberReport]
    removed: list[str]
    devices: list[str]  # all that prove it alone, through any group within


class FolderReport(Struct, frozen=True):
    path: str
    directory: str
    state: str


class ProblemReport(Struct, frozen=True):
    space: str | None
    path: str | None
    message: str


class MirrorReport(Struct, frozen=True):
    bytes_held: int
    quota: int  # for all mirrored spaces


class SpaceReport(Struct, frozen=True):
    name: str
    state: str
    grants: list[GrantReport]
    folders: list[FolderReport]
    files_to_fetch: int
    bytes_to_fetch: int
    rate: int  # bytes a second
    settled: bool  # all that has arrived has been written out
    only: list[str]
    conflicts: int  # conflict copies in its folders
    held_deletions: int
    sealed: bool
    mirror: MirrorReport | None
    awaiting_key: list[str]  # devices that this one's grants lead to, and that may lack the newest key


class PeerReport(Struct, frozen=True):
    id: str
    name: str | None
    address: str
    spaces: list[str]
    level: bool
    sending: list[str]  # the spaces of which it has just been sent something
    bytes_sent: int
    bytes_received: int


class GatewayReport(Struct, frozen=True):
    url: str
    did: str
    warning: str | None


class DaemonReport(Struct, frozen=True):
    listening: str | None = None
    peers: list[PeerReport] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    discovery: bool = False
    interface: str | None = None
    announcements: int = 0


class AbsentReport(Struct, frozen=True):
    id: str
    name: str | None
    last_seen: str | None


class StatusReport(Struct, frozen=True):
    id: str
    running: bool
    listening: str | None
    spaces: list[SpaceReport]
    peers: list[PeerReport]
    absent: list[AbsentReport]
    problems: list[ProblemReport]
    revision: int  # differs when anything stored may
    gateway: GatewayReport | None


class ContactReport(Struct, frozen=True):
    name: str
    id: str


class CheckReport(Struct, frozen=True):
    check: str
    result: str
    message: str


class InvitationReport(Struct, frozen=True):
    code: str
    target: str
    addresses: list[str]
    hints: list[str]


class JoinReport(Struct, frozen=True):
    space: str
    peer: str
    hints: list[str]


class PageReport(Struct, frozen=True):
    url: str
    single_use_url: str


class Done(Struct, frozen=True):
    """A line for standard output, if there is a result, and hints for standard error."""

    result: str | None = None
    hints: list[str] = field(default_factory=list)
