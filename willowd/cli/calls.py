"""Carrying a command out, in the daemon or here."""

import os
import pathlib
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import click
import msgspec

from willowd.cli.output import say
from willowd.config.home import Home
from willowd.control.client import reach
from willowd.reports import DaemonReport

T = TypeVar("T")


def current_home() -> Home:
    chosen: pathlib.Path | None = click.get_current_context().find_root().params["home"]
    return Home((chosen or default_home()).expanduser())


def default_home() -> pathlib.Path:
    import platformdirs

    return platformdirs.user_data_path("willowd", appauthor=False)


def absolute(directory: str | None) -> str | None:
    """The daemon has a working directory of its own."""
    if directory == "":
        raise click.UsageError("DIR is empty; name a directory, or leave it out")
    return None if directory is None else os.path.realpath(os.path.expanduser(directory))


def call(
    returns: type[T],
    command: str,
    body: Iterable[bytes] | None = None,
    emit: Callable[[bytes], object] = lambda _: None,
    **arguments: Any,
) -> T:
    home = current_home()
    with reach(home, say) as client:
        if client is not None:
            return msgspec.convert(client.call(command, arguments, body, emit), returns)
        # Imported late: with a daemon running, a command needs none of this.
        from willowd.commands.registry import perform
        from willowd.device import LocalDevice

        with LocalDevice(home) as device:
            return cast(T, perform(device, command, arguments, body, emit, DaemonReport()))
