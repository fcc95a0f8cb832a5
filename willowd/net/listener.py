"""Accepting connections."""

import os
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from willowd.errors import UserError
from willowd.formats.addresses import DEFAULT_PORT, Address, Network
from willowd.net.connection import PROOF_SECONDS
from willowd.net.limiter import ConnectionLimiter, machine_of
from willowd.net.peers import MAX_UNPROVED, Peers

# No Noise handshake begins with this byte. It stands for the first version of pairing.
PAIRING_OPENING = b"\x01"
MAX_PAIRING = 16


async def open_listeners(network: Network) -> list[trio.SocketListener]:
    """The first is the one that is announced."""
    if network.listen is not None:
        return await listen(network.listen)
    host = network.interface or "0.0.0.0"
    try:
        listeners = await listen(Address(host, DEFAULT_PORT))
    except UserError:
        listeners = await listen(Address(host, 0))
    if network.interface is None:
        with suppress(UserError):  # no IPv6 here
            listeners += await listen(Address("::", address_of(listeners[0]).port))
    return listeners


def address_of(listener: trio.SocketListener) -> Address:
    return Address(*listener.socket.getsockname()[:2])


async def accept(
    listeners: list[trio.SocketListener], peers: Peers, pair: Callable[[trio.SocketStream], Awaitable[None]]
) -> None:
    silent, pairing = ConnectionLimiter(MAX_UNPROVED), ConnectionLimiter(MAX_PAIRING)

    async def greet(stream: trio.SocketStream) -> None:
        opening = b""
        try:
            address = Address(*stream.socket.getpeername()[:2])
            with silent.stay(machine_of(address.host), PROOF_SECONDS):
                opening = await stream.socket.recv(1, socket.MSG_PEEK)
            if opening == PAIRING_OPENING:
                await stream.socket.recv(1)
        except OSError:  # gone again already
            return
        if opening == PAIRING_OPENING:
            with pairing.stay(machine_of(address.host)):
                await pair(stream)
        elif opening:
            await peers.serve(stream, address, dialler=False)

    await trio.serve_listeners(greet, listeners)


async def listen(address: Address, option: str = "--listen") -> list[trio.SocketListener]:
    try:
        return await trio.open_tcp_listeners(address.port, host=address.host)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise UserError(
            f"cannot listen on {address}: {cause}; choose another address or port with {option}"
        ) from None
