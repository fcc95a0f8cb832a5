"""The interface between the daemon and a way of reaching peers, such as TCP."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

import trio

from willowd.formats.addresses import Address


class Stream(trio.abc.HalfCloseableStream):
    """A reliable byte stream to one peer. It owns its connection, and belongs to trio's thread.

    When the connection breaks, its methods raise `trio.BrokenResourceError` or `OSError`.
    """

    peer_address: Address
    # Streams with one key count as one caller for the limits on connections.
    rate_key: str

    @abstractmethod
    async def send_some(self, data: memoryview) -> int:
        """Waits until some of the data can be sent, and returns how many bytes were."""

    @abstractmethod
    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        """Waits for some bytes and returns them, or returns none at the end of the stream."""

    @abstractmethod
    async def peek(self) -> bytes:
        """Returns the next byte without taking it, or no bytes at the end of the stream."""

    @abstractmethod
    def has_lost_its_address(self) -> bool:
        """Returns True if this device has left the network that the stream runs over."""


class Transport(ABC):
    """A way of reaching peers and of being reached. It belongs to trio's thread."""

    @abstractmethod
    async def dial(self, address: Address) -> Stream:
        """Opens a stream, or raises `OSError`. The caller sets the time limit."""

    @abstractmethod
    async def listen(self, serve: Callable[[Stream], Awaitable[None]]) -> None:
        """Runs `serve` in a task for each stream that comes in, and then closes it. Runs until cancelled."""
