"""Listening sockets that can be exchanged for others while their connections go on."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

import trio

from willowd.errors import UserError
from willowd.formats.addresses import Address


class ListeningSockets:
    """Owns some listening sockets. Use it from trio's thread only."""

    def __init__(self, listeners: Sequence[trio.SocketListener] = ()) -> None:
        self._lock = trio.Lock()  # Whoever accepts on the sockets, or exchanges them, holds this.
        self._accepting = trio.CancelScope()
        self._listeners: list[trio.SocketListener] = []
        self.addresses: list[Address] = []
        self._take(listeners)

    async def serve(self, handler: Callable[[trio.SocketStream], Awaitable[None]]) -> None:
        """Runs `handler` in a task for each connection that comes in. Runs until cancelled."""
        async with trio.open_nursery() as handlers:
            while True:
                async with self._lock:
                    with self._accepting:
                        if self._listeners:
                            await trio.serve_listeners(handler, self._listeners, handler_nursery=handlers)
                        await trio.sleep_forever()

    async def replace(self, open_new: Callable[[], Awaitable[list[trio.SocketListener]]] | None) -> None:
        """Listens on new sockets, or on none. After a `UserError` it listens where it did before.

        The old sockets are closed first, since the new ones may need the same port.
        """
        with trio.CancelScope(shield=True):
            self._accepting.cancel()
            async with self._lock:
                self._accepting = trio.CancelScope()
                self.close()
                try:
                    self._take(await open_new() if open_new else [])
                except UserError:
                    for address in self.addresses:
                        with suppress(OSError):  # Another program has taken the port in this moment.
                            self._listeners += await trio.open_tcp_listeners(address.port, host=address.host)
                    raise

    def close(self) -> None:
        for listener in self._listeners:
            listener.socket.close()
        self._listeners = []

    def _take(self, listeners: Sequence[trio.SocketListener]) -> None:
        self._listeners = list(listeners)
        self.addresses = [Address(*listener.socket.getsockname()[:2]) for listener in listeners]
