"""Formats the status report as text for people."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

from willowd.formats.addresses import parse_address
from willowd.formats.text import count_text, duration_text, size_text
from willowd.platform import firewall, shell
from willowd.reports.access import DelegationReport
from willowd.reports.status import (
    AbsentReport,
    GrantReport,
    PeerReport,
    ProblemReport,
    SpaceReport,
    StatusReport,
)

Line = tuple[str, str | None]
"""A line is its text, and its colour on a terminal."""

_COLOURS = {"up to date": "green", "syncing": "cyan", "paused": "yellow", "in trouble": "red"}
_FOLDER_STATES = {
    "joining": "waits for a peer before it is scanned",
    "reconciled": "not scanned yet",
    "unscanned": "not scanned yet",
    "paused": "paused",
    "locked": "waits for its key",
}


def status_lines(status: StatusReport) -> Iterator[Line]:
    yield f"device  {status.id}", None
    if status.running:
        yield f"daemon  listening on {status.listening}", None
    else:
        yield "daemon  not running; start it with 'willowd run'", "yellow"
    if status.gateway:
        yield f"gateway {status.gateway.url}, as {status.gateway.did}", None
        if status.gateway.warning:
            yield f"        {status.gateway.warning}", "yellow"
    known: list[PeerReport | AbsentReport] = [*status.peers, *status.absent]
    names = {peer.id: peer.name for peer in known if peer.name}
    for space in status.spaces:
        yield "", None
        yield (
            f"space   {space.name}{' (sealed)' if space.sealed else ''}: {_state_text(space)}",
            _COLOURS.get(space.state),
        )
        yield from ((line, None) for line in _details(space, names))
    if not status.spaces:
        yield "spaces  none; start with 'willowd share DIR', or 'willowd join CODE DIR'", None
    if status.peers or status.absent:
        yield "", None
    for peer in status.peers:
        state = "in step" if peer.level else "syncing"
        yield f"online  {peer.name or peer.id} at {peer.address}: {', '.join(peer.spaces)}; {state}", "green"
    for absent in status.absent:
        yield f"offline {absent.name or absent.id}: {_seen_text(absent.last_seen)}", None
    yield from _firewall_hint(status)
    if status.problems:
        yield "", None
        yield from ((f"problem {problem_line(problem)}", "red") for problem in status.problems)


def problem_line(problem: ProblemReport) -> str:
    return " ".join(filter(None, (_target(problem.space or "", problem.path or ""), problem.message)))


def progress_text(files: int, size: int, rate: int) -> str:
    text = f"{count_text(files, 'file')}, {size_text(size)}"
    return f"{text}, {size_text(rate)}/s, {duration_text(max(1, size // rate))} left" if rate else text


def ending_text(grant: GrantReport | DelegationReport) -> str:
    """Returns a suffix that says when a grant expires and whether it is revoked, or empty text."""
    end = f", {'expired' if grant.state == 'expired' else 'until'} {grant.expires}" if grant.expires else ""
    return f"{end}, revoked" if grant.state == "revoked" else end


def _firewall_hint(status: StatusReport) -> Iterator[Line]:
    """Names the firewall while no peer is connected, if it blocks them or one has never been seen."""
    address = parse_address(status.listening or "")
    if address is None or address.is_loopback or status.peers or not status.absent:
        return
    found = firewall.inspect(address.port)
    is_new = any(absent.last_seen is None for absent in status.absent)
    if found.verdict is firewall.Verdict.BLOCKED or (found.verdict is firewall.Verdict.UNKNOWN and is_new):
        yield f"hint    {found.message}", "yellow"


def _state_text(space: SpaceReport) -> str:
    state = "no peer connected" if space.state == "alone" else space.state
    progress = progress_text(space.files_to_fetch, space.bytes_to_fetch, space.rate)
    return f"{state}; to fetch: {progress}" if space.files_to_fetch else state


def _seen_text(time: str | None) -> str:
    if time is None:
        return "not seen yet"
    seconds = (datetime.now(UTC) - datetime.fromisoformat(time)).total_seconds()
    return f"last seen {duration_text(max(1, int(seconds)))} ago"


def _details(space: SpaceReport, names: Mapping[str, str]) -> Iterator[str]:
    for folder in space.folders:
        note = f" ({_FOLDER_STATES[folder.state]})" if folder.state in _FOLDER_STATES else ""
        yield f"  folder  {_target(space.name, folder.path)} in {folder.directory}{note}"
    for grant in space.grants:
        without_write = "mirror" if space.mirror else "read"
        rights = "read and write" if grant.write else without_write
        through = f", as the group {grant.group}" if grant.group else ""
        yield f"  grant   {_target(space.name, grant.path)}: {rights}{through}{ending_text(grant)}"
    if space.mirror:
        yield f"  holds   {size_text(space.mirror.bytes_held)}; the quota is {size_text(space.mirror.quota)}"
    for device in space.awaiting_key:
        yield f"  key     {names.get(device, device)} still waits for the newest, as far as is known here"
    if space.only:
        yield f"  only    {', '.join(space.only)}"
    if space.conflicts:
        conflicts = count_text(space.conflicts, "conflict file")
        yield f"  {conflicts}; see {shell.command('conflicts', space.name)}"


def _target(space: str, path: str) -> str:
    return f"{space}/{path}" if path else space
