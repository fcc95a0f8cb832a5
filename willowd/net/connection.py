"""Runs an exchange over a stream."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakValueDictionary

import trio

from protocol.errors import Disconnected, Dismissed, PeerError
from willowd.net.notifier import Notifier
from willowd.net.throttle import Throttle
from willowd.net.transport import Stream
from willowd.replication.exchange import TURN_BYTES, Exchange
from willowd.replication.fetcher import MAX_LINE_BYTES

# A peer has this long to prove a grant.
PROOF_SECONDS = 10
# Each side speaks at least this often, so that a longer silence means a dead link.
PING_SECONDS = 5
SILENCE_SECONDS = 20
# On a slow link a message may take longer than that. Less than this in that time is no sign of life.
LEAST_BYTES = 4096
# A peer may take nothing of what is sent to it for this long. One with a download limit takes it in gulps.
STALL_SECONDS = 60
# How often content that the peer lacked, or the disk refused, is asked for again.
RETRY_SECONDS = 30
# How long last words may take to arrive.
FAREWELL_SECONDS = 1

_READ_BYTES = 1024 * 1024
_LEAST_READ_BYTES = 32 * 1024  # as well until the peer has proved a grant
_MAX_UNREAD = 4  # reads; beyond that TCP holds the peer back
# What all connections together may have read and not yet looked at.
_ALL_UNREAD = 32 * 1024 * 1024
# What a peer has said and must be kept in memory: so much for each, and so much more for all together.
HELD_BYTES_EACH = 256 * 1024
MAX_HELD_BYTES = 64 * 1024 * 1024
# What all connections together may have waiting to be sent, and the least that each may.
_ALL_UNSENT = 16 * 1024 * 1024
_LEAST_TURN = 64 * 1024
# What all connections together may have in line to be fetched, and the least that each may.
_ALL_IN_LINE = 32 * 1024 * 1024
_LEAST_IN_LINE = 256 * 1024
# More would only take the interpreter from one another, and each holds buffers.
_TURNS_AT_ONCE = 4
# The holder of one grant can make any number of keys, and its connections must leave turns for the others.
_TURNS_FOR_ONE_GRANT = 2


class ConnectionBudget:
    """What the connections share, so that memory does not grow with their number."""

    def __init__(self) -> None:
        self.size = 0
        self._held: Counter[Connection] = Counter()
        self._in_line: dict[Connection, int] = {}
        self.upload, self.download = Throttle(), Throttle()
        self.turns = trio.CapacityLimiter(_TURNS_AT_ONCE)
        self.first_turns = trio.CapacityLimiter(1)  # so that strangers hold up no peer
        self._turns_by_grant: WeakValueDictionary[bytes, trio.CapacityLimiter] = WeakValueDictionary()

    def turns_for(self, grant: bytes) -> trio.CapacityLimiter:
        return self._turns_by_grant.setdefault(grant, trio.CapacityLimiter(_TURNS_FOR_ONE_GRANT))

    @property
    def turn_bytes(self) -> int:
        # Under a limit, what waits would hold up news and small edits.
        waiting = min(_ALL_UNSENT, self.upload.rate or _ALL_UNSENT)
        return max(_LEAST_TURN, min(TURN_BYTES, waiting // (2 * self.size)))

    @property
    def read_bytes(self) -> int:
        return max(_LEAST_READ_BYTES, min(_READ_BYTES, _ALL_UNREAD // (_MAX_UNREAD * self.size)))

    def line_room(self, connection: "Connection") -> int:
        """Returns an equal share among those that are fetching, as far as the others have left it free."""
        others = [size for other, size in self._in_line.items() if size and other is not connection]
        share = min(_ALL_IN_LINE // (len(others) + 1), _ALL_IN_LINE - sum(others))
        return max(_LEAST_IN_LINE, min(MAX_LINE_BYTES, share))

    def note_held(self, connection: "Connection", size: int) -> None:
        """Beyond the cap, the connection that holds the most is ended."""
        self._in_line[connection] = connection.exchange.line_bytes
        self._held[connection] = max(0, size - HELD_BYTES_EACH)
        if self._held.total() > MAX_HELD_BYTES:
            [(greediest, _)] = self._held.most_common(1)
            del self._held[greediest]
            greediest.end(PeerError("it has left too much unfinished"))

    def forget(self, connection: "Connection") -> None:
        self.size -= 1
        self._held.pop(connection, None)
        self._in_line.pop(connection, None)


class Connection:
    def __init__(self, stream: Stream, exchange: Exchange, budget: ConnectionBudget) -> None:
        self.exchange = exchange
        self.address = stream.peer_address
        self.opened = trio.current_time()
        self.level_since: float | None = None  # when the last turn began, if it ended level
        self.bytes_sent = 0
        self.bytes_received = 0
        self._stream = stream
        self._budget = budget
        self._notifier = Notifier()
        self._into_inbox, self._inbox = trio.open_memory_channel[bytes](_MAX_UNREAD)
        self._into_outbox, self._outbox = trio.open_memory_channel[bytes](math.inf)
        self._unsent = 0
        self._is_held_up = False
        self._ending: Disconnected | PeerError | None = None

    def wake(self) -> None:
        self._notifier.notify()

    def end(self, reason: Disconnected | PeerError) -> None:
        self._ending = reason
        self.wake()

    async def run(self, after_turn: Callable[[], None]) -> Exception:
        """Returns why it ended."""
        ending: Exception
        self._budget.size += 1
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._read)
                nursery.start_soon(self._write)
                try:
                    await self._take_turns(after_turn)
                except Exception as error:  # noqa: BLE001 - whatever it is, it ends this connection alone
                    ending = error
                self._into_outbox.send_nowait(await self._in_thread(self.exchange.farewell, ending))
                self._into_outbox.close()
                # Reading on until the peer closes keeps a reset from overtaking our last words.
                nursery.cancel_scope.relative_deadline = FAREWELL_SECONDS
                async for _ in self._inbox:
                    pass
        finally:
            self._budget.forget(self)
            self.exchange.close()
        return ending

    async def _take_turns(self, after_turn: Callable[[], None]) -> None:
        heard = pinged = retried = self.opened
        trickled = 0
        while True:
            notified, now = self._notifier.next_event, trio.current_time()
            data, closed = self._drain_inbox()
            if self._ending is not None:
                raise self._ending
            may_send = not self._is_backed_up or closed
            if now - pinged >= PING_SECONDS and may_send:
                if self._stream.has_lost_its_address():
                    raise Disconnected("this device's address has changed")
                self.exchange.keep_alive()
                pinged = now
            if now - retried >= RETRY_SECONDS:
                self.exchange.retry()
                retried = now
            room, self._is_held_up = self._budget.turn_bytes * may_send, not may_send
            self.exchange.limit_line(self._budget.line_room(self))
            output = await self._in_thread(self.exchange.turn, data, room)
            self._budget.note_held(self, self.exchange.held_bytes)
            trickled += len(data)
            if self.exchange.has_heard or trickled >= LEAST_BYTES:
                heard, trickled = now, 0
            heard += trio.current_time() - now  # this side's own delay is not the peer's silence
            if output:
                self._unsent += len(output)
                self._into_outbox.send_nowait(output)
            self.level_since = now if self.exchange.level else None
            after_turn()
            if closed:
                raise Dismissed("")
            if trio.current_time() >= (deadline := self._deadline(heard)):
                raise (
                    Disconnected("the peer has gone silent")
                    if self.exchange.peer
                    else PeerError("no grant was proved in time")
                )
            del data, output
            if not self.exchange.has_more or self._is_backed_up:
                with trio.move_on_at(min(deadline, trio.current_time() + PING_SECONDS)):
                    await notified.wait()

    @property
    def _is_backed_up(self) -> bool:
        """One turn's output may be on its way while the next is made."""
        return self._unsent >= 1.5 * self._budget.turn_bytes

    @property
    def _read_size(self) -> int:
        return self._budget.download.piece(
            self._budget.read_bytes if self.exchange.peer else _LEAST_READ_BYTES
        )

    def _deadline(self, heard: float) -> float:
        return heard + SILENCE_SECONDS if self.exchange.peer else self.opened + PROOF_SECONDS

    async def _in_thread(self, work: Callable[..., bytes], *arguments: object) -> bytes:
        if not self.exchange.peer:
            return await trio.to_thread.run_sync(work, *arguments, limiter=self._budget.first_turns)
        async with self._budget.turns_for(self.exchange.source):
            return await trio.to_thread.run_sync(work, *arguments, limiter=self._budget.turns)

    def _drain_inbox(self) -> tuple[bytes, bool]:
        """What has been read, and whether that is all there will be."""
        pieces = []
        try:
            while True:
                pieces.append(self._inbox.receive_nowait())
        except (trio.WouldBlock, trio.EndOfChannel) as stop:
            return b"".join(pieces), isinstance(stop, trio.EndOfChannel)

    async def _read(self) -> None:
        with self._into_inbox, suppress(trio.BrokenResourceError):
            while data := await self._stream.receive_some(self._read_size):
                self.bytes_received += len(data)
                await self._into_inbox.send(data)
                self.wake()
                await self._budget.download.pay(len(data))
        self.wake()

    async def _write(self) -> None:
        try:
            async for data in self._outbox:
                rest = memoryview(data)
                while piece := rest[: self._budget.upload.piece(len(rest))]:
                    with trio.fail_after(STALL_SECONDS):
                        sent = await self._stream.send_some(piece)
                    self.bytes_sent, rest = self.bytes_sent + sent, rest[sent:]
                    await self._budget.upload.pay(sent)
                self._unsent -= len(data)
                if self.exchange.has_more or self._is_held_up:
                    self.wake()
            await self._stream.send_eof()
        except trio.TooSlowError:
            self.end(PeerError("it takes nothing that it is sent"))
        except (OSError, trio.BrokenResourceError):
            pass  # the reader sees it too, after the peer's last words
