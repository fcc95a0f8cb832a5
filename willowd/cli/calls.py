"""Carries a command out, in the daemon or in this process."""

import os
import pathlib
from collections.abc import Iterable
from contextlib import suppress
from typing import overload

import click
from msgspec.structs import replace

from store.fs.places import real_path
from willowd.cli.output import say
from willowd.commands.request import Context, Emit, Request, Result
from willowd.config.home import Home
from willowd.control.client import reach
from willowd.errors import UserError
from willowd.reports.status import DaemonReport


def current_home() -> Home:
    chosen: pathlib.Path | None = click.get_current_context().find_root().params["home"]
    return Home((chosen or default_home()).expanduser())


def default_home() -> pathlib.Path:
    import platformdirs

    return platformdirs.user_data_path("willowd", appauthor=False)


@overload
def absolute(directory: str) -> str: ...
@overload
def absolute(directory: None) -> None: ...
def absolute(directory: str | None) -> str | None:
    """Resolves a typed path in this process, since the daemon has a working directory of its own."""
    if directory == "":
        raise click.UsageError("DIR is empty; name a directory, or leave it out")
    return None if directory is None else str(real_path(os.path.expanduser(directory)))


def call(
    request: Request[Result], body: Iterable[bytes] | None = None, emit: Emit = lambda _: None
) -> Result:
    """Sends a request to the daemon if one is running, and otherwise runs it in this process."""
    home = current_home()
    with suppress(FileNotFoundError):  # The working directory may have been deleted.
        request = replace(request, working_directory=os.getcwd())
    with reach(home, say) as client:
        if client is not None:
            return client.call(request, body, emit)
        if request.needs_daemon:
            raise UserError("the daemon has stopped meanwhile; run the command again")
        # This is imported late because a command that goes to the daemon does not need the store.
        from willowd.device import LocalDevice

        with LocalDevice(home) as device:
            return request.perform(Context(device, DaemonReport(), body, emit))
