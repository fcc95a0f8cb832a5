"""Where the daemon takes commands: a Unix socket in the home, which keeps it private.

Python has no Unix sockets on Windows. There it is a loopback port, with a secret that lies in the home.
"""

import os
import pathlib
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

UNIX_FAMILY: int | None = getattr(socket, "AF_UNIX", None)

_FILE = "daemon.sock"
# This is the shortest limit on a socket's path among the systems, less its terminator.
_MAX_SOCKET_PATH = 103


@contextmanager
def listen(home: pathlib.Path) -> Iterator[tuple[socket.socket, str]]:
    """Yields the listening socket, and the secret that callers must give. Hold the home's lock."""
    file, secret = home / _FILE, ""
    file.unlink(missing_ok=True)  # A daemon that was killed may have left the file behind.
    try:
        with socket.socket(UNIX_FAMILY or socket.AF_INET) as server:
            if UNIX_FAMILY is None:
                server.bind(("127.0.0.1", 0))
                secret = os.urandom(32).hex()
                file.write_text(f"{server.getsockname()[1]} {secret} .")
            else:
                with _short_path(home) as path:
                    server.bind(path)
            file.chmod(0o600)
            server.listen()
            yield server, secret
    finally:
        file.unlink(missing_ok=True)


def connect(home: pathlib.Path) -> tuple[socket.socket, str] | None:
    """Returns a socket to the daemon and the secret to give it, or None if no daemon is listening."""
    connection, secret = socket.socket(UNIX_FAMILY or socket.AF_INET), ""
    try:
        if UNIX_FAMILY is None:
            port, secret, _end = (home / _FILE).read_text().split()
            connection.connect(("127.0.0.1", int(port)))
        else:
            with _short_path(home) as path:
                connection.connect(path)
    # A ValueError means that the file is still being written.
    except (FileNotFoundError, ConnectionRefusedError, ValueError):
        connection.close()
        return None
    return connection, secret


@contextmanager
def _short_path(home: pathlib.Path) -> Iterator[str]:
    """Yields a path to the socket that is short enough, through a temporary link if need be."""
    if len(os.fsencode(home / _FILE)) <= _MAX_SOCKET_PATH:
        yield str(home / _FILE)
        return
    with tempfile.TemporaryDirectory(dir="/tmp") as short:
        os.symlink(home, os.path.join(short, "home"))
        yield os.path.join(short, "home", _FILE)
