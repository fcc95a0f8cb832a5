"""The TCP transport."""

import ipaddress
import socket
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

import trio

from willowd.errors import UserError
from willowd.formats.addresses import DEFAULT_PORT, Address, Network
from willowd.net.listening import ListeningSockets
from willowd.net.transport import Stream, Transport
from willowd.platform.interfaces import has_lost_its_address
from willowd.platform.shell import command
from willowd.platform.sockets import cause_of, check_not_shadowing


class TcpStream(Stream):
    """Owns one connected socket. Use it from trio's thread only."""

    def __init__(self, stream: trio.SocketStream, peer_address: Address) -> None:
        self._stream = stream
        self.peer_address = peer_address
        self.rate_key = machine_of(peer_address.host)

    async def send_some(self, data: memoryview) -> int:
        return await self._stream.socket.send(data)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        await self._stream.send_all(data)

    async def wait_send_all_might_not_block(self) -> None:
        await self._stream.wait_send_all_might_not_block()

    async def send_eof(self) -> None:
        await self._stream.send_eof()

    async def peek(self) -> bytes:
        return await self._stream.socket.recv(1, socket.MSG_PEEK)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        return await self._stream.receive_some(max_bytes)

    async def aclose(self) -> None:
        await self._stream.aclose()

    def has_lost_its_address(self) -> bool:
        return has_lost_its_address(self._stream.socket.family, self._stream.socket.getsockname())


class TcpTransport(Transport):
    """Owns the listening sockets, and can only dial if it has none. Use it from trio's thread only."""

    def __init__(self, listeners: Sequence[trio.SocketListener] = ()) -> None:
        self.sockets = ListeningSockets(listeners)

    @property
    def address(self) -> Address:
        """Returns the address of the first listener, which is the one that is announced."""
        return self.sockets.addresses[0]

    async def dial(self, address: Address) -> Stream:
        try:
            return TcpStream(await trio.open_tcp_stream(address.host, address.port), address)
        except OSError as error:
            if isinstance(error.__cause__, BaseExceptionGroup):  # trio gathers one error for each address.
                raise error.__cause__.exceptions[0] from None
            raise

    async def listen(self, serve: Callable[[Stream], Awaitable[None]]) -> None:
        async def accept(stream: trio.SocketStream) -> None:
            try:
                address = Address(*stream.socket.getpeername()[:2])
            except OSError:  # The peer has gone again already.
                return
            await serve(TcpStream(stream, address))

        await self.sockets.serve(accept)

    def close(self) -> None:
        self.sockets.close()


async def open_listeners(network: Network) -> list[trio.SocketListener]:
    """Listens where the user asked, or else on the usual port if that is free, and on any other if not."""
    if network.listen is not None:
        return await listen(network.listen)
    host = network.interface or "0.0.0.0"
    try:
        listeners = await listen(Address(host, DEFAULT_PORT))
    except UserError:
        listeners = await listen(Address(host, 0))
    if network.interface is None:
        with suppress(UserError):  # This machine may have no IPv6.
            listeners += await listen(Address("::", address_of(listeners[0]).port))
    return listeners


def address_of(listener: trio.SocketListener) -> Address:
    return Address(*listener.socket.getsockname()[:2])


async def listen(address: Address, option: str = "--listen") -> list[trio.SocketListener]:
    """Raises `UserError`, which names the option and its setting, if the address cannot be used."""
    try:
        check_not_shadowing(address.host, address.port)
        return await trio.open_tcp_listeners(address.port, host=address.host)
    except OSError as error:
        raise UserError(
            f"cannot listen on {address}: {cause_of(error)}; choose another address or port with {option}, "
            f"or with {command('config', 'set', option.removeprefix('--'), 'HOST:PORT')}"
        ) from None


def machine_of(host: str) -> str:
    """Returns the host, or for IPv6 its /64 network, since one machine can have all of that."""
    return str(ipaddress.ip_network((host.partition("%")[0], 64), strict=False)) if ":" in host else host
