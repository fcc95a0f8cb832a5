"""Commands that prepare for the loss of a space's owner, and recover from it."""

import os
import sys

import click

from willowd.cli.calls import absolute, call
from willowd.cli.inputs import opened
from willowd.cli.output import json_option, say, show, show_done, show_json
from willowd.commands import registry
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.text import as_local_time, decode_typed, printable
from willowd.platform.terminal import is_terminal
from willowd.reports.access import ListedGrantReport

# This is room for the longest passphrase in any encoding.
_READ_LIMIT = 8192

_passphrase_option = click.option(
    "--passphrase-file",
    type=click.Path(allow_dash=True),
    help="Read the passphrase from the first line of this file, or with '-' from standard input.",
)


@click.command()
@click.argument("name", metavar="PLACE")
@click.argument("file", type=click.Path())
@_passphrase_option
def recovery(name: str, file: str, passphrase_file: str | None) -> None:
    """Write the file with which another member can take a space over.

    Keep it away from this device, and run this again on it after you grant or revoke. On a terminal it asks
    for a passphrase, which may be empty.

    Example: willowd recovery notes /media/stick/notes.recovery
    """
    file = _named(file)
    if (
        passphrase_file is None
        and is_terminal(sys.stdin)
        and not (os.path.isfile(file) and os.path.getsize(file))
    ):
        passphrase = _ask("a passphrase for the file, or nothing", twice=True)
    else:
        passphrase = _passphrase_for(file, passphrase_file)
    show_done(call(registry.recovery.Recovery(name, file, passphrase)))


@click.command()
@click.argument("file", type=click.Path())
@click.option("--list", "only_list", is_flag=True, help="List the grants in the file, and change nothing.")
@click.option(
    "--keep", metavar="ID", multiple=True, help="Grant again to this receiver, although it was revoked."
)
@click.option("--all", "keep_all", is_flag=True, help="Grant again to every revoked receiver too.")
@click.option("--drop", metavar="ID", multiple=True, help="Do not grant again to this receiver.")
@click.option("--yes", is_flag=True, help="Ask nothing.")
@_passphrase_option
@json_option
def recover(
    file: str,
    only_list: bool,
    keep: tuple[str, ...],
    keep_all: bool,
    drop: tuple[str, ...],
    yes: bool,
    passphrase_file: str | None,
    as_json: bool,
) -> None:
    """Take a space over from an owner that is lost or stolen.

    The other members follow by themselves, and the former owner is left out. The file's valid grants are
    given again. On a terminal it asks about each.

    Example: willowd recover /media/stick/notes.recovery
    """
    if as_json and not only_list:
        raise click.UsageError("--json goes with --list")
    file = _named(file)
    passphrase = _passphrase_for(file, passphrase_file)
    if only_list:
        _list(call(registry.recovery.ListedGrants(file, passphrase)), as_json)
        return
    if is_terminal(sys.stdin) and not yes:
        grants = call(registry.recovery.ListedGrants(file, passphrase))
        if not (keep or drop or keep_all):
            keep, drop = _pick(grants)
        name = printable(grants[0].space) if grants else "the space"
        click.confirm(f"take {name} over? This cannot be undone", abort=True, err=True)
    show_done(call(registry.recovery.Recover(file, passphrase, list(keep), list(drop), keep_all)))


def _named(file: str) -> str:
    if file in ("", "-"):
        raise click.UsageError("name the recovery file")
    return absolute(file)


def _passphrase_for(file: str, passphrase_file: str | None) -> str:
    """Reads the passphrase from its file, or asks for it on a terminal if the recovery file has one."""
    from willowd.formats.recovery_files import has_passphrase, read_text  # libsodium is slow to import.

    if passphrase_file is not None:
        with opened(passphrase_file) as stream:
            line = decode_typed(stream.read(_READ_LIMIT)).strip().partition("\n")[0].strip()
        if not line:
            raise click.UsageError(f"{passphrase_file} holds no passphrase; write it on the first line")
        if any(0xDC80 <= ord(character) <= 0xDCFF for character in line):
            raise UserError(f"{passphrase_file} is not UTF-8 text; save it as UTF-8, and run this again")
        return line
    if is_terminal(sys.stdin) and has_passphrase(read_text(file)):
        return _ask("the file's passphrase", twice=False)
    return ""


def _ask(question: str, *, twice: bool) -> str:
    typed: str = click.prompt(question, default="", show_default=False, hide_input=True, err=True)
    if typed and twice and typed != click.prompt("the same again", hide_input=True, err=True):
        raise click.UsageError("the two passphrases differ; run this again")
    return typed.strip()


def _list(grants: list[ListedGrantReport], as_json: bool) -> None:
    if as_json:
        show_json(grants)
        return
    for grant in grants:
        show(_line(grant))
    if not grants:
        say("the file lists no grants")


def _pick(grants: list[ListedGrantReport]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Asks about each receiver, and returns those to keep and those to drop."""
    keep, drop = [], []
    for receiver in dict.fromkeys(grant.receiver for grant in grants if not grant.is_this_device):
        theirs = [grant for grant in grants if grant.receiver == receiver]
        for grant in theirs:
            say(_line(grant))
        states = {grant.state for grant in theirs if not grant.objection} - {"expired"}
        if "live" in states and not click.confirm("  grant it again?", default=True, err=True):
            drop.append(receiver)
        elif "revoked" in states and click.confirm(
            "  grant what was revoked again? Say yes only if the thief revoked it", err=True
        ):
            keep.append(receiver)
    return tuple(keep), tuple(drop)


def _line(grant: ListedGrantReport) -> str:
    who = " ".join(filter(None, ("group" * (grant.kind == "group"), grant.name, ids.short(grant.receiver))))
    rights = "mirror" if grant.kind == "mirror" else "read and write" if grant.write else "read"
    notes = [f"{'/'.join(filter(None, (grant.space, grant.path)))}: {rights}"]
    if grant.expires:
        notes.append(f"{'expired' if grant.state == 'expired' else 'until'} {as_local_time(grant.expires)}")
    if grant.state == "revoked":
        when = f", as heard at {as_local_time(grant.revoked_at)}" if grant.revoked_at else ""
        notes.append(f"revoked{when}")
    if grant.objection:
        notes.append(f"not given again, because {grant.objection}")
    return f"{who}{' (this device)' * grant.is_this_device}  {', '.join(notes)}"
