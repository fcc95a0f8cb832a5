"""The commands `conflicts` and `resolve`."""

import os
from functools import partial

import click

from willowd.cli.calls import call
from willowd.cli.files import BLOCK
from willowd.cli.output import json_option, say, show, show_done, show_json
from willowd.commands import registry
from willowd.platform import shell


@click.command()
@click.argument("name", metavar="[PLACE]", required=False)
@json_option
def conflicts(name: str | None, as_json: bool) -> None:
    """List files that have conflict copies.

    Example: willowd conflicts notes
    """
    found = call(registry.conflicts.Conflicts(name))
    if as_json:
        show_json(found)
        return
    for conflict in found:
        show(f"{conflict.space}/{conflict.path}")
        for copy in conflict.copies:
            show(f"  {copy.rpartition('/')[2]}")
    say("settle one with 'willowd resolve SPACE/PATH --keep FILE'" if found else "there are no conflicts")


@click.command()
@click.argument("target", metavar="PLACE")
@click.option(
    "--keep", metavar="FILE", required=True, help="The file itself, a copy of it, or a merged file."
)
def resolve(target: str, keep: str) -> None:
    """Settle a conflict, on every device.

    Example: willowd resolve notes/report.txt --keep ~/notes/report.txt
    """
    typed = keep
    keep = shell.typed_file(keep)
    if os.path.lexists(keep):  # The last part is not resolved, since a conflict copy may be a link.
        directory, name = os.path.split(os.path.abspath(keep))
        keep = os.path.join(os.path.realpath(directory), name)
    if not os.path.isfile(keep):
        show_done(call(registry.conflicts.Resolve(target, keep)))
        return
    with open(keep, "rb") as file:
        show_done(
            call(registry.conflicts.Resolve(target, keep, typed), body=iter(partial(file.read, BLOCK), b""))
        )
