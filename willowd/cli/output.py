"""Prints results to standard output and all else to standard error, with control characters escaped."""

import json
import os
import sys

import click
import msgspec

from willowd.formats.text import printable
from willowd.platform.terminal import enable_colours
from willowd.reports.done import Done

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def say(message: str) -> None:
    """Prints a hint, progress or an error to standard error."""
    click.echo(printable(message), err=True)


def show(line: str, colour: str | None = None) -> None:
    """Prints a line of the result, in colour only on a terminal."""
    plain = colour is None or os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    text = printable(line)
    click.echo(text if plain or not enable_colours(sys.stdout) else click.style(text, fg=colour))


def show_json(value: object) -> None:
    json.dump(value, sys.stdout, default=msgspec.structs.asdict, indent=2)
    print(flush=True)


def show_done(done: Done) -> None:
    if done.result is not None:
        for line in done.result.split("\n"):
            show(line)
    for hint in done.hints:
        say(hint)
