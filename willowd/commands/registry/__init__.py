"""Every command, declared once: its name, its arguments, its result and its handler.

The command line, the local socket, the web page and the Python API all go through these requests. A command
that is sent to a running daemon must start fast, so each handler imports its module only when it runs.

Paths on disk are absolute, since the daemon has its own working directory. The names of commands and fields
cross the local socket. Raise `wire.VERSION` when one of them changes.
"""

import importlib

from willowd.commands.registry import (
    access,
    conflicts,
    files,
    groups,
    history,
    links,
    machine,
    overview,
    packs,
    programs,
    recovery,
    sharing,
    spaces,
    status,
)
from willowd.commands.request import COMMANDS

__all__ = [
    "COMMANDS",
    "access",
    "conflicts",
    "files",
    "groups",
    "history",
    "import_handlers",
    "links",
    "machine",
    "overview",
    "packs",
    "programs",
    "recovery",
    "sharing",
    "spaces",
    "status",
]


def import_handlers() -> None:
    """Imports every handler's module, so that an upgrade cannot mix new code into a running daemon."""
    import pkgutil

    for module in pkgutil.iter_modules(importlib.import_module("willowd.commands").__path__):
        importlib.import_module(f"willowd.commands.{module.name}")
