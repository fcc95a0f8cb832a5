"""Completing the names of spaces in a shell."""

import sqlite3
from contextlib import closing, suppress

import click
from click.shell_completion import CompletionItem

from willowd.cli.calls import default_home


def complete_spaces(command: click.Command) -> None:
    """For every argument that is a space, or begins with one."""
    for parameter in command.params:
        if "SPACE" in (parameter.metavar or ""):
            parameter.shell_complete = _spaces  # type: ignore[method-assign,assignment]


def _spaces(context: click.Context, typed: str) -> list[CompletionItem]:
    """Reads only, and takes no lock: a key press must neither wait nor make a home."""
    home = (context.find_root().params.get("home") or default_home()).expanduser().absolute()
    with (
        suppress(sqlite3.Error),
        closing(sqlite3.connect(f"{(home / 'spaces.db').as_uri()}?mode=ro", uri=True)) as spaces,
    ):
        return [
            CompletionItem(name)
            for (name,) in spaces.execute("SELECT name FROM spaces")
            if name.startswith(typed)
        ]
    return []
