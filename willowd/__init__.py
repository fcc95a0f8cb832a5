"""Peer-to-peer folder sync in which every read needs a capability.

What this module exports is the Python API. The modules below it are not.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from willowd.api import (
        Change,
        Conflict,
        Device,
        Error,
        File,
        Grant,
        Invitation,
        Peer,
        Problem,
        Server,
        SpaceStatus,
        Status,
        Version,
        open_home,
    )

__all__ = [
    "Change",
    "Conflict",
    "Device",
    "Error",
    "File",
    "Grant",
    "Invitation",
    "Peer",
    "Problem",
    "Server",
    "SpaceStatus",
    "Status",
    "Version",
    "open_home",
]


def __getattr__(name: str) -> object:
    """Imports the API on first use, because every command imports this module and most do not need trio."""
    if name not in __all__:
        raise AttributeError(f"module 'willowd' has no attribute '{name}'")
    from willowd import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
