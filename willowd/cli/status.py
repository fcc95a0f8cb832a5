"""Formats the status report as text for people."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

from willowd.formats import ids
from willowd.formats.addresses import parse_address
from willowd.formats.text import as_local_time, count_text, duration_text, size_text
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

# These are the words and the colour for each state in the report.
_STATES: dict[str, Line] = {
    "up to date": ("up to date", "green"),
    "syncing": ("syncing", "cyan"),
    "paused": ("waits for its folder", "red"),
    "in trouble": ("needs attention", "red"),
    "alone": ("no other device is connected", None),
}
_FOLDER_STATES = {
    "joining": "waits for another device before it is scanned",
    "reconciled": "not scanned yet",
    "unscanned": "not scanned yet",
    "paused": "missing or unusable",
    "locked": "waits for its key",
}


def status_lines(status: StatusReport) -> Iterator[Line]:
    yield f"device  {ids.short(status.id)}; {shell.command('id')} prints the full id", None
    if status.running:
        yield f"daemon  listening on {status.listening}", None
    else:
        yield "daemon  not running, so nothing syncs; start it with 'willowd start'", "yellow"
    if status.gateway:
        yield f"links   are served at {status.gateway.url}, as {status.gateway.did}", None
        if status.gateway.warning:
            yield f"        {status.gateway.warning}", "yellow"
    known: list[PeerReport | AbsentReport] = [*status.peers, *status.absent]
    names = {peer.id: peer.name for peer in known if peer.name}
    for space in status.spaces:
        yield "", None
        state, colour = _state(space)
        yield f"space   {space.name}{' (sealed)' if space.sealed else ''}: {state}", colour
        yield from ((line, None) for line in _details(space, names))
    if not status.spaces:
        yield "spaces  none; start with 'willowd share DIR', or 'willowd join CODE DIR'", None
    if status.peers or status.absent:
        yield "", None
    for peer in status.peers:
        state = "up to date" if peer.level else "syncing"
        who = peer.name or ids.short(peer.id)
        yield f"online  {who} at {peer.address}: {', '.join(peer.spaces)}; {state}", "green"
    for absent in status.absent:
        yield f"offline {absent.name or ids.short(absent.id)}: {_seen_text(absent.last_seen)}", None
    yield from _firewall_hint(status)
    if status.problems:
        yield "", None
    for problem in status.problems:
        label, colour = ("notice", "yellow") if problem.is_notice else ("problem", "red")
        yield f"{label:<7} {problem_line(problem)}", colour


def problem_line(problem: ProblemReport) -> str:
    return " ".join(filter(None, (_target(problem.space or "", problem.path or ""), problem.message)))


def progress_text(files: int, size: int, rate: int) -> str:
    text = f"{count_text(files, 'file')}, {size_text(size)}"
    return f"{text}, {size_text(rate)}/s, {duration_text(max(1, size // rate))} left" if rate else text


def ending_text(grant: GrantReport | DelegationReport) -> str:
    """Returns a suffix that says when a grant expires and whether it is revoked, or empty text."""
    word = "expired" if grant.state == "expired" else "until"
    end = f", {word} {as_local_time(grant.expires)}" if grant.expires else ""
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


def _state(space: SpaceReport) -> Line:
    state, colour = _STATES.get(space.state, (space.state, None))
    if space.paused:
        state, colour = (
            (f"paused by you, and {state}", colour) if colour == "red" else ("paused by you", "yellow")
        )
    if space.conflicts and colour != "red":
        state, colour = f"{state}, with conflicts", "yellow"
    progress = progress_text(space.files_to_fetch, space.bytes_to_fetch, space.rate)
    return f"{state}; to fetch: {progress}" if space.files_to_fetch else state, colour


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
        through = f", as the group {_name_or_short_id(grant.group)}" if grant.group else ""
        yield f"  access  {_target(space.name, grant.path)}: {rights}{through}{ending_text(grant)}"
    if space.mirror:
        yield f"  holds   {size_text(space.mirror.bytes_held)}; the quota is {size_text(space.mirror.quota)}"
    for device in space.awaiting_key:
        who = names.get(device) or ids.short(device)
        yield f"  key     {who} still waits for the newest, as far as is known here"
    if space.only:
        yield f"  only    {', '.join(space.only)}"
    if space.conflicts:
        conflicts = count_text(space.conflicts, "conflict file")
        yield f"  {conflicts}; see {shell.command('conflicts', space.name)}"


def _name_or_short_id(group: str) -> str:
    return ids.short(group) if ids.from_text(group) else group


def _target(space: str, path: str) -> str:
    return f"{space}/{path}" if path else space
