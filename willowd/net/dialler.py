"""Dialling peers, and dialling again."""

import os
from collections.abc import Sequence

import trio

from protocol.errors import Strangers
from willowd.net.addresses import Address
from willowd.net.bell import Bell
from willowd.net.peers import Peers, Visit

# Announcements cost nothing to forge.
MAX_DISCOVERED = 256

_CONNECT_SECONDS = 5
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 5.0


class Dialler:
    def __init__(self, peers: Peers, nursery: trio.Nursery) -> None:
        self._peers = peers
        self._nursery = nursery
        self._discovered: dict[str, tuple[Sequence[Address], trio.CancelScope]] = {}
        self._hurry = Bell()

    def hurry(self) -> None:
        """Cuts every pause short, for when a stranger may have become a peer."""
        self._hurry.ring()

    def discover(self, name: str, addresses: Sequence[Address]) -> None:
        """With no addresses, the announcement has been withdrawn."""
        if name in self._discovered:
            if self._discovered[name][0] == addresses:
                return
            self._discovered.pop(name)[1].cancel()
        if addresses and len(self._discovered) < MAX_DISCOVERED:
            scope = trio.CancelScope()
            self._discovered[name] = (addresses, scope)
            self._nursery.start_soon(self._dial_within, scope, addresses)

    async def keep_dialling(self, addresses: Sequence[Address], *, named: bool = True) -> None:
        """Cancelling this leaves an open connection open. Failures are reported if the user `named` it."""
        pause = _FIRST_PAUSE
        while True:
            hurry = self._hurry.next_ring
            visit = None if self._peers.is_shut_out else await self._dial(addresses, named=named)
            if visit is not None and visit.peer is not None:
                began = trio.current_time() - visit.seconds
                while visit.peer in self._peers.connected:
                    await self._peers.changed.next_ring.wait()
                if trio.current_time() - began > _LONGEST_PAUSE:
                    pause = _FIRST_PAUSE
            with trio.move_on_after(pause):
                await hurry.wait()
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _dial_within(self, scope: trio.CancelScope, addresses: Sequence[Address]) -> None:
        with scope:
            await self.keep_dialling(addresses, named=False)

    async def _dial(self, addresses: Sequence[Address], *, named: bool) -> Visit | None:
        for address in addresses:
            try:
                with trio.fail_after(_CONNECT_SECONDS):
                    stream = await trio.open_tcp_stream(address.host, address.port)
            except (OSError, trio.TooSlowError) as error:
                if named:
                    self._peers.note_trouble(
                        str(address), f"cannot be reached ({_cause(error)}); check that willowd runs there"
                    )
                continue
            visit = await self._visit(stream, address)
            if named and isinstance(visit.ending, Strangers):
                self._peers.note_trouble(
                    str(address),
                    "shares no space with this device; check the grants in 'willowd status' on both",
                )
            return visit
        return None

    async def _visit(self, stream: trio.SocketStream, address: Address) -> Visit:
        report, result = trio.open_memory_channel[Visit](1)

        async def serve() -> None:
            report.send_nowait(await self._peers.serve(stream, str(address), dialler=True))

        self._nursery.start_soon(serve)
        return await result.receive()


def _cause(error: BaseException) -> str:
    if isinstance(error.__cause__, BaseExceptionGroup):  # trio gathers one error for each address of a host
        error = error.__cause__.exceptions[0]
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else str(error.strerror)
    return "no answer"
