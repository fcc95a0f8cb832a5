"""The commands that stop and resume syncing."""

import click

from willowd.cli.calls import call
from willowd.cli.output import show_done
from willowd.commands import registry


@click.command()
@click.argument("target", metavar="[PLACE]", required=False)
def pause(target: str | None) -> None:
    """Stop syncing one space, or everything, until 'resume'.

    The pause lasts over a restart. What you change meanwhile is sent afterwards.

    Example: willowd pause ~/Photos/trip
    """
    show_done(call(registry.machine.Pause(target)))


@click.command()
@click.argument("target", metavar="[PLACE]", required=False)
def resume(target: str | None) -> None:
    """Go on syncing one space, or everything.

    Example: willowd resume
    """
    show_done(call(registry.machine.Resume(target)))
