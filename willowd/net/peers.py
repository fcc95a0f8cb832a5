"""The daemon's connections: one to each peer."""

import logging
import math
from collections import deque
from contextlib import suppress
from functools import partial

import trio
from msgspec import Struct

from protocol.errors import Disconnected, Dismissed, PeerError
from store.signals import Signal
from willowd.device import LocalDevice
from willowd.errors import FAILURES, explain
from willowd.formats import ids
from willowd.formats.addresses import Address
from willowd.net.connection import FAREWELL_SECONDS, Connection, ConnectionBudget
from willowd.net.limiter import ConnectionLimiter
from willowd.net.notifier import Notifier
from willowd.net.transport import Stream
from willowd.replication.factory import open_exchange

log = logging.getLogger("willowd")

# Connections that have proved nothing yet.
MAX_UNPROVED = 64
# The others; and those below one grant from the owner, since its holder can make any number of keys.
MAX_PEERS = 256
MAX_PEERS_EACH = 128
# Two connections opened this close together come from both sides dialling at once.
_CROSSING_SECONDS = 3
_NOTE_SECONDS = 600
_MAX_TROUBLES = 32
# A trouble that lasts comes up again at each redial.
_TROUBLE_SECONDS = 120
_TWIN = "runs a copy of this home, so the two cannot sync; give it a home and a ticket of its own"


class ConnectionResult(Struct, frozen=True):
    """How a connection went."""

    peer: bytes | None
    ending: Exception


class Peers:
    def __init__(self, device: LocalDevice, port: int) -> None:
        self._device = device
        self._port = port
        self.own_key = device.key.public
        self.budget = ConnectionBudget()
        self._unproved, self._proved = (
            ConnectionLimiter(MAX_UNPROVED),
            ConnectionLimiter(MAX_PEERS, MAX_PEERS_EACH),
        )
        self._own_loops: deque[bytes] = deque(maxlen=16)
        self._open: set[Connection] = set()
        self.connected: dict[bytes, Connection] = {}
        self._troubles: dict[str, tuple[str, float]] = {}  # the last one with each address or peer, and when
        self.changed = Notifier()
        self.came_or_went = Signal()
        # When a connection was last level: with all stored on both sides (True), and without.
        self.last_level = {True: -math.inf, False: -math.inf}

    @property
    def all_level(self) -> bool:
        return all(connection.level_since is not None for connection in self._open)

    @property
    def is_shut_out(self) -> bool:
        store = self._device.store
        return bool(store.spaces.all()) and not store.live_grants(self._device.clock())

    def wake_all(self) -> None:
        for connection in self._open:
            connection.wake()

    async def serve(self, stream: Stream, *, dialler: bool) -> ConnectionResult:
        connection, ending = None, None
        async with stream:
            with self._unproved.stay(stream.rate_key) as scope:
                make = partial(open_exchange, self._device, stream.peer_address.host, dialler=dialler)
                exchange = await trio.to_thread.run_sync(make, limiter=self.budget.first_turns)
                exchange.own_port = self._port
                self._open.add(connection := Connection(stream, exchange, self.budget))
                try:
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(self._keep_in_mind, connection)
                        ending = await connection.run(partial(self._after_turn, connection, scope))
                        nursery.cancel_scope.cancel()
                finally:
                    self._proved.leave(scope)
                    self._forget(connection)
        if connection is None or ending is None:
            return ConnectionResult(None, Disconnected("there are too many connections"))
        self._report(connection, ending, dialler=dialler)
        if exchange.peer is not None:
            self.came_or_went.emit()
        return ConnectionResult(exchange.peer, ending)

    async def part(self) -> None:
        """Lets what has been said arrive, so that a peer that is level learns that it is."""
        with trio.move_on_after(FAREWELL_SECONDS):
            while self._open:
                for connection in self._open:
                    connection.end(Disconnected("this device is stopping"))
                await self.changed.next_event.wait()

    def note_trouble(self, source: str, message: str) -> None:
        if self._troubles.pop(source, ("",))[0] != message:
            log.info("%s %s", source, message)
        self._troubles[source] = (message, trio.current_time())
        if len(self._troubles) > _MAX_TROUBLES:
            del self._troubles[next(iter(self._troubles))]

    def troubles(self) -> dict[str, str]:
        oldest = trio.current_time() - _TROUBLE_SECONDS
        return {source: message for source, (message, when) in self._troubles.items() if when > oldest}

    async def _keep_in_mind(self, connection: Connection) -> None:
        """Notes where the peer listens, and again now and then that it was seen."""
        exchange = connection.exchange
        while not (exchange.peer_port and self.connected.get(exchange.peer or b"") is connection):
            await self.changed.next_event.wait()
        addresses = [str(Address(connection.address.host, exchange.peer_port))]

        def note() -> None:
            with suppress(*FAILURES):  # whatever else needs the disk reports it
                self._device.store.address_book.note(exchange.peer or b"", addresses, self._device.clock())

        try:
            while True:
                await trio.to_thread.run_sync(note)
                self.came_or_went.emit()
                await trio.sleep(_NOTE_SECONDS)
        finally:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(note)

    def _after_turn(self, connection: Connection, scope: trio.CancelScope) -> None:
        peer = connection.exchange.peer
        if peer is not None and self._unproved.leave(scope):
            self._proved.enter(connection.exchange.source, scope)
            self._admit(peer, connection)
        if connection.level_since is not None:
            whole = connection.exchange.whole
            self.last_level[whole] = max(self.last_level[whole], connection.level_since)
        if peer is not None:
            self.changed.notify()

    def _admit(self, peer: bytes, new: Connection) -> None:
        if peer == self.own_key:
            self._note_same_key(new)
            raise Disconnected("that is this device")
        old = self.connected.get(peer)
        if old is None:
            log.info("connected to %s at %s", ids.to_text(peer), new.address)
        # Both sides must drop the same one. Otherwise the old one is likely dead.
        elif abs(new.opened - old.opened) < _CROSSING_SECONDS and (
            old.exchange.handshake_hash < new.exchange.handshake_hash
        ):
            raise Disconnected("already connected")
        else:
            old.end(Disconnected("already connected"))
        self.connected[peer] = new
        for source in (str(new.address), ids.to_text(peer)):
            self._troubles.pop(source, None)

    def _note_same_key(self, connection: Connection) -> None:
        """A device that has dialled itself holds both ends."""
        exchange = connection.exchange
        if exchange.handshake_hash in self._own_loops or any(
            other.exchange.handshake_hash == exchange.handshake_hash for other in self._open - {connection}
        ):
            self._own_loops.append(exchange.handshake_hash)
            return
        self.note_trouble(connection.address.host, _TWIN)

    def _forget(self, connection: Connection) -> None:
        self._open.discard(connection)
        peer = connection.exchange.peer
        if peer is not None and self.connected.get(peer) is connection:
            del self.connected[peer]
            log.info("disconnected from %s", ids.to_text(peer))
        self.changed.notify()

    def _report(self, connection: Connection, ending: Exception, *, dialler: bool) -> None:
        peer = connection.exchange.peer
        if isinstance(ending, PeerError):
            message = f"was refused: {ending}"
        elif isinstance(ending, Dismissed) and str(ending):
            message = f"refused this device: {ending}"
        elif isinstance(ending, Disconnected):
            return
        elif isinstance(ending, FAILURES):
            message = f"could not be served: {explain(ending)}"
        else:
            log.error("a connection failed; please report this", exc_info=ending)
            message = f"could not be served, through a fault in willowd: {ending!r}"
        # A stranger who dials in must not be able to fill the log or the status.
        if peer is not None or dialler:
            self.note_trouble(ids.to_text(peer) if peer else str(connection.address), message)
