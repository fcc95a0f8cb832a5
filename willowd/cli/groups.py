"""Commands about groups."""

import sys
from collections.abc import Iterator
from typing import get_args

import click

from willowd.cli.access import lifetime_of
from willowd.cli.calls import call
from willowd.cli.inputs import opened
from willowd.cli.names import Names
from willowd.cli.output import json_option, say, show, show_done, show_json
from willowd.commands import registry
from willowd.formats import ids
from willowd.platform.terminal import is_terminal
from willowd.reports.access import GroupReport
from willowd.reports.done import Done

# This is just over the largest group file, so that a larger one is refused and not cut short.
_READ_LIMIT = 17 * 1024 * 1024


@click.group()
def group() -> None:
    """Grant to a person or a team, whatever devices they have.

    Example: willowd group create alice
    """


@group.command()
@click.argument("name")
def create(name: str) -> None:
    """Make a group, and print its id. This device has every role.

    Example: willowd group create alice
    """
    show_done(call(registry.groups.GroupCreate(name)))


@group.command()
@click.argument("name")
@click.argument("member", metavar="ID")
@click.option(
    "--role",
    "roles",
    type=click.Choice(get_args(registry.groups.Role)),
    multiple=True,
    help="prove (the default) uses the group's grants, grant adds members, revoke removes them, "
    "admin does all.",
)
def add(name: str, member: str, roles: tuple[registry.groups.Role, ...]) -> None:
    """Add a device or a group, or give it further roles.

    Example: willowd group add alice ID --role admin
    """
    show_done(call(registry.groups.GroupAdd(name, member, list(roles))))


@group.command()
@click.argument("name")
@click.argument("member", metavar="ID")
def remove(name: str, member: str) -> None:
    """Remove a device or a group, for good.

    Example: willowd group remove alice ID
    """
    show_done(call(registry.groups.GroupRemove(name, member)))


@group.command()
@click.argument("name")
@click.argument("which", type=click.Choice(get_args(registry.groups.RuleName)))
@click.argument("words", metavar="EXPRESSION", nargs=-1, required=True)
def rule(name: str, which: registry.groups.RuleName, words: tuple[str, ...]) -> None:
    """Say who may use the group's access (sign), or changes it (evolve).

    In EXPRESSION, '|' is or, '&' is and, and '|' binds tighter.

    Example: willowd group rule board sign '[alice, bob, carol]/2'
    """
    show_done(call(registry.groups.GroupRule(name, which, expression=" ".join(words))))


@group.command("show")
@click.argument("name")
@json_option
def show_(name: str, as_json: bool) -> None:
    """Show who is in a group, and in which roles.

    Example: willowd group show alice
    """
    report = call(registry.groups.GroupShow(name))
    if as_json:
        show_json(report)
    else:
        for line in _group_lines(report, Names.load()):
            show(line)


@group.command()
@click.argument("name")
def export(name: str) -> None:
    """Print the group as a file that another device can import.

    Example: willowd group export alice > alice.group
    """
    show_done(call(registry.groups.GroupExport(name)))


@group.command("import")
@click.argument("file", type=click.Path(allow_dash=True))
@click.option("--as", "name", metavar="NAME", help="This device's name for the group.")
def import_(file: str, name: str | None) -> None:
    """Take a group, a signed change, or an approved request. FILE may be '-'.

    Example: willowd group import alice.group
    """
    show_done(call(registry.groups.GroupImport(name), body=[_read(file)]))


@group.command()
@click.argument("name")
@click.option(
    "--expires", "lifetime", metavar="TIME", default="1h", callback=lifetime_of, help="Default: 1h."
)
def request(name: str, lifetime: int) -> None:
    """Ask for access under a rule that needs several signers.

    Example: willowd group request board --expires 8h > request
    """
    show_done(call(registry.groups.GroupRequest(name, lifetime)))


@click.command()
@click.argument("file", type=click.Path(allow_dash=True))
def approve(file: str) -> None:
    """Sign a request or a proposed change of a group, and print it. On a terminal it asks first.

    Example: willowd approve request > approved
    """
    body, shown = [_read(file)], []
    if file != "-" and is_terminal(sys.stdin):
        shown = call(registry.groups.Review(), body=body)
        for line in shown:
            say(line)
        click.confirm("sign it?", abort=True, err=True)
    done = call(registry.groups.Approve(), body=body)
    show_done(Done(done.result, [hint for hint in done.hints if hint not in shown]))


def _read(file: str) -> bytes:
    with opened(file) as stream:
        return stream.read(_READ_LIMIT)


def _group_lines(report: GroupReport, names: Names) -> Iterator[str]:
    yield f"group    {report.name} ({ids.short(report.id)}), version {report.version}"
    if report.forked:
        yield "forked   it was changed in two places, and allows only what both do, until an admin changes it"
    for member in report.members:
        roles = ", ".join((*member.roles, *(f"{role} with others" for role in member.joint_roles)))
        yield f"{member.kind:<8} {names.of(member.id)}: {roles}"
    for name, expression in report.rules.items():
        if {"&", "/"} & set(expression):  # The members' lines already describe a plain rule.
            yield f"rule     {name}: {names.within(expression)}"
    yield from (f"removed  {names.of(member)}" for member in report.removed)
