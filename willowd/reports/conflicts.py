"""Files that are in conflict."""

from msgspec import Struct


class ConflictReport(Struct, frozen=True):
    """A path and its conflict copies."""

    space: str
    path: str
    copies: list[str]
