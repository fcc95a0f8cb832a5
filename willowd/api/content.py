"""Streams a file's content to and from a program, a bounded piece at a time."""

import inspect
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Awaitable, Iterable, Iterator
from contextlib import aclosing, asynccontextmanager, suppress
from typing import Any, Protocol, cast, runtime_checkable

import trio

from willowd.api.connections import Connection
from willowd.api.tasks import Task, in_background
from willowd.commands.request import Request, Result

# Content is passed on in pieces of at most this size, which bounds the copies that are made of it.
MAX_PIECE = 1024 * 1024


@runtime_checkable
class Readable(Protocol):
    """A binary file, blocking or async."""

    def read(self, size: int, /) -> bytes | Awaitable[bytes]: ...


Content = bytes | bytearray | memoryview | Readable | Iterable[bytes] | AsyncIterable[bytes]


class _SourceFailed(Exception):
    """Carries an exception of the program's own past the code that would take it for one of the disk's."""

    def __init__(self, error: Exception) -> None:
        self.error = error


async def write(connection: Connection, request: Request[Result], content: Content) -> Result:
    """Carries out a request with `content` as its body. What `content` raises is raised as it is."""
    try:
        async with aclosing(_body(content)) as body:
            return await connection.call(request, body)
    except _SourceFailed as failure:
        error = failure.error
    raise error


async def _body(content: Content) -> AsyncGenerator[bytes, None]:
    try:
        async with aclosing(_pieces(content)) as pieces:
            async for piece in pieces:
                for part in _split(piece):
                    yield part
    except Exception as error:
        raise _SourceFailed(error) from error


async def _pieces(content: Content) -> AsyncGenerator[bytes | memoryview, None]:
    if isinstance(content, str):
        raise TypeError("content must be bytes, not str; encode it first")
    if (whole := _as_buffer(content)) is not None:
        yield whole
    elif isinstance(content, Readable):  # To iterate a file would give its lines, which have no bound.
        while (piece := await _read(content)) != b"":
            yield piece
    elif isinstance(content, AsyncIterable):
        async for piece in content:
            yield piece
    else:
        for piece in cast("Iterable[bytes]", content):
            await trio.lowlevel.checkpoint()
            yield piece


def _as_buffer(content: Any) -> memoryview | None:
    try:
        return memoryview(content)
    except TypeError:
        return None


async def _read(file: Readable) -> bytes:
    if inspect.iscoroutinefunction(file.read):
        return cast("bytes", await file.read(MAX_PIECE))
    return cast("bytes", await trio.to_thread.run_sync(file.read, MAX_PIECE))


def _split(piece: bytes | memoryview) -> Iterator[bytes]:
    view = memoryview(piece).cast("B")
    return (bytes(view[start : start + MAX_PIECE]) for start in range(0, len(view), MAX_PIECE))


class _Pieces:
    """The iterator behind `Device.read`. It owns the first piece until that is asked for."""

    def __init__(self, channel: trio.MemoryReceiveChannel[bytes], task: Task) -> None:
        self._channel = channel
        self._task = task
        self.first: bytes | None = None

    def __aiter__(self) -> "_Pieces":
        return self

    async def __anext__(self) -> bytes:
        if self.first is not None:
            piece, self.first = self.first, None
            return piece
        with suppress(trio.EndOfChannel):
            return await self._channel.receive()
        await self._task.wait()  # A read that broke off must not pass for the end of the file.
        raise StopAsyncIteration


@asynccontextmanager
async def read(connection: Connection, request: Request[None]) -> AsyncIterator[AsyncIterator[bytes]]:
    """Yields an iterator over what a request emits. A request that fails at once raises before the block."""
    sender, receiver = trio.open_memory_channel[bytes](0)

    async def produce() -> None:
        with sender:
            await connection.call(request, emit=sender.send)

    async with in_background(produce) as task:
        pieces = _Pieces(receiver, task)
        pieces.first = await anext(pieces, None)
        yield pieces
