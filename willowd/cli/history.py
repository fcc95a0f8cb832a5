"""The commands `history` and `restore`."""

import click

from willowd.cli.calls import call
from willowd.cli.output import json_option, say, show, show_done, show_json
from willowd.commands import registry
from willowd.formats.text import size_text


@click.command()
@click.argument("target", metavar="PLACE")
@json_option
def history(target: str, as_json: bool) -> None:
    """List the earlier versions that this device keeps.

    Example: willowd history notes/report.txt
    """
    versions = call(registry.history.History(target))
    if as_json:
        show_json(versions)
        return
    for past in versions:
        show(f"{past.version:>6}  {past.time}  {past.event:<8}  {size_text(past.size):>10}  {past.path}")
    if versions:
        say("bring one back with 'willowd restore SPACE/PATH --version NUMBER'")
    else:
        say(f"this device keeps no earlier versions in {target}")


@click.command()
@click.argument("target", metavar="PLACE")
@click.option(
    "--version", type=int, metavar="V", help="A number from 'willowd history'. Default: the latest."
)
def restore(target: str, version: int | None) -> None:
    """Bring back a file or a directory from the history.

    With --version, a directory goes back to how it was when that version was current. Newer files stay.

    Example: willowd restore notes/recipes
    """
    show_done(call(registry.history.Restore(target, version)))
