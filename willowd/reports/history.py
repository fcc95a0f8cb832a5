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
    author: str | None = None  # This is the id of the device that wrote it, if that is known.
    author_name: str | None = None
    is_here: bool = True  # Otherwise only its record is here, and a peer is asked for its content.


class RestorePreview(Struct, frozen=True):
    """What a restore in place would mean."""

    is_read_only: bool  # No other device would get what is restored.
