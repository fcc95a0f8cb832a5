"""The commands `share`, `join` and `contact`."""

import os
import sys
from collections.abc import Callable

import click

from willowd.cli.access import expires_option
from willowd.cli.background import ensure_daemon
from willowd.cli.calls import absolute, call, current_home
from willowd.cli.network import peers_of, with_network
from willowd.cli.output import json_option, say, show, show_done, show_json
from willowd.cli.progress import showing_progress
from willowd.cli.status import problem_line
from willowd.commands import registry
from willowd.errors import UserError
from willowd.formats import codes, tickets
from willowd.formats.addresses import Network
from willowd.formats.text import decode_typed
from willowd.platform import shell
from willowd.platform.terminal import is_terminal
from willowd.reports.done import Done

_PROBLEMS_SHOWN = 5


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path())
@click.option("--write", is_flag=True, help="Let the other side change files too.")
@expires_option
@with_network
def share(network: Network, directory: str, write: bool, lifetime: int | None) -> None:
    """Print a short code for a directory, and wait for it to be used.

    Example: willowd share ~/Photos/trip
    """
    place = absolute(directory)
    if not os.path.isdir(place):
        raise UserError(
            f"{place} {'is a file' if os.path.exists(place) else 'does not exist'}; name a directory to share"
        )
    ensure_daemon(current_home(), network)
    offer = call(registry.sharing.Share(write, lifetime, directory=place, peers=peers_of(network)))
    try:
        show(offer.code)
        show_done(Done(hints=offer.hints))
        say(f"on the other device, within ten minutes: {shell.unmarked('join', offer.code, 'DIR')}")
        say(f"if that does not find this one, add: --peer {' or '.join(map(shell.quote, offer.addresses))}")
        show_done(call(registry.sharing.AwaitShare(offer.code)))
    except (KeyboardInterrupt, BrokenPipeError):
        call(registry.sharing.Withdraw(offer.code))
        raise UserError("the code is withdrawn; run 'willowd share' again for a new one") from None


@click.command()
@click.argument("words", metavar="CODE|TICKET [DIR]", nargs=-1, required=True, type=click.Path())
@click.option("--as", "name", metavar="NAME", help="This device's name for the space.")
@with_network
def join(network: Network, words: tuple[str, ...], name: str | None) -> None:
    """Take a code from 'share', or a ticket from 'grant'. DIR mirrors what was shared.

    With a code, it waits until the folder is filled. With '-', a ticket is read from standard input.

    Example: willowd join 7-maple-otter-cloud ~/trip
    """
    pieces = [decode_typed(sys.stdin.buffer.read()) if words[0] == "-" else words[0], *words[1:]]
    if codes.looks_like_code(pieces[0]):
        _redeem(network, *_split(pieces, codes.is_whole), name)
        return
    if network != Network():
        raise click.UsageError("a ticket is taken offline; give the network options to 'willowd run'")
    ticket, directory = _split(pieces, tickets.is_whole)
    show_done(call(registry.spaces.Join(ticket, directory, name)))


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


def _redeem(network: Network, code: str, directory: str | None, name: str | None) -> None:
    codes.parse_code(code)
    home = current_home()
    # A code does not show whether the share goes both ways.
    if (
        directory
        and is_terminal(sys.stdin)
        and os.path.isdir(directory)
        and (names := os.listdir(directory))
        and ".willowd" not in names
    ):
        say(
            f"{directory} is not empty. If the share lets you write, all that is in it goes to the other side"
        )
        click.confirm("join there all the same?", abort=True, err=True)
    ensure_daemon(home, network)
    joined = call(
        registry.sharing.Redeem(code, directory, parent=os.getcwd(), name=name, peers=peers_of(network))
    )
    show_done(Done(hints=joined.hints))
    try:
        with showing_progress(home, joined.space):
            call(registry.sharing.AwaitLevel(space=joined.space, peer=joined.peer))
    except KeyboardInterrupt:
        raise UserError(
            "stopped waiting; the daemon goes on, and 'willowd status' shows how far it is"
        ) from None
    problems = [
        problem for problem in call(registry.status.Status()).problems if problem.space == joined.space
    ]
    for problem in problems[:_PROBLEMS_SHOWN]:
        say(problem_line(problem))
    state = "synced, but with problems, which 'willowd status' lists" if problems else "up to date"
    say(f"{state}; later changes follow while willowd runs")


def _split(pieces: list[str], is_whole: Callable[[str], bool]) -> tuple[str, str | None]:
    """Returns the code or ticket, and the directory after it if there is one.

    The shell splits a code that is typed with spaces, and a wrapped ticket that is pasted without quotes.
    """
    count = next((n for n in range(1, len(pieces) + 1) if is_whole(" ".join(pieces[:n]))), len(pieces))
    if len(pieces) > count + 1:
        raise click.UsageError(
            "give one directory after the code or ticket, in quotes if its name has spaces"
        )
    return " ".join(pieces[:count]), absolute(pieces[count] if pieces[count:] else None)
