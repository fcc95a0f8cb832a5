"""Commands that go on the network."""

import functools
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click
from msgspec.structs import replace

from willowd.cli.calls import current_home
from willowd.cli.output import say
from willowd.cli.progress import showing_progress
from willowd.cli.status import problem_line
from willowd.commands import registry
from willowd.commands.request import HostAndPort
from willowd.config.home import Home
from willowd.control.client import DaemonGone, reach
from willowd.errors import UserError
from willowd.formats.addresses import DEFAULT_PORT, Address, Network, Web, parse_url, require_address
from willowd.formats.text import count_text
from willowd.platform import shell
from willowd.reports.status import StatusReport

_MAX_PROBLEMS_SHOWN = 10


def _address(text: str) -> Address:
    return require_address(text, ValueError)


def _url(text: str) -> str:
    if (url := parse_url(text)) is None:
        raise ValueError(f"'{text}' is not the URL of a host; write it as in https://nas.example:8443")
    return url


def with_network(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the network options to a command, and passes them as a `Network` in its first argument."""

    @click.option(
        "--listen", type=_address, metavar="HOST:PORT", help=f"Default: port {DEFAULT_PORT}, or a free one."
    )
    @click.option("--interface", metavar="ADDR", help="Use only the interface with this IPv4 address.")
    @click.option("--no-discovery", is_flag=True, help="No mDNS: dial only the --peer addresses.")
    @click.option(
        "--peer", type=_address, metavar="HOST:PORT", multiple=True, help="Dial this too; may be repeated."
    )
    @functools.wraps(command)
    def gather(
        listen: Address | None,
        interface: str | None,
        no_discovery: bool,
        peer: tuple[Address, ...],
        **rest: Any,
    ) -> None:
        if interface is not None and no_discovery:
            raise click.UsageError("--interface says where to discover; give it or --no-discovery, not both")
        command(Network(listen, interface, not no_discovery, peer), **rest)

    return gather


def peers_of(network: Network) -> list[HostAndPort]:
    """Returns the --peer addresses in the form that requests carry."""
    return [(peer.host, peer.port) for peer in network.peers]


@click.command()
@with_network
@click.option(
    "--http", type=_address, metavar="HOST:PORT", help="Serve links there, read-only. Off by default."
)
@click.option("--http-cert", type=click.Path(), metavar="FILE", help="The gateway's TLS certificate, in PEM.")
@click.option(
    "--http-key", type=click.Path(), metavar="FILE", help="Its key, unless that is in the same file."
)
@click.option("--http-url", type=_url, metavar="URL", help="How others reach the gateway, as behind a proxy.")
def run(
    network: Network, http: Address | None, http_cert: str | None, http_key: str | None, http_url: str | None
) -> None:
    """Run the daemon in the foreground, as a supervisor needs it.

    Example: willowd run --peer nas.example:7733
    """
    home = current_home()
    with reach(home, say) as client:
        if client is not None:
            raise UserError(
                f"a daemon is already running on {home.path}; change its settings with 'willowd config set', "
                "end it with 'willowd stop', or use another --home"
            )
        from willowd.cli import foreground

        certificate, key = (
            file and os.path.abspath(shell.typed_file(file)) for file in (http_cert, http_key)
        )
        foreground.run(home, replace(network, web=Web(http, certificate, key, http_url)))


@click.command()
@with_network
@click.option(
    "--timeout",
    type=click.FloatRange(0, 10**9, min_open=True),
    default=60,
    metavar="SECONDS",
    help="Default: 60.",
)
def sync(network: Network, timeout: float) -> None:
    """Sync once with a peer, and exit.

    If the daemon is running it does the work, and of the network options only --peer counts.

    Example: willowd sync --timeout 300
    """
    if math.isnan(timeout):
        raise click.BadParameter("give a number of seconds", param_hint="--timeout")
    home = current_home()
    with showing_progress(home):
        report = _sync(home, network, timeout)
    problems = [problem for problem in report.problems if problem.space]
    for problem in problems[:_MAX_PROBLEMS_SHOWN]:
        say(problem_line(problem))
    if len(problems) > _MAX_PROBLEMS_SHOWN:
        say("'willowd status' lists the other problems")
    for space in report.spaces:
        if space.paused:
            say(f"{space.name} is paused, and was left out; {shell.command('resume', space.name)} ends that")
        elif space.files_to_fetch:
            say(
                f"{space.name}: {count_text(space.files_to_fetch, 'file')} still to fetch from another device"
            )
    say("synced")


def _sync(home: Home, network: Network, seconds: float) -> StatusReport:
    deadline = time.monotonic() + seconds
    while True:
        # The daemon may be another `sync` command, which can exit before this request is done.
        with suppress(DaemonGone), reach(home, say) as client:
            if client is None:
                from willowd.cli import foreground

                return foreground.sync(home, network, seconds)
            return client.call(registry.machine.Sync(peers_of(network), seconds))
        seconds = round(max(0, deadline - time.monotonic()), 1)


@click.command()
def demo() -> None:
    """Watch two daemons on loopback find each other and sync.

    Example: willowd demo
    """
    from willowd.cli.demo import run_demo

    run_demo()
