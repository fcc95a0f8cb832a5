"""Reaches a home through its daemon if one is running, and otherwise by taking its lock."""

import socket
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import msgspec

from willowd.commands.request import Emit, Request, Result
from willowd.config.home import Home
from willowd.control import wire
from willowd.errors import NeedsConsent, UserError
from willowd.platform import local_socket, stopping

_POLL_SECONDS = 0.02
_PATIENCE_SECONDS = 2


class DaemonGone(UserError):
    """The daemon closed the connection before it answered."""


class Client:
    """A connection to the daemon, good for one call from one thread. The caller closes the socket."""

    def __init__(self, connection: socket.socket, secret: str) -> None:
        self._secret = secret
        self._connection = connection
        connection.settimeout(stopping.WAIT_SECONDS)

    def call(
        self, request: Request[Result], body: Iterable[bytes] | None = None, emit: Emit = lambda _: None
    ) -> Result:
        """Sends the request and its body, passes streamed output to `emit`, and returns the result.

        Raises `UserError` with the daemon's message if the command fails.
        """
        with suppress(ConnectionError):  # If the daemon refuses early, its reply says why.
            self._send(opening_of(request, self._secret, has_body=body is not None))
            for data in body or ():
                self._send(wire.pack(wire.DATA, data))
            self._send(wire.pack(wire.END))
        while True:
            try:
                kind, data = wire.unpack(self._receive)
            except (EOFError, ConnectionError):
                raise DaemonGone("the daemon stopped before it answered; run the command again") from None
            if kind == wire.MESSAGE:
                break
            emit(data)
        return result_of(request, data)

    def _send(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            with suppress(TimeoutError):
                rest = rest[self._connection.send(rest) :]

    def _receive(self, count: int) -> bytes:
        while True:
            with suppress(TimeoutError):
                return self._connection.recv(count)


def opening_of(request: Request[Result], secret: str, *, has_body: bool) -> bytes:
    """Returns what a caller sends before the body."""
    message = wire.pack_message(
        version=wire.VERSION, command=request.command, arguments=request, body=has_body
    )
    return secret.encode() + message


def result_of(request: Request[Result], message: bytes) -> Result:
    """Returns the result in the daemon's MESSAGE, or raises `UserError` with the error in it."""
    reply = wire.unpack_message(message)
    if "consent" in reply:
        raise NeedsConsent(reply["error"], reply["consent"])
    if "error" in reply:
        raise UserError(reply["error"])
    return msgspec.convert(reply["result"], request.result_type())


@contextmanager
def reach(home: Home, say: Callable[[str], None]) -> Iterator[Client | None]:
    """Yields a client of the daemon. If none is running, yields None and holds the home's lock meanwhile."""
    impatient_at: float | None = time.monotonic() + _PATIENCE_SECONDS
    while True:
        with home.try_lock() as locked:
            if locked:
                local_socket.remove(home.path)
                yield None
                return
        if connected := local_socket.connect(home.path):
            with connected[0]:
                yield Client(*connected)
            return
        # The lock's holder is a short command, or a daemon on its way up or down. Nothing signals which.
        if impatient_at is not None and time.monotonic() > impatient_at:
            say(f"waiting for another willowd command that is using {home.path}")
            impatient_at = None
        time.sleep(_POLL_SECONDS)
