"""`Device`, whose methods each turn a program's arguments into a request and its result into a value."""

import builtins
import os
import pathlib
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from functools import partial

import trio

from willowd.api import content as streams
from willowd.api import conversions
from willowd.api.arguments import (
    Directory,
    Duration,
    Target,
    absolute,
    absolute_or_none,
    addresses,
    current_place,
    first_name,
    is_on_disk,
    lifetime,
    moment,
    passing_on,
    place,
    place_or_all,
)
from willowd.api.changes import Changes
from willowd.api.connections import Connection, connect
from willowd.api.content import Content
from willowd.api.errors import Error, explained
from willowd.api.network import Invitation, Server
from willowd.api.tasks import in_background
from willowd.api.values import Change, Conflict, File, Grant, Status, Version
from willowd.commands import registry
from willowd.commands.request import Request, to_addresses
from willowd.config.home import Home
from willowd.daemon.dispatcher import in_own_thread
from willowd.formats import codes, ids
from willowd.formats.addresses import Network, require_address

# Leaving the block of `share` waits this long for a daemon to confirm that the code is withdrawn.
_WITHDRAWAL_SECONDS = 5


class Device:
    """An open home, which `open_home` makes. Use it on the trio thread that opened it.

    A `target` is `SPACE` or `SPACE/PATH`, a path on disk inside a synced folder, or a value with a `target`.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._call = connection.call
        self._is_serving = False

    @property
    def id(self) -> str:
        return ids.to_text(self._connection.home.key.public)

    @property
    def spaces(self) -> builtins.list[str]:
        return self._connection.space_names()

    async def status(self) -> Status:
        return conversions.status(await self._call(registry.status.Status()))

    async def create(self, name: str, directory: Directory | None = None, *, sealed: bool = False) -> None:
        """Makes a space. Without a directory, its files live in the home."""
        await self._call(registry.spaces.Create(name, absolute_or_none(directory), bool(sealed)))

    async def join(
        self,
        ticket: str,
        directory: Directory | None = None,
        *,
        name: str | None = None,
        peers: Iterable[str] = (),
        send_existing: bool = False,
    ) -> str:
        """Takes a ticket or a share code, and returns this device's name for the space.

        A code needs a directory and a device that is serving, and this then waits until the folder is filled.
        If the code is two-way and the directory holds files, it needs `send_existing`.
        """
        where, others = absolute_or_none(directory), addresses(peers)
        if not codes.looks_like_code(ticket):
            if others:
                raise Error("a ticket is taken offline; give 'peers' to 'serve'")
            await self._call(registry.spaces.Join(ticket, where, name))
            return await self._call(registry.programs.SpaceOfTicket(ticket))
        if where is None:
            raise Error("a code is joined into a directory; name one")
        joined = await self._call(
            registry.sharing.Redeem(ticket, where, where, name, others, bool(send_existing))
        )
        for space in (joined.space, *joined.inner):
            await self._call(registry.sharing.AwaitLevel(space, joined.peer))
        return joined.space

    async def leave(self, target: Target) -> None:
        """Stops syncing a space here, and drops its history. Others keep their access."""
        await self._call(registry.spaces.Leave(current_place(target)))

    async def put(self, target: Target, content: Content) -> None:
        """Writes a file, which is durable when this returns. It is written whole or not at all."""
        await streams.write(self._connection, registry.files.Put(current_place(target)), content)

    async def get(self, target: Target) -> bytes:
        """Returns the content of a file, or of a `Version`."""
        pieces = []

        async def keep(piece: bytes) -> None:
            await trio.lowlevel.checkpoint_if_cancelled()
            pieces.append(piece)

        await self._call(_request_to_read(target), emit=keep)
        return b"".join(pieces)

    @asynccontextmanager
    async def read(self, target: Target) -> AsyncIterator[AsyncIterator[bytes]]:
        """Yields an iterator over the content of a file, or of a `Version`, in pieces of bounded size."""
        async with streams.read(self._connection, _request_to_read(target)) as pieces:
            yield pieces

    async def list(self, target: Target) -> builtins.list[File]:
        """Returns the files and links at and below `target`, recursively."""
        return [
            conversions.file(file) for file in await self._call(registry.programs.ListFiles(place(target)))
        ]

    async def remove(self, target: Target, *, recursive: bool = False) -> None:
        await self._call(registry.files.Rm(current_place(target), bool(recursive)))

    @asynccontextmanager
    async def changes(self, target: Target) -> AsyncIterator[AsyncIterator[Change]]:
        """Yields an iterator of later changes, made here or at a peer, each once `get` can return it.

        Changes of one file in quick succession may come as one.
        """
        located = await self._locate(target)
        start = await self._call(registry.programs.AwaitChanges(located, None, []))
        yield Changes(self._connection, located, start)

    async def history(self, target: Target) -> builtins.list[Version]:
        """Returns the earlier versions at and below `target`, newest first."""
        located = await self._locate(target)
        space = first_name(located)
        return [
            conversions.version(space, past) for past in await self._call(registry.history.History(located))
        ]

    async def restore(
        self, target: Target, *, at: datetime | str | None = None, to: Directory | None = None
    ) -> None:
        """Brings back a `Version`, or a file or a directory as it was `at` a time or before its last change.

        With `to`, it is written into that directory and the space stays as it is.
        """
        number = target.number if isinstance(target, Version) else None
        if number is not None and at is not None:
            raise Error("a version and 'at' each say what to bring back; give only one of them")
        await self._call(registry.history.Restore(place(target), number, moment(at), absolute_or_none(to)))

    async def conflicts(self, target: Target | None = None) -> builtins.list[Conflict]:
        found = await self._call(registry.conflicts.Conflicts(place_or_all(target)))
        conflicts = []
        for report in found:
            request = registry.programs.DescribeFiles(report.space, [report.path, *report.copies])
            conflicts.append(conversions.conflict(report, await self._call(request)))
        return conflicts

    async def resolve(self, target: Target, keep: File | bytes) -> None:
        """Settles a conflict with one of its `files`, or with new content. The rest go to the history."""
        if isinstance(keep, File):
            await self._call(registry.conflicts.Resolve(current_place(target), place(keep)))
        elif isinstance(keep, bytes):
            await streams.write(self._connection, registry.conflicts.Resolve(current_place(target), ""), keep)
        else:
            raise TypeError("'keep' must be one of the conflict's files, or bytes")

    async def merge(self, target: Target) -> None:
        """Settles a conflict in a text file by joining the edits. If they clash, it raises `Error`."""
        await self._call(registry.conflicts.Merge(current_place(target)))

    async def revert(self, target: Target) -> None:
        """Moves changes in a folder that may only be read to the history, and restores the shared files."""
        await self._call(registry.conflicts.Revert(current_place(target)))

    async def grant(
        self,
        target: Target,
        to: str,
        *,
        write: bool = False,
        mirror: bool = False,
        expires: Duration | None = None,
        pass_on: bool | None = None,
    ) -> str:
        """Returns a ticket for a device, a group or a contact.

        If someone else's space lies inside the folder, `pass_on` must say whether that is given too.
        """
        request = registry.access.Grant(
            current_place(target), to, bool(write), lifetime(expires), bool(mirror), *passing_on(pass_on)
        )
        return str((await self._call(request)).result)

    @asynccontextmanager
    async def share(
        self,
        target: Target,
        *,
        write: bool = False,
        expires: Duration | None = None,
        pass_on: bool | None = None,
    ) -> AsyncIterator[Invitation]:
        """Yields a code that one device can `join` with while the block runs. The device must be serving.

        A directory on disk that is in no space becomes one. `pass_on` is as for `grant`.
        """
        typed, directory = current_place(target), ""
        if is_on_disk(typed, self.spaces):
            typed, directory = "", absolute(typed)
        pass_on_ok, own_only = passing_on(pass_on)
        offer = await self._call(
            registry.sharing.Share(bool(write), lifetime(expires), directory, typed, [], pass_on_ok, own_only)
        )
        try:
            async with in_background(partial(self._call, registry.sharing.AwaitShare(offer.code))) as waiting:
                yield Invitation(offer.code, offer.target, waiting)
        finally:
            with trio.move_on_after(_WITHDRAWAL_SECONDS, shield=True), suppress(Error):
                await self._call(registry.sharing.Withdraw(offer.code))

    async def link(
        self, target: Target, *, expires: Duration | None = None, short: bool = False, label: str = ""
    ) -> str:
        """Returns a URL at which any browser can read `target`, for a day unless `expires` is given."""
        request = registry.links.Link(
            current_place(target), lifetime(expires), "short" if short else None, label=label
        )
        return str((await self._call(request)).result)

    async def grants(self, target: Target | None = None) -> builtins.list[Grant]:
        """Returns the known grants and links, each after the one that it was passed on from."""
        return [
            conversions.grant(grant)
            for grant in await self._call(registry.overview.Grants(place_or_all(target)))
        ]

    async def revoke(self, target: Target, receiver: str, *, force: bool = False) -> None:
        """Ends the grants of a device, a group or a contact and all that it passed on, or ends a link."""
        await self._call(registry.access.Revoke(place(target), receiver, bool(force)))

    async def unshare(self, target: Target) -> None:
        """Ends every grant and link at `target` that this device may end. `grants` shows what is left."""
        await self._call(registry.access.Unshare(current_place(target)))

    async def pack(self, target: Target, file: Directory, to: str) -> None:
        """Writes what one device may read to a file that only it can open."""
        await self._call(registry.packs.Pack(current_place(target), absolute(file), to))

    async def unpack(self, file: Directory) -> None:
        await self._call(registry.packs.Unpack(absolute(file)))

    @asynccontextmanager
    async def serve(
        self,
        *,
        listen: str | None = None,
        interface: str | None = None,
        discovery: bool = True,
        peers: Iterable[str] = (),
    ) -> AsyncIterator[Server]:
        """Syncs while the block runs, as `willowd run` with these options does.

        If the device is attached to a daemon, that one does the work, and of the options only `peers` counts.
        """
        if self._is_serving or not self._connection.is_open:
            raise Error("this device is serving already, or is closed")
        address = None if listen is None else require_address(listen, Error)
        network = Network(address, interface, discovery, tuple(to_addresses(addresses(peers))))
        self._is_serving = True
        try:
            async with self._connection.serve(network) as listening:
                yield Server(self._connection, listening)
        finally:
            self._is_serving = False

    async def pause(self, target: Target | None = None) -> None:
        """Stops syncing the space that holds `target`, or all spaces. That lasts over a restart."""
        await self._call(registry.machine.Pause(place_or_all(target)))

    async def resume(self, target: Target | None = None) -> None:
        await self._call(registry.machine.Resume(place_or_all(target)))

    async def settings(self) -> dict[str, str | None]:
        """Returns each setting's value as `set_setting` takes it, or None where it has none."""
        return {setting.key: setting.value for setting in await self._call(registry.machine.ListSettings())}

    async def set_setting(self, key: str, value: str) -> None:
        """Changes a setting, as `willowd config set` does."""
        await self._call(registry.machine.SetSetting(key, value))

    async def unset_setting(self, key: str) -> None:
        await self._call(registry.machine.UnsetSetting(key))

    async def _locate(self, target: Target) -> str:
        return await self._call(registry.programs.Locate(place(target)))


@asynccontextmanager
async def open_home(path: Directory) -> AsyncIterator[Device]:
    """Opens a home, and makes it if need be. If a daemon is running there, the device is attached to it."""
    with explained():
        home = await in_own_thread(Home, pathlib.Path(os.path.expanduser(path)))  # noqa: ASYNC240
    async with connect(home) as connection:
        yield Device(connection)


def _request_to_read(target: Target) -> Request[None]:
    if isinstance(target, Version):
        return registry.history.CatVersion(target.target, target.number)
    return registry.files.Cat(place(target))
