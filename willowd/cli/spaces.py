"""Commands about the device and its spaces."""

import click

from willowd.cli.asking import confirm_preview, yes_option
from willowd.cli.calls import absolute, call, current_home
from willowd.cli.output import json_option, show, show_done, show_json
from willowd.cli.status import status_lines
from willowd.commands import registry
from willowd.formats import ids


@click.command("id")
def id_() -> None:
    """Print this device's full id, which others need to give it access.

    Example: willowd id
    """
    show(ids.to_text(current_home().key.public))


@click.command()
@click.argument("name")
@click.argument("directory", metavar="[DIR]", type=click.Path(), required=False)
@click.option(
    "--sealed", is_flag=True, help="Encrypt names and content end to end, so that a mirror cannot read them."
)
def create(name: str, directory: str | None, sealed: bool) -> None:
    """Make a space: a set of files to sync and share. With DIR, they are that folder's.

    Example: willowd create notes ~/notes
    """
    show_done(call(registry.spaces.Create(name, absolute(directory), sealed)))


@click.command()
@click.argument("name", metavar="PLACE")
@yes_option
def leave(name: str, yes: bool) -> None:
    """Stop syncing a space on this device. The folder's files stay.

    Others keep their access. To end that, use 'willowd unshare' first.

    Example: willowd leave notes
    """
    if not yes:
        confirm_preview(registry.spaces.PreviewLeave(name), "leave it?")
    show_done(call(registry.spaces.Leave(name)))


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path())
@click.option("--force", is_flag=True, help="Even if files differ there. Others get that as your changes.")
def relocate(directory: str, force: bool) -> None:
    """Follow a folder that you have moved or renamed to DIR.

    Example: willowd relocate ~/Documents/notes
    """
    show_done(call(registry.spaces.Relocate(absolute(directory), force)))


@click.command()
@json_option
def status(as_json: bool) -> None:
    """Show your folders, the other devices, what is left to sync, and any problem.

    Example: willowd status
    """
    report = call(registry.status.Status())
    if as_json:
        show_json(report)
    else:
        for line, colour in status_lines(report):
            show(line, colour)
