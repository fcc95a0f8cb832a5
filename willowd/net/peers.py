"""The daemon's connections: one to each peer."""

import logging
import math
from collections import deque
from contextlib import suppress
from functools import partial

import trio
from msgspec import Struct

from protocol.errors import ClosedByPeer, Disconnected, PeerError
from store.signals import Signal
from willowd.device import LocalDevice
from willowd.errors import FAILURES, explain
from willowd.formats import ids
from willowd.formats.addresses import Address
from willowd.net.connection import CLOSING_SECONDS, Connection, ConnectionBudget
from willowd.net.limiter import ConnectionLimiter
from willowd.net.notifier import Notifier
from willowd.net.transport import Stream
from willowd.replication.factory import open_exchange

log = logging.getLogger("willowd")

# At most this many connections may be open that have not proved a grant yet.
MAX_UNPROVED = 64
# These cap all proved connections, and those below one grant from the owner, since its holder can make any
# number of keys.
MAX_PEERS = 256
MAX_PEERS_EACH = 128
# Two connections opened this close together come from both sides dialling at once.
_CROSSING_SECONDS = 3
_NOTE_SECONDS = 600
_MAX_TROUBLES = 32
# A trouble is reported for this long. One that lasts comes up again at each redial.
_TROUBLE_SECONDS = 120
_SAME_HOME = "runs a copy of this device's key, so the two cannot sync; let it join with a new --home"


class ConnectionResult(Struct, frozen=True):
    """The peer that a connection reached, if it proved a grant, and the reason why it ended."""

    peer: bytes | None
    ending: Exception
    is_old: bool = False


class Peers:
    """Owns the open connections, their limits and their recent troubles. Use it from trio's thread only."""

    def __init__(self, device: LocalDevice, port: int) -> None:
        self._device = device
        self.port = port
        self.own_key = device.key.public
        self.budget = ConnectionBudget()
        self._unproved = ConnectionLimiter(MAX_UNPROVED)
        self._proved = ConnectionLimiter(MAX_PEERS, MAX_PEERS_EACH)
        self._own_loops: deque[bytes] = deque(maxlen=16)
        self._open: set[Connection] = set()
        self.connected: dict[bytes, Connection] = {}
        # This holds the last trouble with each address or peer, and its time.
        self._troubles: dict[str, tuple[str, float]] = {}
        self.changed = Notifier()
        self.came_or_went = Signal()
        # This is when a connection was last level, with everything stored on both sides (True) and without
        # (False).
        self.last_level = {True: -math.inf, False: -math.inf}

    @property
    def all_level(self) -> bool:
        """Returns True if no open connection has anything more to send or fetch."""
        return all(connection.level_since is not None for connection in self._open)

    @property
    def has_nothing_to_ask(self) -> bool:
        """Returns True if all is paused, or no other space has a live grant or news to wait for."""
        store, now = self._device.store, self._device.clock()
        spaces = [space for space in store.spaces.all() if not store.pauses.is_paused(space)]
        return store.pauses.is_all_paused or (
            bool(spaces)
            and not store.pauses.unpaused(store.live_grants(now))
            and not any(store.may_hear_more(s, now) for s in spaces)
        )

    def wake_all(self) -> None:
        for connection in self._open:
            connection.wake()

    async def serve(self, stream: Stream, *, dialler: bool) -> ConnectionResult:
        """Syncs over a stream until the connection ends, and closes the stream."""
        connection, ending = None, None
        async with stream:
            if self._device.store.pauses.is_all_paused:  # To the peer this is like a device that is off.
                return ConnectionResult(None, Disconnected("this device is paused"))
            with self._unproved.stay(stream.rate_key) as scope:
                make = partial(open_exchange, self._device, stream.peer_address.host, dialler=dialler)
                exchange = await trio.to_thread.run_sync(make, limiter=self.budget.first_turns)
                exchange.own_port = self.port
                connection = Connection(stream, exchange, self.budget)
                self._open.add(connection)
                try:
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(self._keep_address_noted, connection)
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
        return ConnectionResult(exchange.peer, ending, exchange.is_peer_old)

    def end_all(self, reason: str) -> None:
        for connection in self._open:
            connection.end(Disconnected(reason))

    async def part(self) -> None:
        """Ends all connections, and waits briefly so that a peer that is level learns that it is."""
        with trio.move_on_after(CLOSING_SECONDS):
            while self._open:
                self.end_all("this device is stopping")
                await self.changed.next_event.wait()

    def note_trouble(self, source: str, message: str) -> None:
        """Records a problem with an address or a peer for the status, and logs it if it is new."""
        last_message, _ = self._troubles.pop(source, ("", 0.0))
        if message != last_message:
            log.info("%s %s", source, message)
        self._troubles[source] = (message, trio.current_time())
        if len(self._troubles) > _MAX_TROUBLES:
            del self._troubles[next(iter(self._troubles))]

    def troubles(self) -> dict[str, str]:
        oldest = trio.current_time() - _TROUBLE_SECONDS
        return {source: message for source, (message, when) in self._troubles.items() if when > oldest}

    async def _keep_address_noted(self, connection: Connection) -> None:
        """Stores the peer's listening address, and keeps renewing the time at which it was last seen."""
        exchange = connection.exchange
        while not (exchange.peer_port and self.connected.get(exchange.peer or b"") is connection):
            await self.changed.next_event.wait()
        addresses = [str(Address(connection.address.host, exchange.peer_port))]

        def note() -> None:
            with suppress(*FAILURES):  # Whatever else needs the disk reports the error.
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
        """Makes this the peer's one connection, or raises `Disconnected` if it is not to be kept."""
        if peer == self.own_key:
            self._note_same_key(new)
            raise Disconnected("that is this device")
        old = self.connected.get(peer)
        if old is None:
            log.info("connected to %s at %s", ids.short(ids.to_text(peer)), new.address)
        else:
            # If both sides dialled at once, both must drop the same connection, so the hashes decide.
            # Otherwise the old connection is probably dead.
            is_crossing = abs(new.opened - old.opened) < _CROSSING_SECONDS
            if is_crossing and old.exchange.handshake_hash < new.exchange.handshake_hash:
                raise Disconnected("already connected")
            old.end(Disconnected("already connected"))
        self.connected[peer] = new
        for source in (str(new.address), ids.to_text(peer)):
            self._troubles.pop(source, None)

    def _note_same_key(self, connection: Connection) -> None:
        """Reports a peer with this device's key as a copy of the home, unless the device has dialled itself.

        A device that has dialled itself holds both ends, which have the same handshake hash.
        """
        exchange = connection.exchange
        if exchange.handshake_hash in self._own_loops or any(
            other.exchange.handshake_hash == exchange.handshake_hash for other in self._open - {connection}
        ):
            self._own_loops.append(exchange.handshake_hash)
            return
        self.note_trouble(connection.address.host, _SAME_HOME)

    def _forget(self, connection: Connection) -> None:
        self._open.discard(connection)
        peer = connection.exchange.peer
        if peer is not None and self.connected.get(peer) is connection:
            del self.connected[peer]
            log.info("disconnected from %s", ids.short(ids.to_text(peer)))
        self.changed.notify()

    def _report(self, connection: Connection, ending: Exception, *, dialler: bool) -> None:
        peer = connection.exchange.peer
        if isinstance(ending, PeerError):
            message = f"was refused: {ending}"
        elif isinstance(ending, ClosedByPeer) and str(ending):
            message = f"refused this device: {ending}"
        elif isinstance(ending, Disconnected):
            return
        elif isinstance(ending, FAILURES):
            message = f"could not be served: {explain(ending)}"
        else:
            log.error("a connection failed; please report this", exc_info=ending)
            message = f"could not be served, through a fault in willowd: {ending!r}"
        # An unknown device that dials in must not be able to fill the log or the status.
        if peer is not None or dialler:
            self.note_trouble(ids.to_text(peer) if peer else str(connection.address), message)
