"""The commands `grants` and `log`, which show who has access and who has used it."""

from collections.abc import Iterator

import click

from willowd.cli.calls import call
from willowd.cli.output import json_option, say, show, show_json
from willowd.cli.status import ending_text
from willowd.commands import registry
from willowd.reports.access import DelegationReport


@click.command()
@click.argument("name", metavar="[PLACE]", required=False)
@json_option
def grants(name: str | None, as_json: bool) -> None:
    """Show who holds what, from whom, until when.

    Example: willowd grants notes
    """
    found = call(registry.overview.Grants(name))
    if as_json:
        show_json(found)
        return
    for delegation in found:
        for line in _delegation_lines(delegation):
            show("  " * delegation.depth + line)
    if not found:
        say("there are no spaces; make one with 'willowd create NAME DIR', or join one")


@click.command()
@click.argument("name", metavar="[PLACE]", required=False)
@json_option
def log(name: str | None, as_json: bool) -> None:
    """Show who connected, was refused, and was sent what.

    Example: willowd log notes
    """
    events = call(registry.overview.Log(name))
    if as_json:
        show_json(events)
        return
    names: dict[str | None, str] = {known.id: known.name for known in call(registry.overview.Contacts())}
    for event in events:
        target = "/".join(filter(None, (event.space, event.path)))
        what = ": ".join(filter(None, (target, event.reason)))
        times = f" ({event.count} times)" if event.count > 1 else ""
        show(
            f"{event.time}  {event.event:<9}  "
            f"{event.link or names.get(event.peer, event.peer) or 'a stranger'} at "
            f"{event.address}  {what}{times}"
        )
    if not events:
        say("nothing has been logged yet")


def _delegation_lines(grant: DelegationReport) -> Iterator[str]:
    target = "/".join(filter(None, (grant.space, grant.path)))
    if grant.granter is None:
        yield f"{target}, owned by {grant.receiver}"
        for peer in grant.recovery_not_heard_by or ():
            yield f"  · not known to have heard of the recovery key: {peer}"
        return
    who = f"{grant.name} {grant.receiver}" if grant.name else grant.receiver
    if grant.kind == "group":
        who = f"group {who}"
    if grant.kind == "mirror":
        rights = "mirror"
    elif grant.kind == "member":
        rights = "write"
    else:
        rights = "read and write" if grant.write else "read"
    label = f'  "{grant.label}"' if grant.label else ""
    yield f"{who}  {target}: {rights}{ending_text(grant)}{label}"
    if grant.state == "live" and not grant.write:  # Members who write have lines of their own.
        yield from (f"  {member}  as a member" for member in grant.members)
    if grant.state == "revoked":
        yield from (f"  · has heard: {peer}" for peer in grant.heard_by)
        yield from (f"  · not known to have heard: {peer}" for peer in grant.not_heard_by)
