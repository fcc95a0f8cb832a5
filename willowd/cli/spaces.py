"""Commands about the device and its spaces."""

import os
import sys

import click

from willowd import ids, tickets
from willowd.cli.calls import call, current_home
from willowd.cli.output import json_option, show, show_done, show_json, status_lines
from willowd.reports import Done, StatusReport
from willowd.text import decode_typed


@click.command("id")
def id_() -> None:
    """Print this device's id."""
    show(ids.to_text(current_home().key.public))


@click.command()
@click.argument("name")
@click.argument("directory", metavar="[DIR]", required=False)
def create(name: str, directory: str | None) -> None:
    """Make a space, bound to DIR if given.

    Example: willowd create notes ~/notes
    """
    show_done(call(Done, "create", name=name, directory=_absolute(directory)))


@click.command()
@click.argument("words", metavar="TICKET [DIR]", nargs=-1, required=True)
@click.option("--as", "name", metavar="NAME", help="This device's name for the space.")
def join(words: tuple[str, ...], name: str | None) -> None:
    """Take a ticket. DIR mirrors the granted path.

    With '-' for TICKET, it is read from standard input.

    Example: willowd join TICKET ~/recipes
    """
    pieces = [decode_typed(sys.stdin.buffer.read()) if words[0] == "-" else words[0], *words[1:]]
    # The shell splits a wrapped ticket that is pasted without quotes.
    count = next((n for n in range(1, len(pieces) + 1) if tickets.is_whole("".join(pieces[:n]))), len(pieces))
    ticket, rest = "".join(pieces[:count]), pieces[count:]
    if len(rest) > 1:
        raise click.UsageError("give one directory after the ticket, in quotes if its name has spaces")
    show_done(call(Done, "join", ticket=ticket, directory=_absolute(rest[0] if rest else None), name=name))


@click.command()
@click.argument("name", metavar="SPACE")
def leave(name: str) -> None:
    """Stop syncing a space. The folder's files stay."""
    show_done(call(Done, "leave", name=name))


@click.command()
@json_option
def status(as_json: bool) -> None:
    """Show spaces, peers, what is left to do, and every problem."""
    report = call(StatusReport, "status")
    if as_json:
        show_json(report)
    else:
        for line in status_lines(report):
            show(line)


def _absolute(directory: str | None) -> str | None:
    """The daemon has a working directory of its own."""
    if directory == "":
        raise click.UsageError("DIR is empty; name a directory, or leave it out")
    return None if directory is None else os.path.realpath(os.path.expanduser(directory))
