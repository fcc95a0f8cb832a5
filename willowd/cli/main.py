"""The `willowd` command."""

import os
import pathlib
import sys

import click

from willowd.cli import (
    access,
    conflicts,
    files,
    folders,
    groups,
    history,
    links,
    machine,
    network,
    overview,
    packs,
    recovery,
    sharing,
    spaces,
)
from willowd.cli.output import say
from willowd.errors import FAILURES, explain
from willowd.platform import stopping, terminal

_SECTIONS: dict[str, list[click.Command]] = {
    "Everyday": [sharing.share, sharing.join, spaces.status, machine.open_, machine.stop],
    "Spaces": [spaces.create, spaces.leave, files.ls, files.cat, files.put, files.rm, folders.only],
    "Mending": [
        conflicts.conflicts,
        conflicts.resolve,
        history.history,
        history.restore,
        folders.confirm,
        files.accept,
        recovery.recovery,
        recovery.recover,
        spaces.relocate,
        machine.doctor,
    ],
    "Access": [
        spaces.id_,
        sharing.contact,
        access.grant,
        links.link,
        overview.grants,
        access.revoke,
        overview.log,
        groups.group,
        groups.approve,
    ],
    "Running": [
        network.run,
        network.sync,
        packs.pack,
        packs.unpack,
        machine.service,
        machine.completion,
        network.demo,
    ],
}


class _Sectioned(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(f"{c.name:<10}", c.get_short_help_str(formatter.width)) for c in commands]
                )


@click.group(
    cls=_Sectioned,
    context_settings={"help_option_names": ["-h", "--help"]},
    commands=[command for section in _SECTIONS.values() for command in section],
)
@click.option(
    "--home",
    type=pathlib.Path,
    envvar="WILLOWD_HOME",
    metavar="DIR",
    help="Where this device keeps its key and index. Default: $WILLOWD_HOME, else the user's data folder.",
)
@click.version_option(package_name="willowd")
def willowd(home: pathlib.Path | None) -> None:
    """Sync folders between devices, with no server. Every read needs a grant.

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
