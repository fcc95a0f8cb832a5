"""The two ways in which the API carries out requests: in this process, or in a running daemon."""

import sqlite3
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, ExitStack, asynccontextmanager, closing
from functools import partial

import trio

from willowd.api.errors import Error, explained
from willowd.commands import registry
from willowd.commands.request import Context, Request, Result
from willowd.config.home import Home
from willowd.control import trio_client
from willowd.control.trio_client import AsyncEmit
from willowd.daemon.dispatcher import Dispatcher, in_own_thread
from willowd.daemon.serving import serving
from willowd.device import LocalDevice
from willowd.formats.addresses import Network
from willowd.net.notifier import check_cancelled
from willowd.platform.sqlite_uri import sqlite_uri
from willowd.reports.status import DaemonReport

# The holder of a home's lock may be a short command, or a daemon that is starting. It is given this long.
PATIENCE_SECONDS = 5
# Nothing signals that a lock is free, so it is tried this often.
_POLL_SECONDS = 0.05

_CLOSED = "this device is closed; use it inside its 'async with' block"

Body = AsyncIterator[bytes] | None


async def _discard(_: bytes) -> None:
    pass


class Connection(ABC):
    """Carries out requests on one home, and owns those under way. Use it on the trio thread only."""

    def __init__(self, home: Home) -> None:
        self.home = home
        self.is_open = True
        self._calls: dict[trio.CancelScope, trio.Event] = {}

    async def call(self, request: Request[Result], body: Body = None, emit: AsyncEmit = _discard) -> Result:
        """Carries out a request. Raises `Error` for every expected failure."""
        if self.is_open:
            scope = trio.CancelScope()
            self._calls[scope] = trio.Event()
            try:
                with scope, explained():
                    return await self._perform(request, body, emit)
            finally:
                self._calls.pop(scope).set()
        raise Error(_CLOSED)

    async def close(self) -> None:
        """Ends the calls under way, so that none uses the store once the home's lock is given up."""
        self.is_open = False
        for scope in self._calls:
            scope.cancel()
        with trio.CancelScope(shield=True):
            for ended in list(self._calls.values()):
                await ended.wait()

    @abstractmethod
    def space_names(self) -> list[str]: ...

    @abstractmethod
    def serve(self, network: Network) -> AbstractAsyncContextManager[str]:
        """Has a daemon running while the block does, and yields its address."""

    @abstractmethod
    async def _perform(self, request: Request[Result], body: Body, emit: AsyncEmit) -> Result: ...


class InProcess(Connection):
    """A home whose lock this process holds. It owns the daemon while the device is serving."""

    def __init__(self, device: LocalDevice) -> None:
        super().__init__(device.home)
        self._device = device
        self._dispatcher: Dispatcher | None = None

    def space_names(self) -> list[str]:
        return [space.name for space in self._device.store.spaces.all()]

    @asynccontextmanager
    async def serve(self, network: Network) -> AsyncIterator[str]:
        async with AsyncExitStack() as stack:
            with explained():
                dispatcher = await stack.enter_async_context(serving(self._device, network, watch=True))
            dispatcher.may_stop = False
            self._dispatcher = dispatcher
            stack.callback(setattr, self, "_dispatcher", None)
            yield str(dispatcher.daemon.address)

    async def _perform(self, request: Request[Result], body: Body, emit: AsyncEmit) -> Result:
        pieces = None if body is None else _blocking(body)

        def blocking_emit(piece: bytes) -> None:
            trio.from_thread.run(emit, piece)

        if self._dispatcher is not None:
            return await self._dispatcher.perform(request, pieces, blocking_emit)
        if request.needs_daemon:
            raise Error("this needs the network; call it inside 'async with device.serve()'")
        return await in_own_thread(
            request.perform, Context(self._device, DaemonReport(), pieces, blocking_emit)
        )


class Attached(Connection):
    """A home in which a daemon is running. Each request has a socket of its own, so a restart is harmless."""

    def space_names(self) -> list[str]:
        """Reads the names from the database. To ask would block trio, which the daemon may be running on."""
        uri = sqlite_uri(self.home.path / "spaces.db", "ro")
        with explained(), closing(sqlite3.connect(uri, uri=True)) as database:
            return [name for (name,) in database.execute("SELECT name FROM spaces ORDER BY name")]

    @asynccontextmanager
    async def serve(self, network: Network) -> AsyncIterator[str]:
        await self.call(registry.programs.Dial([(peer.host, peer.port) for peer in network.peers]))
        yield str((await self.call(registry.status.Status())).listening)

    async def _perform(self, request: Request[Result], body: Body, emit: AsyncEmit) -> Result:
        return await trio_client.call(self.home.path, request, body, emit)


@asynccontextmanager
async def connect(home: Home) -> AsyncIterator[Connection]:
    """Takes the home's lock for the length of the block, or else attaches to the daemon that has it."""
    async with AsyncExitStack() as stack:
        with explained():
            connection = await _reach(home, stack)
        stack.push_async_callback(connection.close)
        yield connection


async def _reach(home: Home, stack: AsyncExitStack) -> Connection:
    deadline = trio.current_time() + PATIENCE_SECONDS
    while True:
        with ExitStack() as attempt:
            if attempt.enter_context(home.try_lock()):
                stack.enter_context(attempt.pop_all())
                device = await in_own_thread(partial(LocalDevice, home, check_cancelled=check_cancelled))
                return InProcess(stack.enter_context(device))
        if await trio_client.is_listening(home.path):
            return Attached(home)
        if trio.current_time() >= deadline:
            raise Error(
                f"{home.path} is in use by a command, or by a program that is not serving; "
                "try again when that has ended, or open another home"
            )
        await trio.sleep(_POLL_SECONDS)


def _blocking(pieces: AsyncIterator[bytes]) -> Iterator[bytes]:
    """Lets a worker thread read from an async iterator. A cancellation is raised in that thread."""

    async def next_piece() -> bytes | None:
        piece = await anext(pieces, None)
        await trio.lowlevel.checkpoint_if_cancelled()
        return piece

    while (piece := trio.from_thread.run(next_piece)) is not None:
        yield piece
