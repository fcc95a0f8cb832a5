"""Restarting the daemon with the options that it has."""

import os
from collections.abc import Sequence
from contextlib import suppress
from urllib.parse import urlsplit

import click
from msgspec.structs import replace

from willowd.cli import network as network_commands
from willowd.cli.background import await_daemon, call_as_first_release, launch, login_service, stop_daemon
from willowd.cli.output import say
from willowd.commands import registry
from willowd.config.home import Home
from willowd.control.client import reach
from willowd.errors import UserError
from willowd.formats.addresses import Network, Web, parse_address
from willowd.platform import local_socket, process


def start_daemon(home: Home, given: Network) -> None:
    """Starts the daemon. Without options, a login service does that if there is one, with its own."""
    home.settings()
    if given != Network() or not _start_service(home, None):
        launch(home, given)


def restart_daemon(home: Home, given: Network) -> None:
    """Replaces the running daemon, once its options are known and the settings are good."""
    try:
        kept = _options_in_use(home, given)
    except UserError as error:
        raise UserError(f"the daemon was not restarted, and runs as before: {error}") from None
    wanted = _merged(kept, given)
    stop_daemon(home)
    try:
        _start_as(home, wanted)
    except UserError as error:
        if wanted == kept:
            raise
        _start_as(home, kept)
        raise UserError(f"{error}. It runs again with its earlier options") from None


def _start_as(home: Home, options: Network) -> None:
    if not _start_service(home, options):
        launch(home, options)


def _start_service(home: Home, options: Network | None) -> bool:
    """Starts the login service, unless its options differ from these. Returns True if the daemon runs."""
    service = login_service(home)
    if not (command := service.command()):
        return False
    own = _options_of(command, str(home.path))
    # Addresses from `share --peer` are no reason to take the daemon from its service.
    if options is not None and (own is None or replace(own, peers=()) != replace(options, peers=())):
        say("the login service has other options, so it takes over again only at the next login")
        return False
    with suppress(UserError):
        service.start()
        if await_daemon(home):
            return True
    say("the login service did not start the daemon, so it is started directly")
    if options is None and own is not None:
        launch(home, own)
        return True
    return False


def _merged(kept: Network, given: Network) -> Network:
    """Returns the options of the running daemon, with any new ones in their place."""
    discovery = given.discovery and (kept.discovery or given.interface is not None)
    return replace(
        kept,
        listen=given.listen or kept.listen,
        interface=given.interface or kept.interface,
        discovery=discovery,
        peers=tuple(dict.fromkeys((*kept.peers, *given.peers))),
    )


def _options_in_use(home: Home, given: Network) -> Network:
    """Returns the running daemon's options. Raises `UserError` if a daemon with those would not start."""
    if (status := call_as_first_release(home, "status").get("result")) is None:
        with reach(home, say) as client:
            if client is None:
                raise UserError("it has just ended; run 'willowd start'")
            return client.call(registry.machine.PrepareRestart())
    options = _options_from_process(home) or (given if given != Network() else None)
    if options is None:
        raise UserError(
            "it is of an earlier release, which cannot tell its options; give them to 'willowd restart', "
            "or run 'willowd stop' and then 'willowd start'"
        )
    _check_settings(home, options, status)
    return options


def _check_settings(home: Home, options: Network, status: dict[str, object]) -> None:
    """Checks the settings that the first release takes up only when it starts."""
    from willowd.commands.settings import check_usable
    from willowd.daemon.options import combined, overridden
    from willowd.gateway.startup import tls_context

    settings = home.settings()
    wanted, gateway = combined(options, settings), status.get("gateway")
    held = [parse_address(str(status["listening"]))]
    if isinstance(gateway, dict):
        held.append(settings.http if wanted.web.url else parse_address(urlsplit(gateway["url"]).netloc))
    for key in {"listen", "interface", "http"} - overridden(options).keys():
        port = getattr(getattr(settings, key), "port", None)
        if not any(address and address.port == port for address in held):
            check_usable(settings, key)
    tls_context(wanted.web)


def _options_from_process(home: Home) -> Network | None:
    if (connected := local_socket.connect(home.path)) is None:
        return None
    with connected[0]:
        started = process.command_behind(connected[0])
    return _options_of(*started) if started else None


def _options_of(command: Sequence[str], directory: str) -> Network | None:
    """Returns the options in the command line of `willowd run`, or None if it is something else."""
    at = next((n for n in range(1, len(command)) if command[n] == "run" and command[n - 1] != "--home"), None)
    if at is None:
        return None
    try:
        given = network_commands.run.make_context("run", list(command[at + 1 :])).params
    except click.ClickException:
        return None
    files = (given[name] and os.path.join(directory, given[name]) for name in ("http_cert", "http_key"))
    web = Web(given["http"], next(files), next(files), given["http_url"])
    return Network(given["listen"], given["interface"], not given["no_discovery"], given["peer"], web)
