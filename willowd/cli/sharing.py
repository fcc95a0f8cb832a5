"""The commands `share`, `join` and `contact`."""

import os
import sys

import click
from msgspec.structs import replace

from willowd.cli.access import expires_option
from willowd.cli.asking import call_passing_on, pass_on_option, yes_option
from willowd.cli.background import ensure_daemon
from willowd.cli.calls import absolute, call, current_home
from willowd.cli.join_arguments import is_code, read_arguments
from willowd.cli.network import peers_of, with_network
from willowd.cli.output import json_option, say, show, show_done, show_json
from willowd.cli.progress import showing_progress
from willowd.cli.status import problem_line
from willowd.commands import registry
from willowd.errors import NeedsConsent, UserError
from willowd.formats import codes, tickets
from willowd.formats.addresses import Network
from willowd.formats.text import count_text
from willowd.platform import shell
from willowd.platform.terminal import is_terminal
from willowd.reports.done import Done
from willowd.reports.status import StatusReport

_PROBLEMS_SHOWN = 5
_ONE_WAY = "one-way: the other side can only read. With --write it could change files too"
_TWO_WAY = "two-way: the other side can add, change and delete files"


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path())
@click.option("--write", is_flag=True, help="Let the other side change files too.")
@expires_option
@pass_on_option
@with_network
def share(network: Network, directory: str, write: bool, lifetime: int | None, pass_on_ok: bool) -> None:
    """Share a directory: print a short code, and wait for it to be used.

    Example: willowd share ~/Photos/trip
    """
    place = absolute(directory)
    # Scripts rely on a directory on disk winning over a space of the same name.
    target = "" if os.path.isdir(place) else call(registry.sharing.FindShared(directory, place))
    ensure_daemon(current_home(), network)
    offer = call_passing_on(
        registry.sharing.Share(write, lifetime, place, target, peers_of(network), pass_on_ok)
    )
    try:
        show(offer.code)
        show_done(Done(hints=offer.hints))
        say(f"this code is {_TWO_WAY if write else _ONE_WAY}")
        say(f"on the other device, within ten minutes: {shell.unmarked('join', offer.code, 'DIR')}")
        say(f"if that does not find this one, add: --peer {' or '.join(map(shell.quote, offer.addresses))}")
        shared = call(registry.sharing.AwaitShare(offer.code))
    except (KeyboardInterrupt, BrokenPipeError):
        call(registry.sharing.Withdraw(offer.code))
        raise UserError("the code is withdrawn; run 'willowd share' again for a new one") from None
    show_done(Done(hints=shared.hints))
    if shared.sends_files:
        say(f"{shared.name}'s folder held files, which now come here")
        try:
            _await_level(shared.space, shared.peer)
        except UserError as error:  # The folder is shared all the same.
            say(str(error))
        _say_conflicts(call(registry.status.Status()), [shared.space])


@click.command()
@click.argument("words", metavar="CODE|TICKET [DIR]", nargs=-1, required=True, type=click.Path())
@click.option("--as", "name", metavar="NAME", help="This device's name for the space.")
@yes_option
@with_network
def join(network: Network, words: tuple[str, ...], name: str | None, yes: bool) -> None:
    """Receive a folder into DIR, with a code from 'share' or a ticket from 'grant'.

    With a code, it waits until the folder is filled. A ticket may be in a file, or with '-' on
    standard input.

    Example: willowd join 7-maple-otter-cloud ~/trip
    """
    text, directory = read_arguments(words)
    if is_code(text):
        _redeem(network, str(codes.parse_code(text)), absolute(directory), name, yes=yes)
        return
    if network != Network() and tickets.is_whole(text):
        raise click.UsageError("a ticket is taken offline; give the network options to 'willowd start'")
    show_done(call(registry.spaces.Join(text, absolute(directory), name, yes)))


@click.command()
@click.argument("name", required=False)
@click.argument("party", metavar="[ID]", required=False)
@click.option("--remove", is_flag=True, help="Forget the name.")
@json_option
def contact(name: str | None, party: str | None, remove: bool, as_json: bool) -> None:
    """Give a device a name, which then stands for its id. With no NAME, list the names.

    Example: willowd contact bob ID
    """
    if name is None and not remove:
        found = call(registry.overview.Contacts())
        if as_json:
            show_json(found)
        else:
            for known in found:
                show(f"{known.id}  {known.name}")
    elif name is not None and party is None and remove:
        show_done(call(registry.overview.Forget(name)))
    elif name is not None and party is not None and not remove:
        show_done(call(registry.overview.Contact(name, party)))
    else:
        raise click.UsageError("give NAME and ID, or NAME and --remove")


def _redeem(network: Network, code: str, directory: str | None, name: str | None, *, yes: bool) -> None:
    ensure_daemon(current_home(), network)
    two_way_ok = yes or not is_terminal(sys.stdin)
    request = registry.sharing.Redeem(code, directory, os.getcwd(), name, peers_of(network), two_way_ok)
    try:
        joined = call(request)
    except NeedsConsent as question:
        say(str(question))
        click.confirm("join there all the same?", abort=True, err=True)
        joined = call(replace(request, two_way_ok=True))
    show_done(Done(hints=joined.hints))
    spaces = [joined.space, *joined.inner]
    for space in spaces:
        _await_level(space, joined.peer)
    status = call(registry.status.Status())
    problems = [problem for problem in status.problems if problem.space in spaces]
    for problem in problems[:_PROBLEMS_SHOWN]:
        say(problem_line(problem))
    if any(not problem.is_notice for problem in problems):
        state = "synced, but with problems, which 'willowd status' lists"
    else:
        state = (
            "synced"
            if any(space.conflicts for space in status.spaces if space.name in spaces)
            else "up to date"
        )
    say(f"{state}; later changes follow while willowd runs")
    _say_conflicts(status, spaces)


def _await_level(space: str, peer: str) -> None:
    try:
        with showing_progress(current_home(), space):
            call(registry.sharing.AwaitLevel(space, peer))
    except KeyboardInterrupt:
        raise UserError(
            "stopped waiting; syncing goes on, and 'willowd status' shows how far it is"
        ) from None


def _say_conflicts(status: StatusReport, spaces: list[str]) -> None:
    for space in (space for space in status.spaces if space.name in spaces and space.conflicts):
        say(
            f"{space.name} has {count_text(space.conflicts, 'conflict')}: the two sides had different "
            f"files of one name, and both are kept; see {shell.command('conflicts', space.name)}"
        )
