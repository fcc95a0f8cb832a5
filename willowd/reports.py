"""What commands return. With --json these are printed as they are, so fields are only ever added."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class FileReport:
    path: str
    size: int
    kind: str
    here: bool  # its content is on this device


@dataclass(frozen=True, slots=True)
class VersionReport:
    path: str
    version: int
    size: int
    kind: str
    event: str
    time: str


@dataclass(frozen=True, slots=True)
class ConflictReport:
    space: str
    path: str
    copies: list[str]


@dataclass(frozen=True, slots=True)
class GrantReport:
    path: str
    write: bool
    expires: str | None
    expired: bool
    revoked: bool
    group: str | None


@dataclass(frozen=True, slots=True)
class DelegationReport:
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


@dataclass(frozen=True, slots=True)
class EventReport:
    time: str
    event: str
    peer: str | None
    address: str
    space: str | None
    path: str | None
    reason: str | None
    count: int


@dataclass(frozen=True, slots=True)
class MemberReport:
    id: str
    name: str | None
    kind: str
    roles: list[str]
    joint_roles: list[str]  # those that it has only together with others


@dataclass(frozen=True, slots=True)
class GroupReport:
    name: str
    id: str
    version: int
    forked: bool
    rules: dict[str, str]
    members: list[MemberReport]
    removed: list[str]
    devices: list[str]  # all that prove it alone, through any group within


@dataclass(frozen=True, slots=True)
class FolderReport:
    path: str
    directory: str
    state: str


@dataclass(frozen=True, slots=True)
class ProblemReport:
    space: str | None
    path: str | None
    message: str


@dataclass(frozen=True, slots=True)
class SpaceReport:
    name: str
    grants: list[GrantReport]
    folders: list[FolderReport]
    files_to_fetch: int
    bytes_to_fetch: int
    settled: bool  # all that has arrived has been written out
    only: list[str]
    conflicts: int  # conflict copies in its folders
    held_deletions: int


@dataclass(frozen=True, slots=True)
class PeerReport:
    id: str
    address: str
    spaces: list[str]
    level: bool
    bytes_sent: int
    bytes_received: int


@dataclass(frozen=True, slots=True)
class DaemonReport:
    listening: str | None = None
    peers: list[PeerReport] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class StatusReport:
    id: str
    running: bool
    listening: str | None
    spaces: list[SpaceReport]
    peers: list[PeerReport]
    problems: list[ProblemReport]


@dataclass(frozen=True, slots=True)
class Done:
    """A line for standard output, if there is a result, and hints for standard error."""

    result: str | None = None
    hints: list[str] = field(default_factory=list)
