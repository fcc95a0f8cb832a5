"""Questions, which are asked only on a terminal."""

import sys

import click
from msgspec.structs import replace

from willowd.cli.calls import call
from willowd.cli.output import say, show_done
from willowd.commands.request import Request, Result
from willowd.errors import NeedsConsent
from willowd.platform.terminal import is_terminal
from willowd.reports.done import Done

yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
pass_on_option = click.option(
    "--pass-on",
    "pass_on_ok",
    is_flag=True,
    help="Include the other spaces that lie inside, without asking.",
)


def confirm_preview(preview: Request[Done], question: str) -> None:
    """On a terminal, shows what a command would do, and aborts unless the user agrees."""
    if is_terminal(sys.stdin):
        show_done(call(preview))
        click.confirm(question, abort=True, err=True)


def call_passing_on(request: Request[Result]) -> Result:
    """Calls a request that grants. A space inside that needs consent goes along only if the user gives it."""
    try:
        return call(request)
    except NeedsConsent as question:
        agrees = False
        if is_terminal(sys.stdin):
            say(str(question))
            agrees = click.confirm("share that too?", err=True)
        return call(replace(request, pass_on_ok=agrees, own_only=not agrees))
