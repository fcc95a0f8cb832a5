"""Listings of files."""

from msgspec import Struct


class FileReport(Struct, frozen=True):
    """One file, directory or link in a listing."""

    path: str
    size: int
    kind: str
    here: bool  # This is True if the content is on this device.


class SetAsideReport(FileReport, frozen=True):
    """One change that was set aside when its author's grant ended."""

    author: str
    name: str | None
    kept_until: str
    dismissed: bool
