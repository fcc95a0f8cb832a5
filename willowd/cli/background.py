"""Starting and stopping the daemon in the background."""

import sys
import time
from contextlib import suppress

from willowd.cli.output import say
from willowd.commands import registry
from willowd.config.home import Home
from willowd.control.client import DaemonGone, reach
from willowd.errors import UserError
from willowd.formats.addresses import Network
from willowd.platform.process import start_detached

_POLL_SECONDS = 0.05
_STOP_SECONDS = 60


def daemon_command(home: Home, network: Network) -> list[str]:
    """Returns the command line that runs this home's daemon with these network options."""
    options = [f"--peer={peer}" for peer in network.peers]
    if not network.discovery:
        options.append("--no-discovery")
    options += [f"--{name}={value}" for name in ("listen", "interface") if (value := getattr(network, name))]
    # Without -P, a directory called 'store' in the working directory would be imported.
    return [sys.executable, "-P", "-m", "willowd", "--home", str(home.path), "run", *options]


def ensure_daemon(home: Home, network: Network) -> None:
    """Starts the daemon in the background unless it is running, and returns once it takes commands."""
    if _is_running(home):
        if network.listen or network.interface or not network.discovery:
            say("the daemon is running already, so of the network options only --peer counts")
        return
    log = home.path / "daemon.log"
    with log.open("wb") as output:
        process = start_detached(daemon_command(home, network), home.path, output)
    while not _is_running(home):
        if process.poll() is not None and not _is_running(home):
            last = log.read_text(sys.getfilesystemencoding(), "replace").strip().rpartition("\n")[2]
            raise UserError(f"the daemon did not start: {last.removeprefix('willowd: ')}")
        time.sleep(_POLL_SECONDS)
    process.returncode = 0  # This stops Popen from warning that the daemon outlives this command.
    say(
        "started the daemon in the background; 'willowd stop' ends it, "
        "and 'willowd service install' starts it at login"
    )


def stop_daemon(home: Home) -> bool:
    """Stops the daemon, waits until it has released the home, and returns whether one was running."""
    with reach(home, say) as client:
        if client is None:
            return False
        with suppress(DaemonGone):
            client.call(registry.machine.Stop())
    deadline = time.monotonic() + _STOP_SECONDS
    while time.monotonic() < deadline:
        with home.try_lock() as locked:
            if locked:
                return True
        time.sleep(_POLL_SECONDS)
    raise UserError("the daemon is still finishing a piece of work, and ends after it; try again in a moment")


def _is_running(home: Home) -> bool:
    with reach(home, say) as client:
        return client is not None
