"""Commands that give access and take it back."""

import click

from willowd.cli.asking import call_passing_on, confirm_preview, pass_on_option, yes_option
from willowd.cli.calls import call
from willowd.cli.output import show_done
from willowd.commands import registry
from willowd.formats.text import parse_duration, printable


def lifetime_of(_: click.Context, __: click.Parameter, typed: str | None) -> int | None:
    """Converts an option such as 7d to microseconds, as a click callback."""
    lifetime = None if typed is None else parse_duration(typed)
    if typed is not None and lifetime is None:
        raise click.BadParameter("give a whole number above 0 and a unit (s, m, h, d, w), as in 7d")
    return lifetime


expires_option = click.option(
    "--expires",
    "lifetime",
    metavar="TIME",
    callback=lifetime_of,
    help="End after a time such as 7d. Units: s, m, h, d, w.",
)


@click.command()
@click.argument("target", metavar="PLACE")
@click.option(
    "--to",
    "receiver",
    metavar="ID",
    required=True,
    help="What 'willowd id' prints there, a contact or a group.",
)
@click.option("--write", is_flag=True, help="Let it change files too.")
@click.option("--mirror", is_flag=True, help="Let it store and serve a sealed space, with no key to it.")
@expires_option
@pass_on_option
def grant(
    target: str, receiver: str, write: bool, mirror: bool, lifetime: int | None, pass_on_ok: bool
) -> None:
    """Print a ticket that lets a device or a group read a path.

    Example: willowd grant notes/recipes --to ID --expires 7d
    """
    if write and mirror:
        raise click.UsageError("a mirror has no key to write with; give --mirror or --write, not both")
    show_done(call_passing_on(registry.access.Grant(target, receiver, write, lifetime, mirror, pass_on_ok)))


@click.command()
@click.argument("target", metavar="PLACE")
@click.option(
    "--from",
    "receiver",
    metavar="ID",
    help="A device, a group or a link, as 'willowd grants' shows it; or a link's URL, or a token.",
)
@click.option(
    "--force", is_flag=True, help="Even if this device has not caught up since it joined or lost its index."
)
def revoke(target: str, receiver: str | None, force: bool) -> None:
    """Stop sharing with one device, group or link, and with all that it passed on to.

    Example: willowd revoke ~/Photos/trip --from bob
    """
    if receiver is None:
        holders = printable(call(registry.access.Holders(target)))
        raise click.UsageError(f"give --from and a name, or use 'willowd unshare' for all; {holders}")
    show_done(call(registry.access.Revoke(target, receiver, force)))


@click.command()
@click.argument("target", metavar="PLACE")
@yes_option
def unshare(target: str, yes: bool) -> None:
    """Stop sharing a folder with everyone, and end its links.

    Your files stay, and so do the copies that others have received.

    Example: willowd unshare ~/Photos/trip
    """
    if not yes:
        confirm_preview(registry.access.PreviewUnshare(target), "stop sharing it?")
    show_done(call(registry.access.Unshare(target)))
