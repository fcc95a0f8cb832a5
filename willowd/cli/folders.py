"""The commands `confirm` and `only`, which decide what a folder sends and keeps."""

from typing import get_args

import click

from willowd.cli.calls import call
from willowd.cli.output import show_done
from willowd.commands import registry


@click.command()
@click.argument("name", metavar="PLACE")
@click.argument("path", metavar="[PATH]", default="", required=False)
@click.option("--undo", is_flag=True, help="Say no, and go back to how things were.")
@click.option(
    "--about",
    type=click.Choice(get_args(registry.spaces.QuestionKind)),
    help="Answer only this kind of question. Without it, the first that is open, in this order.",
)
def confirm(name: str, path: str, undo: bool, about: registry.spaces.QuestionKind | None) -> None:
    """Answer a question that 'willowd status' asks, such as whether a mass deletion may go out.

    One call answers one kind of question. With PATH, only those at or below it.

    Example: willowd confirm notes --undo
    """
    show_done(call(registry.spaces.Confirm(name, undo, path, about)))


@click.command()
@click.argument("name", metavar="PLACE")
@click.argument("paths", metavar="[PATH]...", nargs=-1)
def only(name: str, paths: tuple[str, ...]) -> None:
    """Keep just these paths on this device. None means all.

    Example: willowd only notes recipes photos/2026
    """
    show_done(call(registry.spaces.Only(name, list(paths))))
