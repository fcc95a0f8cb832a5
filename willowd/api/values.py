"""What the Python API returns. Every name here is public, so fields may only be added."""

from dataclasses import dataclass
from datetime import datetime


class InSpace:
    """A value that names a path in a space, and so can be given wherever a target is taken."""

    space: str
    path: str  # The path starts at the space's root.

    @property
    def target(self) -> str:
        """Returns SPACE/PATH, or SPACE for the root."""
        return f"{self.space}/{self.path}" if self.path else self.space


class Authored(InSpace):
    """The attributes of `File` and `Change` that are no dataclass fields.

    Programs construct, compare, print and serialise those two by their fields and `vars`, which stay.
    """

    __slots__ = ("author", "author_name", "modified", "space")
    space: str
    modified: datetime | None
    author: str | None  # This is the id of the device that signed the version.
    author_name: str | None  # This is the author's name among this device's contacts.

    def __post_init__(self) -> None:
        self._set({"space": "", "modified": None, "author": None, "author_name": None})

    def __setstate__(self, state: dict[str, object] | tuple[dict[str, object], dict[str, object]]) -> None:
        """Lets `pickle` and `copy` restore a frozen value. The first release stored only the fields."""
        self.__post_init__()
        self._set(state if isinstance(state, dict) else state[0] | state[1])

    def _set(self, values: dict[str, object]) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class File(Authored):
    """A file or a symbolic link in a space."""

    path: str
    size: int
    kind: str  # This is "file" or "link".
    here: bool  # This is True if the content is on this device.


@dataclass(frozen=True)
class Change(Authored):
    """A change to one file or link."""

    path: str
    deleted: bool


@dataclass(frozen=True, kw_only=True)
class Version(InSpace):
    """An earlier version of a file or a link."""

    space: str
    path: str
    number: int
    size: int
    kind: str
    here: bool
    deleted: bool  # This is True if a deletion ended it, and False if another version did.
    ended: datetime
    author: str | None
    author_name: str | None


@dataclass(frozen=True, kw_only=True)
class Conflict(InSpace):
    """A file that was changed on several devices at once."""

    space: str
    path: str
    files: tuple[File, ...]  # The version that has kept the name comes before the conflict copies.


@dataclass(frozen=True, kw_only=True)
class Grant(InSpace):
    """A grant or a link."""

    space: str
    path: str
    kind: str  # This is "device", "group", "member", "mirror" or "link".
    receiver: str  # This is an id, or the name of a link.
    receiver_name: str | None
    granter: str | None  # This is None for the owner's own grant.
    write: bool
    expires: datetime | None
    state: str  # This is "live", "expired" or "revoked".
    label: str | None


@dataclass(frozen=True, kw_only=True)
class SpaceStatus:
    """The state of one space on this device."""

    name: str
    state: str  # This is "up to date", "syncing", "paused", "in trouble" or "alone".
    paused: bool  # This is True after `pause`. The state "paused" is for a folder that cannot be synced.
    directories: tuple[str, ...]
    files_to_fetch: int
    bytes_to_fetch: int
    conflicts: int


@dataclass(frozen=True, kw_only=True)
class Peer:
    """A connected device."""

    id: str
    name: str | None
    address: str
    spaces: tuple[str, ...]
    up_to_date: bool  # This is True if each side has what the other offers.


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Something that needs the user, or a notice. `space` and `path` are None if it concerns the device."""

    space: str | None
    path: str | None
    message: str
    is_notice: bool


@dataclass(frozen=True, kw_only=True)
class Status:
    """The state of a device."""

    address: str | None  # This is the HOST:PORT that it listens on, or None if it is not serving.
    spaces: tuple[SpaceStatus, ...]
    peers: tuple[Peer, ...]
    problems: tuple[Problem, ...]
