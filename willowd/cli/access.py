"""Commands that give access and take it back."""

import click

from willowd.cli.calls import call
from willowd.cli.output import show_done
from willowd.commands import registry
from willowd.formats.text import parse_duration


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
def grant(target: str, receiver: str, write: bool, mirror: bool, lifetime: int | None) -> None:
    """Print a ticket that lets a device or a group read a path.

    Example: willowd grant notes/recipes --to ID --expires 7d
    """
    if write and mirror:
        raise click.UsageError("a mirror has no key to write with; give --mirror or --write, not both")
    show_done(call(registry.access.Grant(target, receiver, write, lifetime, mirror)))


@click.command()
@click.argument("name", metavar="PLACE")
@click.option(
    "--from",
    "receiver",
    metavar="ID",
    required=True,
    help="A device, a group or a link, as 'willowd grants' shows it; or a link's URL, or a token.",
)
@click.option(
    "--force", is_flag=True, help="Even if this device has not caught up since it joined or lost its index."
)
def revoke(name: str, receiver: str, force: bool) -> None:
    """End a receiver's grants, and all that it passed on.

    Example: willowd revoke notes --from ID
    """
    show_done(call(registry.access.Revoke(name, receiver, force)))
