"""Earlier versions of files."""

from msgspec import Struct


class VersionReport(Struct, frozen=True):
    """One version in a file's history."""

    path: str
    version: int
    size: int
    kind: str
    event: str
    time: str
