"""Commands about the files in a space."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import click

from willowd.cli.calls import call, current_home
from willowd.cli.inputs import Copier, opened
from willowd.cli.output import json_option, say, show, show_done, show_json
from willowd.cli.progress import Bar
from willowd.commands import registry
from willowd.formats import ids
from willowd.formats.text import size_text
from willowd.platform import shell
from willowd.platform.terminal import is_file

BLOCK = 1024 * 1024

author_option = click.option(
    "--from", "author", metavar="ID", help="Only what this device or group had set aside."
)


@click.command()
@click.argument("target", metavar="PLACE")
@click.argument("file", required=False)
def put(target: str, file: str | None) -> None:
    """Write a file, from standard input without FILE.

    Example: echo flour | willowd put notes/shopping.txt
    """
    with ExitStack() as stack:
        source = stack.enter_context(opened("-" if file is None else file))
        if not is_file(source):
            # Read first: the writer of a pipe may be a command that is waiting for this home.
            home = current_home()
            buffer = stack.enter_context(tempfile.SpooledTemporaryFile(BLOCK, dir=str(home.path)))
            copier = Copier(source, buffer, home)
            while copier.read(BLOCK):
                pass
            buffer.seek(0)
            read = buffer.read
        else:
            read = source.read
        size, bar = os.fstat(source.fileno()).st_size, Bar()
        stack.callback(bar.clear)

        def blocks() -> Iterator[bytes]:
            for number, block in enumerate(iter(partial(read, BLOCK), b"")):
                if number and size:
                    bar.draw(min(1, number * BLOCK / size), size_text(number * BLOCK))
                yield block

        done = call(registry.files.Put(target), body=blocks())
    show_done(done)


@click.command()
@click.argument("target", metavar="PLACE")
@click.option("--set-aside", is_flag=True, help="Print the version that was set aside when its grant ended.")
@author_option
def cat(target: str, set_aside: bool, author: str | None) -> None:
    """Print a file.

    Example: willowd cat notes/shopping.txt
    """
    request = (
        registry.recovery.CatSetAside(target, author) if set_aside or author else registry.files.Cat(target)
    )
    call(request, emit=sys.stdout.buffer.write)
    sys.stdout.buffer.flush()


@click.command()
@click.argument("target", metavar="PLACE")
@click.option(
    "--set-aside", is_flag=True, help="List the changes that were set aside when their grant ended."
)
@author_option
@json_option
def ls(target: str, set_aside: bool, author: str | None, as_json: bool) -> None:
    """List the files below a path, recursively.

    Example: willowd ls notes/recipes
    """
    if set_aside or author:
        _list_set_aside(target, author, as_json)
        return
    files = call(registry.files.Ls(target))
    if as_json:
        show_json(files)
        return
    for file in files:
        show(file.path)
    if not files:
        say(f"this device knows of no files in {target}")


@click.command()
@click.argument("target", metavar="PLACE")
@click.option("-r", "--recursive", is_flag=True, help="Delete a directory and all that is in it.")
def rm(target: str, recursive: bool) -> None:
    """Delete a file, on every device.

    Example: willowd rm -r notes/old
    """
    show_done(call(registry.files.Rm(target, recursive)))


@click.command()
@click.argument("target", metavar="PLACE")
@author_option
@click.option("--dismiss", is_flag=True, help="Leave it set aside, and stop reporting it.")
def accept(target: str, author: str | None, dismiss: bool) -> None:
    """Take in work that was set aside when its grant ended.

    Look at it first with 'ls --set-aside' and 'cat --set-aside'.

    Example: willowd accept notes/reports --from bob
    """
    show_done(call(registry.recovery.Accept(target, author, dismiss)))


def _list_set_aside(target: str, author: str | None, as_json: bool) -> None:
    changes = call(registry.recovery.LsSetAside(target, author))
    if as_json:
        show_json(changes)
        return
    for change in changes:
        what = size_text(change.size) if change.kind == "file" else change.kind
        notes = ", not here yet" * (not change.here) + ", dismissed" * change.dismissed
        show(f"{change.path}  {what}, by {change.name or ids.short(change.author)}{notes}")
    if not changes:
        say(f"nothing is set aside in {target} on this device")
    elif files := [change.path for change in changes if change.kind == "file"]:
        first = f"{target.partition('/')[0]}/{files[0]}"
        say(f"read one with {shell.command('cat', first, '--set-aside')}")
