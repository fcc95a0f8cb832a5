"""Files that are in conflict, and changes that a device may not send."""

from msgspec import Struct, field


class ConflictVersionReport(Struct, frozen=True):
    """One of the versions in conflict."""

    path: str
    author: str  # This is the id of the device that wrote it.
    name: str  # This is "this device", a contact's name, or else the author's host name or id.
    time: str  # This is when it was saved.
    size: int
    kind: str
    here: bool  # This is False until its content has arrived.


class ConflictReport(Struct, frozen=True):
    """A path and its conflict copies. `versions` begins with the file that has the name, if there is one."""

    space: str
    path: str
    copies: list[str]
    versions: list[ConflictVersionReport] = field(default_factory=list)


class DiffReport(Struct, frozen=True):
    """How a conflict copy differs from the first version."""

    old: str
    new: str
    lines: list[
        str
    ]  # This is a unified diff without its heading. Each line begins with "@", " ", "-" or "+".
    note: str | None  # This says why lines are missing, or what else differs.


class ComparisonReport(Struct, frozen=True):
    """The differences within one conflict, and whether its versions can be merged."""

    space: str
    path: str
    diffs: list[DiffReport]
    merges: bool
    reason: str | None  # This says why they cannot be merged.


class LocalChangeReport(Struct, frozen=True):
    """A change in a folder that this device may only read."""

    space: str
    path: str
    kind: str  # This is "new", "edited" or "deleted".
