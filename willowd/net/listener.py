"""Accepting streams, and telling a peer that wants to sync from one that has a pairing code."""

from collections.abc import Awaitable, Callable

import trio

from willowd.net.connection import PROOF_SECONDS
from willowd.net.limiter import ConnectionLimiter
from willowd.net.peers import MAX_UNPROVED, Peers
from willowd.net.transport import Stream, Transport

# No Noise handshake begins with this byte. It stands for the first version of pairing.
PAIRING_OPENING = b"\x01"
MAX_PAIRING = 16


async def accept(transport: Transport, peers: Peers, pair: Callable[[Stream], Awaitable[None]]) -> None:
    """Hands each stream that comes in to `pair` or to the peers, by its first byte. Runs until cancelled."""
    silent, pairing = ConnectionLimiter(MAX_UNPROVED), ConnectionLimiter(MAX_PAIRING)

    async def greet(stream: Stream) -> None:
        opening = b""
        try:
            with silent.stay(stream.rate_key, PROOF_SECONDS):
                opening = await stream.peek()
            if opening == PAIRING_OPENING:
                await stream.receive_some(1)
        except (OSError, trio.BrokenResourceError):  # The peer has gone again already.
            return
        if opening == PAIRING_OPENING:
            with pairing.stay(stream.rate_key):
                await pair(stream)
        elif opening:
            await peers.serve(stream, dialler=False)

    await transport.listen(greet)
