"""Printing. Results go to standard output, all else to standard error, and users' text stays text."""

import json
import os
import sys

import click
import msgspec

from willowd.formats.text import printable
from willowd.reports import Done

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def say(message: str) -> None:
    click.echo(printable(message), err=True)


def show(line: str, colour: str | None = None) -> None:
    """click leaves the colour out where the output is no terminal."""
    plain = colour is None or os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb"
    click.echo(printable(line) if plain else click.style(printable(line), fg=colour))


def show_json(value: object) -> None:
    json.dump(value, sys.stdout, default=msgspec.structs.asdict, indent=2)
    print()


def show_done(done: Done) -> None:
    for line in () if done.result is None else done.result.split("\n"):
        show(line)
    for hint in done.hints:
        say(hint)
