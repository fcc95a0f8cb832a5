"""Commands about the files in a space."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import click

from willowd.cli.calls import call, current_home
from willowd.cli.output import json_option, say, show, show_done, show_json
from willowd.cli.progress import Bar
from willowd.commands import registry
from willowd.formats.text import size_text

BLOCK = 1024 * 1024


@click.command()
@click.argument("target", metavar="SPACE/PATH")
@click.argument("file", required=False)
def put(target: str, file: str | None) -> None:
    """Write a file, from standard input without FILE.

    Example: echo flour | willowd put notes/shopping.txt
    """
    with ExitStack() as stack:
        source = sys.stdin.buffer if file in (None, "-") else stack.enter_context(open(str(file), "rb"))
        if not source.seekable():
            # Read first: the writer of a pipe may be a command that is waiting for this home.
            buffer = stack.enter_context(tempfile.SpooledTemporaryFile(BLOCK, dir=str(current_home().path)))
            shutil.copyfileobj(source, buffer)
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

        done = call(registry.Put(target), body=blocks())
    show_done(done)


@click.command()
@click.argument("target", metavar="SPACE/PATH")
def cat(target: str) -> None:
    """Print a file.

    Example: willowd cat notes/shopping.txt
    """
    call(registry.Cat(target), emit=sys.stdout.buffer.write)
    sys.stdout.buffer.flush()


@click.command()
@click.argument("target", metavar="SPACE[/PATH]")
@json_option
def ls(target: str, as_json: bool) -> None:
    """List the files below a path, recursively.

    Example: willowd ls notes/recipes
    """
    files = call(registry.Ls(target))
    if as_json:
        show_json(files)
        return
    for file in files:
        show(file.path)
    if not files:
        say(f"this device knows of no files in {target}")


@click.command()
@click.argument("target", metavar="SPACE/PATH")
@click.option("-r", "--recursive", is_flag=True, help="Delete a directory and all that is in it.")
def rm(target: str, recursive: bool) -> None:
    """Delete a file, on every device.

    Example: willowd rm -r notes/old
    """
    show_done(call(registry.Rm(target, recursive)))
