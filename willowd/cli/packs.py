"""Commands that sync through a file."""

import os
import tempfile
from contextlib import ExitStack

import click

from willowd.cli.calls import absolute, call, current_home
from willowd.cli.inputs import Copier, opened
from willowd.cli.output import show_done
from willowd.commands import registry
from willowd.platform import shell
from willowd.platform.terminal import is_file


@click.command()
@click.argument("target", metavar="PLACE")
@click.argument("file", type=click.Path())
@click.option("--for", "receiver", metavar="ID", required=True, help="The only device that can open it.")
def pack(target: str, file: str, receiver: str) -> None:
    """Write what a device may read to one file, for a stick or an e-mail.

    Example: willowd pack notes /media/stick/notes.pack --for ID
    """
    if file in ("", "-"):
        raise click.UsageError("name a file to write the pack to")
    show_done(call(registry.packs.Pack(target, absolute(file), receiver)))


@click.command()
@click.argument("file", type=click.Path())
def unpack(file: str) -> None:
    """Take in a pack, as from a peer. FILE may be - for standard input.

    Example: willowd unpack /media/stick/notes.pack
    """
    file = shell.typed_file(file)
    with ExitStack() as stack:
        source = stack.enter_context(opened(file))
        # A pack is opened by name and read more than once, so a stream is copied to a file first.
        if file == "-" or not is_file(source) or file.startswith("/dev/"):
            from willowd.commands import unpacking  # It is slow to import.

            home = current_home()
            directory = stack.enter_context(tempfile.TemporaryDirectory(dir=home.path))
            file = os.path.join(directory, "pack")
            with open(file, "wb") as copy:
                unpacking.check(home.key, Copier(source, copy, home).read)
        show_done(call(registry.packs.Unpack(absolute(file))))
