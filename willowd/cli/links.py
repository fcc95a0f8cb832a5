"""The command that shares with a browser or another program."""

import shutil
import sys
from typing import get_args

import click

from willowd.cli.access import lifetime_of
from willowd.cli.calls import call
from willowd.cli.output import say, show_done
from willowd.commands import registry
from willowd.platform.terminal import enable_colours, is_terminal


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
def link(
    target: str,
    lifetime: int | None,
    kind: registry.links.LinkFormat | None,
    audience: str | None,
    short: bool,
    label: str,
) -> None:
    """Print a URL that lets any browser read a path, through 'run --http'.

    Example: willowd link notes/recipes --short --expires 1d
    """
    if short and kind is not None:
        raise click.UsageError("a short link has a format of its own; give --short or --format, not both")
    if audience is not None and kind != "ucan":
        raise click.UsageError("whoever has a link can use it; --to goes with --format ucan")
    done = call(registry.links.Link(target, lifetime, "short" if short else kind, audience, label))
    if kind != "ucan" and is_terminal(sys.stdout) and enable_colours(sys.stderr):
        _draw(done.result or "")
    show_done(done)


def _draw(url: str) -> None:
    """Draws a QR code in black on white, since not every phone reads one with reversed colours."""
    import segno

    try:
        rows = [list(row) for row in segno.make_qr(url, error="L", boost_error=False).matrix_iter(border=2)]
    except segno.DataOverflowError:
        rows = []
    if (
        not rows
        or len(rows) > shutil.get_terminal_size().columns
        or not sys.stderr.encoding.lower().startswith("utf")
    ):
        say("this terminal cannot show the link as a QR code; a wider one may")
        return
    for upper, lower in zip(rows[::2], [*rows[1::2], [0] * len(rows)], strict=False):
        line = "".join(" ▄▀█"[2 * top + bottom] for top, bottom in zip(upper, lower, strict=True))
        click.echo(click.style(line, fg="black", bg="bright_white"), err=True)
