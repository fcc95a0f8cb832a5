"""The command that shares with a browser or another program."""

import shutil
import sys
from typing import get_args

import click

from willowd.cli.access import lifetime_of
from willowd.cli.background import is_running
from willowd.cli.calls import call, current_home
from willowd.cli.config import change
from willowd.cli.output import say, show_done
from willowd.commands import registry
from willowd.formats.addresses import Network
from willowd.platform.terminal import enable_colours, is_terminal
from willowd.reports.done import Done


@click.command()
@click.argument("target", metavar="PLACE")
@click.option(
    "--expires", "lifetime", metavar="TIME", callback=lifetime_of, help="Default: 1d. Units: s, m, h, d, w."
)
@click.option(
    "--format",
    "kind",
    type=click.Choice(get_args(registry.links.LinkFormat)),
    help="biscuit, the default where it is installed, can be narrowed. ucan prints a token, not a URL.",
)
@click.option("--to", "audience", metavar="DID", help="A UCAN's audience. Default: this gateway.")
@click.option("--short", is_flag=True, help="Print a short URL, which cannot be narrowed.")
@click.option("--label", metavar="TEXT", default="", help="A note that 'willowd grants' shows with the link.")
@click.option("--show", "shown", metavar="NAME", help="Print the short link of this name or label again.")
def link(
    target: str,
    lifetime: int | None,
    kind: registry.links.LinkFormat | None,
    audience: str | None,
    short: bool,
    label: str,
    shown: str | None,
) -> None:
    """Print a URL that lets any browser read a file or folder.

    Links are served by this device's gateway. If that is off, this offers to switch it on.

    Example: willowd link notes/recipes --short --expires 1d
    """
    if short and kind is not None:
        raise click.UsageError("a short link has a format of its own; give --short or --format, not both")
    if audience is not None and kind != "ucan":
        raise click.UsageError("whoever has a link can use it; --to goes with --format ucan")
    if shown is not None and (lifetime is not None or kind or label):
        raise click.UsageError("--show prints a link as it was made; leave out the other options")
    if is_terminal(sys.stdin) and is_terminal(sys.stderr):
        _offer_gateway(target)
    if shown is None:
        done = call(registry.links.Link(target, lifetime, "short" if short else kind, audience, label))
    else:
        done = call(registry.links.ShowLink(target, shown))
    if kind != "ucan" and is_terminal(sys.stdout) and enable_colours(sys.stderr):
        _draw(done, is_short="/s/" in (done.result or ""))
    show_done(done)


def _offer_gateway(target: str) -> None:
    """Asks whether to switch the gateway on if it is off, and does so."""
    if (offer := call(registry.machine.OfferGateway(target))) is None:
        return
    home = current_home()
    needs_daemon = not is_running(home)
    say(f"A link opens through this device's gateway, which is off. It would listen on {offer.address}.")
    say(offer.audience)
    if click.confirm("Switch it on, and start the daemon?" if needs_daemon else "Switch it on?", err=True):
        from willowd.cli.restarting import start_daemon

        change("http", offer.address)
        if needs_daemon:
            start_daemon(home, Network())
        say("'willowd config unset http' switches it off again")


def _draw(done: Done, *, is_short: bool) -> None:
    """Draws a QR code in black on white, since not every phone reads one with reversed colours."""
    import segno

    url = done.result or ""
    try:
        rows = [list(row) for row in segno.make_qr(url, error="L", boost_error=False).matrix_iter(border=2)]
    except segno.DataOverflowError:
        rows = []
    if not sys.stderr.encoding.lower().startswith("utf"):
        say("this terminal cannot show the link as a QR code")
        return
    columns, lines = shutil.get_terminal_size()
    # The link, the hints and the prompt follow, and must not push the code's top off the screen.
    below = 1 + sum(len(text) // columns + 1 for text in (url, *done.hints))
    if not rows or len(rows) > columns or (len(rows) + 1) // 2 + below > lines:
        step = "a larger one may" if is_short else "give --short for a link whose code is small"
        say(f"this terminal cannot show the link as a QR code; {step}")
        return
    for upper, lower in zip(rows[::2], [*rows[1::2], [0] * len(rows)], strict=False):
        line = "".join(" ▄▀█"[2 * top + bottom] for top, bottom in zip(upper, lower, strict=True))
        click.echo(click.style(line, fg="black", bg="bright_white"), err=True)
