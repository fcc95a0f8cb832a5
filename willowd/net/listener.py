"""Accepting connections."""

import os
from contextlib import suppress

import trio

from willowd.errors import UserError
from willowd.net.addresses import DEFAULT_PORT, Address, Network
from willowd.net.peers import Peers


async def open_listeners(network: Network) -> list[trio.SocketListener]:
    host = network.interface or "0.0.0.0"
    if network.listen is None:
        with suppress(OSError):
            return await trio.open_tcp_listeners(DEFAULT_PORT, host=host)
    address = network.listen or Address(host, 0)
    try:
        return await trio.open_tcp_listeners(address.port, host=address.host)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise UserError(
            f"cannot listen on {address}: {cause}; choose another address or port with --listen"
        ) from None


def address_of(listener: trio.SocketListener) -> Address:
    return Address(*listener.socket.getsockname()[:2])


async def accept(listeners: list[trio.SocketListener], peers: Peers) -> None:
    async def greet(stream: trio.SocketStream) -> None:
        try:
            address = Address(*stream.socket.getpeername()[:2])
        except OSError:  # gone again already
            return
        await peers.serve(stream, str(address), dialler=False)

    await trio.serve_listeners(greet, listeners)
