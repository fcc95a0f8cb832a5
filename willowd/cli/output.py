"""Printing. Results go to standard output, all else to standard error, and users' text stays text."""

import json
import sys
from collections.abc import Iterator

import click
import msgspec

from willowd.reports import Done, ProblemReport, SpaceReport, StatusReport
from willowd.text import count_text, printable, size_text

_FOLDER_STATES = {
    "joining": "waits for a peer before it is scanned",
    "reconciled": "not scanned yet",
    "unscanned": "not scanned yet",
    "paused": "paused",
}

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def say(message: str) -> None:
    click.echo(printable(message), err=True)


def show(line: str) -> None:
    click.echo(printable(line))


def show_json(value: object) -> None:
    json.dump(value, sys.stdout, default=msgspec.structs.asdict, indent=2)
    print()


def show_done(done: Done) -> None:
    for line in () if done.result is None else done.result.split("\n"):
        show(line)
    for hint in done.hints:
        say(hint)


def problem_line(problem: ProblemReport) -> str:
    return " ".join(filter(None, (_target(problem.space or "", problem.path or ""), problem.message)))


def status_lines(status: StatusReport) -> Iterator[str]:
    yield f"device  {status.id}"
    yield (
        f"daemon  listening on {status.listening}"
        if status.running
        else "daemon  not running; start it with 'willowd run'"
    )
    for space in status.spaces:
        yield ""
        yield from _space_lines(space, status)
    if not status.spaces:
        yield "spaces  none; make one with 'willowd create NAME DIR', or join one"
    if status.running:
        yield ""
        for peer in status.peers:
            state = "level" if peer.level else "syncing"
            yield f"peer    {peer.id} at {peer.address}: {', '.join(peer.spaces)}; {state}"
        if not status.peers:
            yield "peers   none connected"
    if status.problems:
        yield ""
        yield from (f"problem {problem_line(problem)}" for problem in status.problems)


def _space_lines(space: SpaceReport, status: StatusReport) -> Iterator[str]:
    peers = [peer for peer in status.peers if space.name in peer.spaces]
    if space.files_to_fetch:
        state = f"{count_text(space.files_to_fetch, 'file')} to fetch, {size_text(space.bytes_to_fetch)}"
    elif any(problem.space == space.name for problem in status.problems):
        state = "has problems"
    elif not peers:
        state = "no peer connected"
    else:
        state = "up to date" if space.settled and all(peer.level for peer in peers) else "syncing"
    yield f"space   {space.name}: {state}"
    for grant in space.grants:
        rights = "read and write" if grant.write else "read"
        end = f", {'expired' if grant.expired else 'until'} {grant.expires}" if grant.expires else ""
        through = f", as the group {grant.group}" if grant.group else ""
        yield (
            f"  grant   {_target(space.name, grant.path)}: "
            f"{rights}{through}{end}{', revoked' * grant.revoked}"
        )
    if space.only:
        yield f"  only    {', '.join(space.only)}"
    if space.conflicts:
        yield f"  {count_text(space.conflicts, 'conflict file')}; see 'willowd conflicts {space.name}'"
    for folder in space.folders:
        note = f" ({_FOLDER_STATES[folder.state]})" if folder.state in _FOLDER_STATES else ""
        yield f"  folder  {_target(space.name, folder.path)} in {folder.directory}{note}"


def _target(space: str, path: str) -> str:
    return f"{space}/{path}" if path else space
