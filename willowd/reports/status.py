"""The state of a device, its spaces and its peers."""

from typing import Any

from msgspec import Struct, field


class GrantReport(Struct, frozen=True):
    """A grant that this device holds."""

    path: str
    write: bool
    expires: str | None
    state: str
    group: str | None


class FolderReport(Struct, frozen=True):
    """A local directory that is bound to a path in a space."""

    path: str
    directory: str
    state: str


class ActionReport(Struct, frozen=True):
    """A command that answers a problem, as data for a button."""

    label: str
    command: str  # This is the command's name in the registry.
    arguments: dict[str, Any]
    needs: list[str] = field(default_factory=list)  # The user must give these further arguments.


class ProblemReport(Struct, frozen=True):
    """A problem or notice for the user. `space` is None if it concerns the whole device."""

    space: str | None
    path: str | None
    message: str
    actions: list[ActionReport] = field(default_factory=list)
    is_notice: bool = False  # A notice only informs, and does not put its space in trouble.


class MirrorReport(Struct, frozen=True):
    """The storage that a mirrored space uses."""

    bytes_held: int
    quota: int  # All mirrored spaces share this quota.


class SpaceReport(Struct, frozen=True):
    """The state of one space on this device."""

    name: str
    state: str
    grants: list[GrantReport]
    folders: list[FolderReport]
    files_to_fetch: int
    bytes_to_fetch: int
    rate: int  # The download rate is in bytes per second.
    settled: bool  # This is True if everything that has arrived has been written out.
    only: list[str]
    conflicts: int  # This counts the conflict copies in the space's folders.
    held_deletions: int
    sealed: bool
    mirror: MirrorReport | None
    # These devices have access through this device's grants, and may lack the newest key.
    awaiting_key: list[str]
    paused: bool = False  # The user has paused this space, or the whole device.


class PeerReport(Struct, frozen=True):
    """A connected peer."""

    id: str
    name: str | None
    address: str
    spaces: list[str]
    level: bool
    sending: list[str]  # The peer was recently sent content from these spaces.
    bytes_sent: int
    bytes_received: int


class GatewayReport(Struct, frozen=True):
    """The URL and the DID of the running gateway."""

    url: str
    did: str
    warning: str | None


class DaemonReport(Struct, frozen=True):
    """The state that only a running daemon knows. The defaults mean that no daemon runs."""

    listening: str | None = None
    peers: list[PeerReport] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    discovery: bool = False
    interface: str | None = None
    announcements: int = 0


class AbsentReport(Struct, frozen=True):
    """A known peer that is not connected."""

    id: str
    name: str | None
    last_seen: str | None


class StatusReport(Struct, frozen=True):
    """The result of `willowd status`."""

    id: str
    running: bool
    listening: str | None
    spaces: list[SpaceReport]
    peers: list[PeerReport]
    absent: list[AbsentReport]
    problems: list[ProblemReport]
    revision: int  # This number changes whenever the stored state may have changed.
    gateway: GatewayReport | None
    paused: bool = False  # The user has paused the whole device.
