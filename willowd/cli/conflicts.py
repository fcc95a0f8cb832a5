"""The commands `conflicts`, `resolve` and `revert`."""

import os
import sys
from functools import partial

import click

from willowd.cli.calls import call
from willowd.cli.files import BLOCK
from willowd.cli.output import json_option, say, show, show_done, show_json
from willowd.commands import registry
from willowd.errors import UserError
from willowd.formats.text import as_local_time, size_text
from willowd.platform import shell
from willowd.platform.terminal import is_terminal
from willowd.reports.conflicts import ConflictReport

# A listing has the diffs of this many conflicts. Where it has several, each diff is cut to so many lines.
MAX_DIFFS = 10
MAX_LINES_IN_LISTING = 40

_COLOURS = {"-": "red", "+": "green", "@": "cyan"}
_CHOICES = (
    "  --merge      joins edits to different lines of a text file",
    "  --keep FILE  keeps the file itself, a copy of it, or a file that you have merged",
    "  --keep-both  gives the copies ordinary names",
)


@click.command()
@click.argument("name", metavar="[PLACE]", required=False)
@json_option
def conflicts(name: str | None, as_json: bool) -> None:
    """Show files in conflict, and how their versions differ.

    Example: willowd conflicts notes
    """
    found = call(registry.conflicts.Conflicts(name))
    if as_json:
        show_json(found)
        return
    for number, conflict in enumerate(found):
        _show_versions(conflict)
        if number < MAX_DIFFS:
            _show_diffs(conflict, MAX_LINES_IN_LISTING if len(found) > 1 else None)
    if not found:
        say("there are no conflicts")
        return
    if len(found) > MAX_DIFFS:
        say(f"only the first {MAX_DIFFS} have a diff; name a file to see its own")
    place = f"{found[0].space}/{found[0].path}" if len(found) == 1 else "PLACE"
    say(f"settle it with {shell.command('resolve', place)} and one of:")
    for choice in _CHOICES:
        say(choice)


def _show_detail(line: str, colour: str | None = None) -> None:
    """Scripts read only names from standard output, so in a pipe all else goes to standard error."""
    if is_terminal(sys.stdout):
        show(line, colour)
    else:
        say(line)


def _show_versions(conflict: ConflictReport) -> None:
    show(f"{conflict.space}/{conflict.path}")
    for version in conflict.versions:
        if version.path != conflict.path:
            show(f"  {version.path.rpartition('/')[2]}")
        what = size_text(version.size) if version.kind == "file" else f"a {version.kind}"
        origin = f"by {version.name}, {as_local_time(version.time)}, " if version.author else ""
        _show_detail(f"    {origin}{what}" + ("" if version.here else ", not here yet"))


def _show_diffs(conflict: ConflictReport, most_lines: int | None) -> None:
    target = f"{conflict.space}/{conflict.path}"
    try:
        diffs = call(registry.conflicts.Diffs(target))
    except UserError as error:  # One file's trouble must not hide the other conflicts.
        say(str(error))
        return
    for diff in diffs:
        if diff.lines:
            _show_detail(f"    --- {diff.old.rpartition('/')[2]}", "red")
            _show_detail(f"    +++ {diff.new.rpartition('/')[2]}", "green")
        for line in diff.lines[:most_lines]:
            _show_detail(f"    {line[0]}{line[1:].expandtabs(4)}", _COLOURS.get(line[0]))
        if most_lines and len(diff.lines) > most_lines:
            _show_detail(f"    ({shell.command('conflicts', target)} shows more)")
        elif diff.note:
            _show_detail(f"    ({diff.note})")


@click.command()
@click.argument("target", metavar="PLACE")
@click.option("--merge", is_flag=True, help="Join the edits of a text file, unless they clash.")
@click.option("--keep", metavar="FILE", help="Keep the file itself, a copy of it, or a merged file.")
@click.option("--keep-both", is_flag=True, help="Keep every version, and give the copies ordinary names.")
def resolve(target: str, merge: bool, keep: str | None, keep_both: bool) -> None:
    """Settle a conflict, on every device.

    Example: willowd resolve ~/notes/report.txt --merge
    """
    if merge + keep_both + (keep is not None) != 1:
        raise click.UsageError("\n".join(["say how to settle it, with just one of:", *_CHOICES]))
    if keep is not None:
        _keep(target, keep)
    else:
        show_done(call(registry.conflicts.Merge(target) if merge else registry.conflicts.KeepBoth(target)))


def _keep(target: str, keep: str) -> None:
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


@click.command()
@click.argument("target", metavar="PLACE")
def revert(target: str) -> None:
    """Undo local changes in a folder that you may only read.

    New and edited files go to the history, and the shared versions come back. Ignored files stay.

    Example: willowd revert ~/trip
    """
    show_done(call(registry.conflicts.Revert(target)))
