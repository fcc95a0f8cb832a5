"""The Python API: a device inside a trio program."""

import builtins
import os
import pathlib
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import TypeVar, TypeVarTuple

from willowd import device as core
from willowd.commands import files, grants, packing, spaces, unpacking
from willowd.commands.targets import find_target
from willowd.config.home import Home
from willowd.daemon.daemon import Daemon
from willowd.daemon.dispatcher import in_own_thread
from willowd.daemon.serving import serving
from willowd.errors import FAILURES, explain
from willowd.formats import ids
from willowd.formats.addresses import Network, require_address
from willowd.formats.text import path_text
from willowd.formats.tickets import parse_ticket
from willowd.merging.changes import ChangeFeed
from willowd.net.notifier import Notifier, check_cancelled, from_any_thread

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

Directory = str | os.PathLike[str]


class Error(Exception):
    """A failure that the program or its user can fix. Its text names the cause and the next step."""


@dataclass(frozen=True)
class File:
    """A file or a symbolic link in a space."""

    path: str  # The path starts at the space's root.
    size: int
    kind: str  # This is "file" or "link".
    here: bool  # This is True if the content is on this device.


@dataclass(frozen=True)
class Change:
    """A change to one file or link."""

    path: str  # The path starts at the space's root.
    deleted: bool


class Server:
    """A device's running daemon, which `Device.serve` makes. Use it on the trio thread that made it."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon

    @property
    def address(self) -> str:
        """Returns the listening address as HOST:PORT, the form that `peers` takes."""
        return str(self._daemon.address)

    async def sync(self, timeout: float = 60) -> None:  # noqa: ASYNC109 - running out is an error with a cause
        """Returns once this device and some peer each have what the other offers."""
        with _explained():
            await self._daemon.sync((), timeout)


class Device:
    """An open home, which `open_home` makes. Use it on the trio thread that opened it.

    A `target` is `SPACE` or `SPACE/PATH`.
    """

    def __init__(self, device: core.LocalDevice) -> None:
        self._device = device
        self._changed = Notifier()
        self._is_open = True
        self._is_serving = False

    @property
    def id(self) -> str:
        return ids.to_text(self._device.key.public)

    @property
    def spaces(self) -> builtins.list[str]:
        return [space.name for space in self._device.store.spaces.all()]

    async def create(self, name: str, directory: Directory | None = None, *, sealed: bool = False) -> None:
        """Makes a space. Without a directory, its files live in the home."""
        await self._run(spaces.create, name, _absolute_or_none(directory), sealed)

    async def grant(
        self,
        target: str,
        to: str,
        *,
        write: bool = False,
        mirror: bool = False,
        expires: timedelta | None = None,
    ) -> str:
        """Returns a ticket for a device, a group or a contact."""
        if expires is not None and expires <= timedelta():
            raise Error("a grant must last some time; give a positive 'expires', or none")
        lifetime = None if expires is None else expires // timedelta(microseconds=1)
        return str((await self._run(grants.grant, target, to, write, lifetime, mirror)).result)

    async def join(self, ticket: str, directory: Directory | None = None, *, name: str | None = None) -> str:
        """Takes a grant, and returns this device's name for the space."""
        await self._run(spaces.join, ticket, _absolute_or_none(directory), name)
        namespace = parse_ticket(ticket).grant.namespace
        return next(space.name for space in self._device.store.spaces.all() if space.namespace == namespace)

    async def put(self, target: str, content: bytes) -> None:
        """Writes a file, which is durable when this returns."""
        await self._run(files.put, target, [content])

    async def get(self, target: str) -> bytes:
        return await self._run(lambda device: b"".join(files.cat(device, target)))

    async def list(self, target: str) -> builtins.list[File]:
        """Returns the files and links at and below `target`, recursively."""
        return [
            File(file.path, file.size, file.kind, file.here) for file in await self._run(files.ls, target)
        ]

    async def remove(self, target: str, *, recursive: bool = False) -> None:
        await self._run(files.rm, target, recursive)

    async def pack(self, target: str, file: Directory, to: str) -> None:
        """Writes what one device may read to a file that only it can open."""
        await self._run(packing.pack, target, _absolute(file), to)

    async def unpack(self, file: Directory) -> None:
        await self._run(unpacking.unpack, _absolute(file))

    @asynccontextmanager
    async def changes(self, target: str) -> AsyncIterator[AsyncIterator[Change]]:
        """Yields an iterator of later changes, made here or at a peer, each once `get` can return it.

        Changes of one file in quick succession may come as one.
        """
        feed = await self._run(lambda device: ChangeFeed(device.store, *find_target(device, target)))
        yield _Changes(self, feed)

    @asynccontextmanager
    async def serve(
        self,
        *,
        listen: str | None = None,
        interface: str | None = None,
        discovery: bool = True,
        peers: Iterable[str] = (),
    ) -> AsyncIterator[Server]:
        """Syncs while the block runs, as `willowd run` with these options does."""
        if self._is_serving or not self._is_open:
            raise Error("this device is serving already, or is closed")
        address = None if listen is None else require_address(listen, Error)
        network = Network(
            address, interface, discovery, tuple(require_address(peer, Error) for peer in peers)
        )
        self._is_serving = True
        try:
            async with AsyncExitStack() as stack:
                with _explained():
                    dispatcher = await stack.enter_async_context(serving(self._device, network, watch=True))
                dispatcher.may_stop = False
                yield Server(dispatcher.daemon)
        finally:
            self._is_serving = False

    async def _run(self, command: Callable[[core.LocalDevice, *Arguments], T], *arguments: *Arguments) -> T:
        if not self._is_open:
            raise Error("this device is closed; use it inside its 'async with' block")
        with _explained():
            return await in_own_thread(command, self._device, *arguments)


class _Changes:
    """The iterator behind `Device.changes`. It buffers the changes not yet returned, for one trio task."""

    def __init__(self, device: Device, feed: ChangeFeed) -> None:
        self._device = device
        self._feed = feed
        self._ready: deque[Change] = deque()

    def __aiter__(self) -> "_Changes":
        return self

    async def __anext__(self) -> Change:
        while not self._ready:
            notified = self._device._changed.next_event
            found = await self._device._run(lambda _: self._feed.take())
            self._ready += (Change(path_text(path), deleted) for path, deleted in found)
            if not found:
                await notified.wait()
        return self._ready.popleft()


@asynccontextmanager
async def open_home(path: Directory) -> AsyncIterator[Device]:
    """Opens a home, and makes it if need be. One process at a time can have it open."""
    with ExitStack() as stack:
        with _explained():
            home = await in_own_thread(Home, pathlib.Path(os.path.expanduser(path)))  # noqa: ASYNC240
            if not stack.enter_context(home.try_lock()):
                raise Error(
                    f"{home.path} is in use; end its daemon with 'willowd stop', or open another home"
                )
            local = await in_own_thread(partial(core.LocalDevice, home, check_cancelled=check_cancelled))
            device = Device(stack.enter_context(local))
        stack.enter_context(local.store.index.changed.subscribe(from_any_thread(device._changed.notify)))
        stack.callback(setattr, device, "_is_open", False)
        yield device


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except FAILURES as error:
        raise Error(explain(error)) from error


def _absolute(directory: Directory) -> str:
    if directory == "":
        raise Error("the path is empty text; name a directory or a file")
    return os.path.realpath(os.path.expanduser(directory))


def _absolute_or_none(directory: Directory | None) -> str | None:
    return None if directory is None else _absolute(directory)
