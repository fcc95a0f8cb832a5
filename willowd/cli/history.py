"""The commands `history` and `restore`."""

import os
import sys
import time
from contextlib import suppress

import click
from msgspec.structs import replace

from capabilities.timestamps import from_unix_ns
from willowd.cli.calls import absolute, call, current_home
from willowd.cli.network import peers_of, with_network
from willowd.cli.output import json_option, say, show, show_done, show_json
from willowd.commands import registry
from willowd.control.client import reach
from willowd.errors import NeedsConsent, UserError
from willowd.formats import ids
from willowd.formats.addresses import Network
from willowd.formats.moments import exact_text, parse_moment
from willowd.formats.text import as_local_time, size_text, time_text
from willowd.platform import shell
from willowd.platform.terminal import is_terminal
from willowd.reports.done import Done
from willowd.reports.history import VersionReport

# A terminal shows this many versions, unless --limit or --all asks for more.
_SHOWN = 100
# A running daemon has this long to meet the peers that --peer names.
_DIAL_SECONDS = 10


@click.command()
@click.argument("target", metavar="PLACE")
@click.option(
    "--all", "everything", is_flag=True, help="List every version, also those that only peers keep."
)
@click.option("--limit", type=click.IntRange(1, 10**9), metavar="N", help="List only the newest N.")
@json_option
def history(target: str, everything: bool, limit: int | None, as_json: bool) -> None:
    """List earlier versions, newest first.

    In a pipe and with --json, versions that only peers keep are left out unless you give --all.

    Example: willowd history notes/report.txt
    """
    is_for_person = not as_json and is_terminal(sys.stdout)
    only_here = not (everything or is_for_person)
    limit = limit or (_SHOWN if is_for_person and not everything else None)
    if as_json:
        show_json(call(registry.history.History(target, limit, only_here=only_here)))
        return
    found = call(registry.history.History(target, limit and limit + 1, only_here=only_here))
    versions = found[:limit]
    if only_here:  # Scripts read these columns.
        for old in versions:
            show(f"{old.version:>6}  {old.time}  {old.event:<8}  {size_text(old.size):>10}  {old.path}")
    else:
        _show_versions(versions)
    if len(found) > len(versions):
        say("there are older ones; name a file or a directory, or give a higher --limit")
    if not all(old.is_here for old in versions):
        say("* this device does not keep it, and asks its peers for it")
    if versions:
        say("bring one back with 'willowd restore PLACE --version NUMBER', or all with --at TIME")
    elif only_here and call(registry.history.History(target, 1)):
        say(f"this device keeps no earlier versions in {target}, but peers may; --all lists those")
    else:
        say(f"this device keeps no earlier versions in {target}")


def _show_versions(versions: list[VersionReport]) -> None:
    own = ids.to_text(current_home().key.public)
    authors = {
        old.author: "this device" if old.author == own else old.author_name or ids.short(old.author)
        for old in versions
        if old.author
    }
    width = max(map(len, authors.values()), default=1)
    width = max(width, len("written by"))
    digits = max([7, *(len(str(old.version)) for old in versions)])
    if versions:
        say(f"{'version':>{digits}}  {'until':<19}  {'then':<9}  {'size':>10}  {'written by':<{width}}  path")
    for old in versions:
        event = old.event if old.is_here else f"{old.event}*"
        show(
            f"{old.version:>{digits}}  {as_local_time(old.time, seconds=True)}  {event:<9}  "
            f"{size_text(old.size):>10}  {authors.get(old.author or '', '?'):<{width}}  {old.path}"
        )


def _moment(typed: str) -> int:
    try:
        return parse_moment(typed, from_unix_ns(time.time_ns()))
    except UserError as error:
        raise click.BadParameter(str(error), param_hint="--at") from None


@click.command()
@click.argument("target", metavar="PLACE")
@click.option(
    "--version", type=int, metavar="V", help="A number from 'willowd history'. Default: the latest."
)
@click.option("--at", metavar="TIME", help="Such as '2026-12-20 14:00', '3d', '2 hours ago' or 'yesterday'.")
@click.option("--to", type=click.Path(), metavar="DIR", help="Write into DIR, and leave the folder as it is.")
@click.option("--yes", "-y", is_flag=True, help="If the whole folder is gone, fetch it again without asking.")
@with_network
def restore(
    network: Network, target: str, version: int | None, at: str | None, to: str | None, yes: bool
) -> None:
    """Bring back a file or a directory as it was.

    A file gets its previous version, and a directory what was last deleted from it. With --at or --version,
    a directory goes back to how it was then, and newer files stay. What this device does not keep comes from
    a peer. With no daemon running, only known peers and --peer are dialled, and it syncs with them.

    Example: willowd restore notes/recipes --at yesterday
    """
    if version is not None and at is not None:
        raise click.UsageError("--version and --at each say what to bring back; give only one of them")
    # The time is read here, since the daemon may run in another time zone.
    moment = None if at is None else _moment(at)
    directory = absolute(_elsewhere_if_read_only(target) if to is None else to)
    request = registry.history.Restore(
        target, version, None if moment is None else exact_text(moment), directory, yes
    )
    with suppress(FileNotFoundError):  # The working directory may have been deleted.
        request = replace(request, working_directory=os.getcwd())
    if moment is not None:
        say(f"going back to {as_local_time(time_text(moment), seconds=True)}")
    home = current_home()
    if network.peers:
        with suppress(UserError), reach(home, say) as client:  # The restore says if no peer was met.
            if client is not None:
                client.call(registry.machine.Sync(peers_of(network), _DIAL_SECONDS))
    try:
        show_done(_carry_out(request, network))
    except NeedsConsent as question:
        if not is_terminal(sys.stdin):
            raise UserError(f"{question}; to do that, add --yes") from None
        say(str(question))
        click.confirm("fetch it again?", abort=True, err=True)
        show_done(_carry_out(replace(request, refill_ok=True), network))


def _carry_out(request: registry.history.Restore, network: Network) -> Done:
    home = current_home()
    with reach(home, say) as client:
        if client is not None:
            return client.call(request)
        from willowd.cli import restoring

        return restoring.restore(home, request, network)


def _elsewhere_if_read_only(target: str) -> str | None:
    """Warns a device that may only read, and returns the directory that a person then chooses, if any."""
    if not call(registry.history.PreviewRestore(target)).is_read_only:
        return None
    say(
        f"this device may only read {target}, so nobody else gets what is restored there. --to DIR writes it "
        f"elsewhere, and {shell.command('revert', target)} brings back the shared version"
    )
    if not (is_terminal(sys.stdin) and is_terminal(sys.stderr)):
        return None
    question = "directory to restore into (Enter restores in place)"
    return str(click.prompt(question, default="", show_default=False, err=True)).strip() or None
