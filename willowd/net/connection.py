"""Running an exchange over a stream, with its timers and its limits on memory."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext, suppress
from weakref import WeakValueDictionary

import trio

from protocol.errors import ClosedByPeer, Disconnected, PeerError
from store import bulk
from willowd.net.notifier import Notifier
from willowd.net.throttle import Throttle
from willowd.net.transport import Stream
from willowd.replication.exchange import TURN_BYTES, Exchange
from willowd.replication.fetcher import MAX_QUEUE_BYTES

# A peer has this long to prove a grant.
PROOF_SECONDS = 10
# Each side speaks at least this often, so that a longer silence means a dead link.
PING_SECONDS = 5
SILENCE_SECONDS = 20
# On a slow link one message may take longer than that, so this many bytes also count as a sign of life.
LEAST_BYTES = 4096
# A peer may accept none of what is sent to it for this long. One with a download limit reads in bursts.
STALL_SECONDS = 60
# Content that the peer lacked, or that the disk refused, is asked for again this often.
RETRY_SECONDS = 30
# A connection's last message has this long to arrive.
CLOSING_SECONDS = 1

_BULK_BYTES = 64 * 1024
_READ_BYTES = 1024 * 1024
_LEAST_READ_BYTES = 32 * 1024  # This is also the size of a read until the peer has proved a grant.
_MAX_UNREAD = 4  # This many reads may wait for a turn. Beyond that, TCP holds the peer back.
# All connections together may have this many bytes read but not yet processed.
_ALL_UNREAD = 32 * 1024 * 1024
# Each connection may keep the first amount of its peer's input in memory, and all share the second on top.
BUFFERED_BYTES_EACH = 256 * 1024
MAX_BUFFERED_BYTES = 64 * 1024 * 1024
# All connections share the first amount of unsent bytes, but a turn may always produce the second.
_ALL_UNSENT = 16 * 1024 * 1024
_LEAST_TURN = 64 * 1024
# All connections share the first amount of memory for fetch queues, but each may always use the second.
_ALL_IN_LINE = 32 * 1024 * 1024
_LEAST_IN_LINE = 256 * 1024
# More turns at once would only compete for the interpreter, and each holds buffers.
_TURNS_AT_ONCE = 4
# The holder of one grant can make any number of keys, and its connections must leave turns for the others.
_TURNS_FOR_ONE_GRANT = 2


class ConnectionBudget:
    """Owns the memory, threads and bandwidth that connections share. Use it from trio's thread only.

    Sharing them keeps memory from growing with the number of connections.
    """

    def __init__(self) -> None:
        self.size = 0
        self._excess_bytes: Counter[Connection] = Counter()
        self._in_line: dict[Connection, int] = {}
        self.upload, self.download = Throttle(), Throttle()
        self.turns = trio.CapacityLimiter(_TURNS_AT_ONCE)
        # Peers that have proved no grant share one thread, so that they cannot delay the others.
        self.first_turns = trio.CapacityLimiter(1)
        self._turns_by_grant: WeakValueDictionary[bytes, trio.CapacityLimiter] = WeakValueDictionary()

    def turns_for(self, grant: bytes) -> trio.CapacityLimiter:
        """Returns the limiter for the turns of all connections that descend from one grant."""
        return self._turns_by_grant.setdefault(grant, trio.CapacityLimiter(_TURNS_FOR_ONE_GRANT))

    @property
    def turn_bytes(self) -> int:
        """Returns how many bytes one turn may produce."""
        # Under an upload limit, a long queue would delay news and small edits.
        waiting = min(_ALL_UNSENT, self.upload.rate or _ALL_UNSENT)
        return max(_LEAST_TURN, min(TURN_BYTES, waiting // (2 * self.size)))

    @property
    def read_bytes(self) -> int:
        return max(_LEAST_READ_BYTES, min(_READ_BYTES, _ALL_UNREAD // (_MAX_UNREAD * self.size)))

    def queue_room(self, connection: "Connection") -> int:
        """Returns the memory for a connection's fetch queue: an equal share, if others have left it free."""
        others = [size for other, size in self._in_line.items() if size and other is not connection]
        share = min(_ALL_IN_LINE // (len(others) + 1), _ALL_IN_LINE - sum(others))
        return max(_LEAST_IN_LINE, min(MAX_QUEUE_BYTES, share))

    def note_memory(self, connection: "Connection", size: int) -> None:
        """Records a connection's use of memory. Beyond the shared cap, ends the one that uses the most."""
        self._in_line[connection] = connection.exchange.queue_bytes
        self._excess_bytes[connection] = max(0, size - BUFFERED_BYTES_EACH)
        if self._excess_bytes.total() > MAX_BUFFERED_BYTES:
            [(largest, _)] = self._excess_bytes.most_common(1)
            del self._excess_bytes[largest]
            largest.end(PeerError("it has left too much unfinished"))

    def forget(self, connection: "Connection") -> None:
        self.size -= 1
        self._excess_bytes.pop(connection, None)
        self._in_line.pop(connection, None)


class Connection:
    """Owns the buffers and timers of one exchange over one stream. Use it from trio's thread only.

    The exchange runs in a worker thread, one turn at a time.
    """

    def __init__(self, stream: Stream, exchange: Exchange, budget: ConnectionBudget) -> None:
        self.exchange = exchange
        self.address = stream.peer_address
        self.opened = trio.current_time()
        # This is when the last turn began, if it left both sides with nothing more to get.
        self.level_since: float | None = None
        self.bytes_sent = 0
        self.bytes_received = 0
        self._stream = stream
        self._budget = budget
        self._notifier = Notifier()
        self._into_inbox, self._inbox = trio.open_memory_channel[bytes](_MAX_UNREAD)
        self._into_outbox, self._outbox = trio.open_memory_channel[bytes](math.inf)
        self._heard_at = self._pinged_at = self._retried_at = self.opened
        self._bytes_since_heard = 0
        self._unsent = 0
        self._is_held_up = False
        self._ending: Disconnected | PeerError | None = None

    def wake(self) -> None:
        self._notifier.notify()

    def end(self, reason: Disconnected | PeerError) -> None:
        """Makes the connection end for this reason at its next turn."""
        self._ending = reason
        self.wake()

    async def run(self, after_turn: Callable[[], None]) -> Exception:
        """Runs the connection until it ends, and returns the reason."""
        ending: Exception
        self._budget.size += 1
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._read)
                nursery.start_soon(self._write)
                try:
                    await self._take_turns(after_turn)
                except Exception as error:  # noqa: BLE001 - Any error ends only this connection.
                    ending = error
                self._into_outbox.send_nowait(await self._in_thread(self.exchange.closing_bytes, ending))
                self._into_outbox.close()
                # Reading until the peer closes keeps a TCP reset from overtaking the last message.
                nursery.cancel_scope.relative_deadline = CLOSING_SECONDS
                async for _ in self._inbox:
                    pass
        finally:
            self._budget.forget(self)
            self.exchange.close()
        return ending

    async def _take_turns(self, after_turn: Callable[[], None]) -> None:
        """Runs turns of the exchange until the connection ends, and raises the reason."""
        while True:
            notified = self._notifier.next_event
            await self._take_turn(after_turn)
            if not self.exchange.has_more or self._is_backed_up:
                with trio.move_on_at(min(self._deadline, trio.current_time() + PING_SECONDS)):
                    await notified.wait()

    async def _take_turn(self, after_turn: Callable[[], None]) -> None:
        """Gives the exchange all that has been read, and queues its output. Raises if the connection ends."""
        began = trio.current_time()
        data, closed = self._drain_inbox()
        if self._ending is not None:
            raise self._ending
        may_send = not self._is_backed_up or closed
        if may_send:
            self._ping_if_due(began)
        self._retry_if_due(began)
        room = self._budget.turn_bytes if may_send else 0
        self._is_held_up = not may_send
        self.exchange.limit_queue(self._budget.queue_room(self))
        output = await self._in_thread(self._turn, data, room)
        self._budget.note_memory(self, self.exchange.buffered_bytes)
        self._note_received(len(data), began)
        if output:
            self._unsent += len(output)
            self._into_outbox.send_nowait(output)
        self.level_since = began if self.exchange.level else None
        after_turn()
        if closed:
            raise ClosedByPeer("")
        self._check_deadline()

    def _turn(self, data: bytes, room: int) -> bytes:
        """Runs in a worker thread. A turn with little to do need not wait for the bulk work of others."""
        with bulk.turn() if len(data) >= _BULK_BYTES or self.exchange.has_more else nullcontext():
            return self.exchange.turn(data, room)

    def _ping_if_due(self, now: float) -> None:
        if now - self._pinged_at >= PING_SECONDS:
            if self._stream.has_lost_its_address():
                raise Disconnected("this device's address has changed")
            self.exchange.keep_alive()
            self._pinged_at = now

    def _retry_if_due(self, now: float) -> None:
        if now - self._retried_at >= RETRY_SECONDS:
            self.exchange.retry()
            self._retried_at = now

    def _note_received(self, size: int, turn_began: float) -> None:
        """Restarts the silence timer if the turn that has just ended brought a sign of life."""
        self._bytes_since_heard += size
        if self.exchange.has_heard or self._bytes_since_heard >= LEAST_BYTES:
            self._heard_at = turn_began
            self._bytes_since_heard = 0
        # The time that this side spent on the turn does not count as the peer's silence.
        self._heard_at += trio.current_time() - turn_began

    def _check_deadline(self) -> None:
        if trio.current_time() < self._deadline:
            return
        if self.exchange.peer:
            raise Disconnected("the peer has gone silent")
        raise PeerError("no grant was proved in time")

    @property
    def _is_backed_up(self) -> bool:
        """Returns True if too much is unsent. One turn's output may be on its way while the next is made."""
        return self._unsent >= 1.5 * self._budget.turn_bytes

    @property
    def _read_size(self) -> int:
        return self._budget.download.piece(
            self._budget.read_bytes if self.exchange.peer else _LEAST_READ_BYTES
        )

    @property
    def _deadline(self) -> float:
        return self._heard_at + SILENCE_SECONDS if self.exchange.peer else self.opened + PROOF_SECONDS

    async def _in_thread(self, work: Callable[..., bytes], *arguments: object) -> bytes:
        if not self.exchange.peer:
            return await trio.to_thread.run_sync(work, *arguments, limiter=self._budget.first_turns)
        async with self._budget.turns_for(self.exchange.source):
            return await trio.to_thread.run_sync(work, *arguments, limiter=self._budget.turns)

    def _drain_inbox(self) -> tuple[bytes, bool]:
        """Returns the bytes that have been read, and whether the stream has ended."""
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
                    self.bytes_sent += sent
                    rest = rest[sent:]
                    await self._budget.upload.pay(sent)
                self._unsent -= len(data)
                if self.exchange.has_more or self._is_held_up:
                    self.wake()
            await self._stream.send_eof()
        except trio.TooSlowError:
            self.end(PeerError("it takes nothing that it is sent"))
        except (OSError, trio.BrokenResourceError):
            pass  # The reader sees the error too, after the peer's last message.
