"""The Python API: a device inside a trio program. `willowd` exports all that is public of it."""

from willowd.api.device import Device, open_home
from willowd.api.errors import Error
from willowd.api.network import Invitation, Server
from willowd.api.values import Change, Conflict, File, Grant, Peer, Problem, SpaceStatus, Status, Version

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
