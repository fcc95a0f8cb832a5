"""Starting and stopping the daemon in the background."""

import sys
import time
from contextlib import suppress
from typing import Any

from willowd.cli.calls import default_home
from willowd.cli.output import say
from willowd.commands import registry
from willowd.config.home import Home
from willowd.control import wire
from willowd.control.client import reach
from willowd.errors import UserError
from willowd.formats.addresses import DEFAULT_PORT, Address, Network
from willowd.platform import local_socket
from willowd.platform.process import start_detached
from willowd.platform.service import LoginService, service_for

HOW_TO_GO_ON = "'willowd stop' ends it, and 'willowd service install' starts it at login"

_POLL_SECONDS = 0.05
_STOP_SECONDS = 60
# A login service has this long to start a daemon that takes the home's lock.
_SERVICE_SECONDS = 15


def daemon_command(home: Home, network: Network) -> list[str]:
    """Returns the command line that runs this home's daemon with these network options."""
    options = [f"--peer={peer}" for peer in network.peers]
    if not network.discovery:
        options.append("--no-discovery")
    values = {
        "listen": network.listen,
        # The two options exclude each other, and without discovery an interface only says where to listen.
        "interface": network.interface if network.discovery else None,
        "http": network.web.address,
        "http-cert": network.web.certificate,
        "http-key": network.web.key,
        "http-url": network.web.url,
    }
    if network.interface and not network.discovery and not network.listen:
        values["listen"] = Address(network.interface, DEFAULT_PORT)
    options += [f"--{name}={value}" for name, value in values.items() if value]
    # Without -P, a directory called 'store' in the working directory would be imported.
    return [sys.executable, "-P", "-m", "willowd", "--home", str(home.path), "run", *options]


def ensure_daemon(home: Home, network: Network) -> None:
    """Starts the daemon in the background unless it is running, and returns once it takes commands."""
    if is_running(home):
        if network.listen or network.interface or not network.discovery:
            say("the daemon is running already, so of the network options only --peer counts")
        return
    launch(home, network)
    say(f"started the daemon in the background; {HOW_TO_GO_ON}")


def launch(home: Home, network: Network) -> None:
    """Starts a daemon in the background, and returns once it takes commands."""
    log = home.path / "daemon.log"
    with log.open("wb") as output:
        process = start_detached(daemon_command(home, network), home.path, output)
    while not is_running(home):
        if process.poll() is not None and not is_running(home):
            last = log.read_text(sys.getfilesystemencoding(), "replace").strip().rpartition("\n")[2]
            raise UserError(f"the daemon did not start: {last.removeprefix('willowd: ')}")
        time.sleep(_POLL_SECONDS)
    process.returncode = 0  # This stops Popen from warning that the daemon outlives this command.


def login_service(home: Home) -> LoginService:
    return service_for(home.path, is_default=home.path == default_home())


def await_daemon(home: Home) -> bool:
    """Waits for a daemon that another program starts, and returns whether it has come."""
    deadline = time.monotonic() + _SERVICE_SECONDS
    while not is_running(home):
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def stop_daemon(home: Home) -> bool:
    """Stops the daemon, waits until it has released the home, and returns whether one was running."""
    if not is_running(home):
        return False
    if error := call_as_first_release(home, registry.machine.Stop.command).get("error"):
        raise UserError(error)
    deadline = time.monotonic() + _STOP_SECONDS
    while time.monotonic() < deadline:
        with home.try_lock() as locked:
            if locked:
                return True
        time.sleep(_POLL_SECONDS)
    raise UserError("the daemon is still finishing a piece of work, and ends after it; try again in a moment")


def call_as_first_release(home: Home, command: str) -> dict[str, Any]:
    """Sends a command with no fields, and returns the reply, which is empty if the daemon has gone.

    A daemon of the first release takes no other form. A later one takes only `stop` in this form.
    """
    if connected := local_socket.connect(home.path):
        connection, secret = connected
        with connection, suppress(EOFError, ConnectionError):
            request = wire.pack_message(version=1, command=command, arguments={}, body=False)
            connection.sendall(secret.encode() + request + wire.pack(wire.END))
            return wire.unpack_message(wire.unpack(connection.recv)[1])
    return {}


def is_running(home: Home) -> bool:
    with reach(home, say) as client:
        return client is not None
