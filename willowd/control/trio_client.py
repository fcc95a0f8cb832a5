"""Calls the daemon from trio. It is apart from `client`, which commands import and which must load fast."""

import pathlib
from collections.abc import AsyncIterable, Awaitable, Callable
from contextlib import suppress

import trio

from willowd.commands.request import Request, Result
from willowd.control import wire
from willowd.control.client import DaemonGone, opening_of, result_of
from willowd.platform import local_socket

AsyncEmit = Callable[[bytes], Awaitable[object]]


async def is_listening(home: pathlib.Path) -> bool:
    connected = await trio.to_thread.run_sync(local_socket.connect, home)
    if connected:
        connected[0].close()
    return connected is not None


async def call(
    home: pathlib.Path, request: Request[Result], body: AsyncIterable[bytes] | None, emit: AsyncEmit
) -> Result:
    """Does what `Client.call` does, over a new connection. Raises `DaemonGone` if no daemon answers.

    If this is cancelled or `body` raises, the daemon sees no END, and so discards what it was sent.
    """
    connected = await trio.to_thread.run_sync(local_socket.connect, home)
    if connected is None:
        raise DaemonGone(f"the daemon of {home} has stopped; start it again, or open the home anew")
    connection, secret = connected
    with trio.socket.from_stdlib_socket(connection) as converted:
        stream = trio.SocketStream(converted)
        await _send(stream, opening_of(request, secret, has_body=body is not None), body)
        while True:
            kind, length = wire.HEADER.unpack(await _receive(stream, wire.HEADER.size))
            data = await _receive(stream, length)
            if kind == wire.MESSAGE:
                return result_of(request, data)
            await emit(data)


async def _send(stream: trio.SocketStream, opening: bytes, body: AsyncIterable[bytes] | None) -> None:
    with suppress(trio.BrokenResourceError):  # If the daemon refuses early, its reply says why.
        await stream.send_all(opening)
        if body is not None:
            async for data in body:
                if stream.socket.is_readable():  # The body may be endless, and on Windows it is drained.
                    return
                await stream.send_all(wire.pack(wire.DATA, data))
        await stream.send_all(wire.pack(wire.END))


async def _receive(stream: trio.SocketStream, count: int) -> bytes:
    data = bytearray()
    with suppress(trio.BrokenResourceError):
        while len(data) < count and (piece := await stream.receive_some(count - len(data))):
            data += piece
    if len(data) < count:
        raise DaemonGone("the daemon stopped before it answered; start it again, or open the home anew")
    return bytes(data)
