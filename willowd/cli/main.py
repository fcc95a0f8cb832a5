"""The `willowd` command."""

import importlib
import os
import pathlib
import sys
from collections import UserDict
from typing import Any

import click

from willowd.cli.output import say
from willowd.cli.usage import ShorteningGroup
from willowd.errors import FAILURES, explain
from willowd.platform import stopping, terminal

# Each command is named by its module in this package and its function.
_SECTIONS: dict[str, list[str]] = {
    "Most people need only these": [
        "sharing.share",
        "sharing.join",
        "spaces.status",
        "machine.open_",
        "links.link",
        "history.restore",
    ],
    "Start, stop and set up": [
        "machine.start",
        "machine.stop",
        "machine.restart",
        "pausing.pause",
        "pausing.resume",
        "config.config",
        "machine.service",
        "machine.completion",
    ],
    "Put things right": [
        "history.history",
        "conflicts.conflicts",
        "conflicts.resolve",
        "conflicts.revert",
        "folders.confirm",
        "files.accept",
        "spaces.relocate",
        "machine.doctor",
        "recovery.recovery",
        "recovery.recover",
    ],
    "See and change who has access": [
        "overview.grants",
        "access.grant",
        "access.revoke",
        "access.unshare",
        "overview.log",
        "spaces.id_",
        "sharing.contact",
        "groups.group",
        "groups.approve",
    ],
    "Work with spaces and files": [
        "spaces.create",
        "spaces.leave",
        "folders.only",
        "files.ls",
        "files.cat",
        "files.put",
        "files.rm",
    ],
    "Sync in other ways": ["network.sync", "network.run", "packs.pack", "packs.unpack", "network.demo"],
}


class _Commands(UserDict[str, Any]):
    """Maps the names of commands to the commands, and imports each only when it is looked up."""

    def __getitem__(self, name: str) -> click.Command:
        module, _, function = self.data[name].partition(".")
        command: click.Command = getattr(importlib.import_module(f"willowd.cli.{module}"), function)
        return command


def _name_of(function: str) -> str:
    return function.partition(".")[2].removesuffix("_")


class _Sectioned(ShorteningGroup):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Puts the commands before the options."""
        self.format_commands(ctx, formatter)
        click.Command.format_options(self, ctx, formatter)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, functions in _SECTIONS.items():
            commands = [self.commands[_name_of(function)] for function in functions]
            with formatter.section(title):
                formatter.write_dl(
                    [(f"{c.name:<10}", c.get_short_help_str(formatter.width)) for c in commands]
                )


@click.group(
    cls=_Sectioned,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="'willowd COMMAND --help' says more about each.",
    commands=_Commands(
        {_name_of(function): function for section in _SECTIONS.values() for function in section}
    ),
)
@click.option(
    "--home",
    type=pathlib.Path,
    envvar="WILLOWD_HOME",
    metavar="DIR",
    help="willowd's own data directory, with this device's key. Default: $WILLOWD_HOME, else the usual one.",
)
@click.version_option(package_name="willowd")
def willowd(home: pathlib.Path | None) -> None:
    """Sync folders between devices, with no server. Every read needs a grant.

    A PLACE is a path in a synced folder, or SPACE[/PATH] as 'status' names it.

    Example: willowd share ~/Photos/trip
    """


def main() -> None:
    terminal.prepare_output()
    stopping.interrupt_on_break()
    if "_WILLOWD_COMPLETE" in os.environ:
        from willowd.cli.completion import prepare

        prepare(willowd)
    run(sys.argv[1:])


def run(arguments: list[str]) -> None:
    """Runs a command, and raises `SystemExit`."""
    try:
        # Left to read the arguments itself, click would expand `*`, `~` and `%NAME%` in them on Windows.
        willowd(arguments, prog_name="willowd")
    except FAILURES as error:
        say(f"willowd: {explain(error)}")
        sys.exit(1)
