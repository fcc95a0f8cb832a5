"""The `willowd` command."""

import pathlib
import sys

import click

from willowd.cli import access, files, folders, groups, network, spaces
from willowd.cli.output import say
from willowd.errors import FAILURES, explain


@click.group(
    context_settings={"help_option_names": ["-h", "--help"]},
    commands=[
        *(spaces.id_, spaces.create, spaces.join, spaces.leave, spaces.status),
        *(access.grant, access.grants, access.revoke, access.log, groups.group, groups.approve),
        *(files.put, files.cat, files.ls, files.rm),
        *(
            folders.conflicts,
            folders.resolve,
            folders.history,
            folders.restore,
            folders.confirm,
            folders.only,
        ),
        *(network.run, network.sync, network.demo),
    ],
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
    """Sync folders between devices, with no server. Every read needs a grant."""


def main() -> None:
    try:
        willowd(prog_name="willowd")
    except FAILURES as error:
        say(f"willowd: {explain(error)}")
        sys.exit(1)
