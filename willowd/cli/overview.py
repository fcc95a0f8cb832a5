"""The commands `grants` and `log`, which show who has access and who has used it."""

from collections.abc import Iterator

import click

from willowd.cli.calls import call
from willowd.cli.names import Names
from willowd.cli.output import json_option, say, show, show_json
from willowd.cli.status import ending_text
from willowd.commands import registry
from willowd.formats.text import as_local_time
from willowd.reports.access import DelegationReport, EventReport


@click.command()
@click.argument("name", metavar="[PLACE]", required=False)
@json_option
def grants(name: str | None, as_json: bool) -> None:
    """Show who has access, from whom, and until when.

    Each line is indented below whoever gave that access. With PLACE, only what touches it is shown.

    Example: willowd grants notes
    """
    found = call(registry.overview.Grants(name))
    if as_json:
        show_json(found)
        return
    names = Names.load()
    for delegation in found:
        for line in _delegation_lines(delegation, names):
            show("  " * delegation.depth + line)
    if not found:
        say("nothing is shared yet; start with 'willowd share DIR', or 'willowd join CODE DIR'")


@click.command()
@click.argument("name", metavar="[PLACE]", required=False)
@json_option
def log(name: str | None, as_json: bool) -> None:
    """Show who connected, was refused, and was sent what.

    'listed' means that a file's name and size were sent, and 'sent' its content. With PLACE, only what
    touches it is shown.

    Example: willowd log notes
    """
    events = call(registry.overview.Log(name, by_first_time=not as_json))
    if as_json:
        show_json(events)
        return
    names = Names.load()
    for event in events:
        show(_event_line(event, names))
    if not events:
        say("nothing has been logged yet")


def _event_line(event: EventReport, names: Names) -> str:
    who = event.link or (names.of(event.peer) if event.peer else "a stranger")
    target = "/".join(filter(None, (event.space, event.path)))
    what = ": ".join(filter(None, (target, event.reason)))
    first, last = (as_local_time(time, seconds=True) for time in (event.first_time or event.time, event.time))
    repeats = f" ({event.count:,} times, the last at {last.partition(' ')[2]})" if event.count > 1 else ""
    return f"{first}  {event.event:<9}  {who} at {event.address}  {what}{repeats}"


def _delegation_lines(grant: DelegationReport, names: Names) -> Iterator[str]:
    target = "/".join(filter(None, (grant.space, grant.path)))
    if grant.granter is None:
        yield f"{target}, owned by {names.of(grant.receiver)}"
        for peer in grant.recovery_not_heard_by or ():
            yield f"  · not known to have heard of the recovery key: {names.of(peer)}"
        return
    who = grant.receiver if grant.kind == "link" else names.of(grant.receiver)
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
        yield from (f"  {names.of(member)}  as a member" for member in grant.members)
    if grant.state == "revoked":
        yield from (f"  · has heard: {names.of(peer)}" for peer in grant.heard_by)
        yield from (f"  · not known to have heard: {names.of(peer)}" for peer in grant.not_heard_by)
