"""Dialling peers, and redialling them with growing pauses."""

from collections import Counter
from collections.abc import Iterable, Sequence

import trio
from msgspec import Struct

from protocol.errors import NoSharedSpace
from willowd.formats.addresses import Address
from willowd.net.notifier import Notifier
from willowd.net.peers import ConnectionResult, Peers
from willowd.net.transport import Stream, Transport
from willowd.platform import advice
from willowd.platform.shell import command
from willowd.platform.sockets import cause_of

# At most this many announcements are kept, because they cost nothing to forge.
MAX_DISCOVERED = 256

_CONNECT_SECONDS = 5
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 5.0


class Target(Struct, frozen=True):
    """A place to keep dialling. Its addresses are tried in order."""

    addresses: tuple[Address, ...]
    named: bool = False  # The user gave this target, and so is told of failures.
    device: bytes | None = None  # This is the device that is expected there.


class Dialler:
    """Owns the targets to dial, and one task for each. Use it from trio's thread only."""

    def __init__(self, peers: Peers, transport: Transport, nursery: trio.Nursery) -> None:
        self._transport = transport
        self._peers = peers
        self._nursery = nursery
        self._given: set[Address] = set()
        self._discovered: dict[str, Target] = {}
        self._remembered: set[Target] = set()
        self._dialling: dict[Target, trio.CancelScope] = {}
        self._hurry = Notifier()
        self._is_closed = False
        # At these addresses this daemon would reach itself. Another machine may have one too, as with Docker.
        self.own_addresses: set[Address] = set()

    @property
    def announcements(self) -> int:
        return len(self._discovered)

    def addresses(self) -> set[Address]:
        """Returns every address at which another willowd may be listening."""
        return {address for target in self._dialling for address in target.addresses} - self.own_addresses

    @property
    def given(self) -> set[Address]:
        """Returns the addresses that `add` was given."""
        return set(self._given)

    def redial_now(self) -> None:
        """Cuts every pause short. Call it when a dial that has failed may now succeed."""
        self._hurry.notify()

    def add(self, addresses: Iterable[Address]) -> None:
        """Keeps dialling these addresses, which the user gave."""
        self._given.update(addresses)
        self._update_tasks()

    def remove(self, addresses: Iterable[Address]) -> None:
        """Stops dialling addresses that `add` was given."""
        self._given.difference_update(addresses)
        self._update_tasks()

    def forget_discovered(self) -> None:
        self._discovered.clear()
        self._update_tasks()

    def remember(self, targets: Iterable[Target]) -> None:
        """Replaces the targets that come from the settings and the address book."""
        self._remembered = set(targets)
        self._update_tasks()

    def discover(self, name: str, addresses: Sequence[Address]) -> None:
        """Keeps dialling an announced name's addresses. With no addresses, the announcement is withdrawn."""
        self._discovered.pop(name, None)
        if addresses:
            self._discovered[name] = Target(tuple(addresses))
        # The oldest announcement of the host that has the most is dropped.
        if len(self._discovered) > MAX_DISCOVERED:
            hosts = {known: target.addresses[0].host for known, target in self._discovered.items()}
            [(busiest, _)] = Counter(hosts.values()).most_common(1)
            del self._discovered[next(known for known, host in hosts.items() if host == busiest)]
        self._update_tasks()

    async def keep_dialling(self, target: Target) -> None:
        """Dials a target whenever it is not connected. Cancelling this leaves an open connection open."""
        pause, peer = _FIRST_PAUSE, target.device
        while True:
            redial_now, began = self._hurry.next_event, trio.current_time()
            met = peer in self._peers.connected
            is_due = not met and not self._peers.has_nothing_to_ask
            if is_due and (reached := await self._dial(target.addresses, named=target.named)):
                met, peer = True, reached
            while peer in self._peers.connected:
                await self._peers.changed.next_event.wait()
            if met and trio.current_time() - began > _LONGEST_PAUSE:
                pause = _FIRST_PAUSE
            with trio.move_on_after(pause):
                await redial_now.wait()
            pause = min(2 * pause, _LONGEST_PAUSE)

    def close(self) -> None:
        """Stops new tasks from starting.

        Call it before the nursery ends, since late events may still come.
        """
        self._is_closed = True

    def _update_tasks(self) -> None:
        """Starts a task for each new target, and cancels those of targets that have gone."""
        if self._is_closed:
            return
        given = {Target((address,), named=True) for address in self._given}
        wanted = {*given, *self._discovered.values(), *self._remembered}
        for target in self._dialling.keys() - wanted:
            self._dialling.pop(target).cancel()
        for target in wanted - self._dialling.keys():
            self._dialling[target] = trio.CancelScope()
            self._nursery.start_soon(self._dial_within, self._dialling[target], target)

    async def _dial_within(self, scope: trio.CancelScope, target: Target) -> None:
        with scope:
            await self.keep_dialling(target)

    async def _dial(self, addresses: Sequence[Address], *, named: bool) -> bytes | None:
        """Tries each address in turn, and returns the first peer that was met, once its connection has ended.

        Anything else that answers at one address does not keep the next from being tried.
        """
        for address in addresses:
            if address in self.own_addresses:
                continue
            try:
                with trio.fail_after(_CONNECT_SECONDS):
                    stream = await self._transport.dial(address)
            except (OSError, UnicodeError, trio.TooSlowError) as error:
                if named:
                    self._peers.note_trouble(str(address), _unreachable(error, address))
                continue
            result = await self._serve(stream)
            if named and isinstance(result.ending, NoSharedSpace):
                trouble = (
                    "shares no space with this device, or only paused ones; "
                    f"check the grants and pauses in {command('status')} on both"
                )
                if result.is_old:
                    trouble += ". Its older willowd cannot follow a recovery, so after one, upgrade it"
                self._peers.note_trouble(str(address), trouble)
            if result.peer not in (None, self._peers.own_key):
                return result.peer
        return None

    async def _serve(self, stream: Stream) -> ConnectionResult:
        """Runs a connection in a task of its own, so that cancelling the caller does not end it."""
        report, result = trio.open_memory_channel[ConnectionResult](1)

        async def serve() -> None:
            report.send_nowait(await self._peers.serve(stream, dialler=True))

        self._nursery.start_soon(serve)
        return await result.receive()


def _unreachable(error: Exception, address: Address) -> str:
    cause = cause_of(error) if isinstance(error, OSError) and error.errno else "no answer"
    message = f"cannot be reached ({cause}); check that willowd runs there"
    if isinstance(error, trio.TooSlowError):
        return f"{message}, and what {command('doctor')} says there of the firewall"
    denial = advice.for_denied_network(error, address.host)
    return f"{message}. If it does, {denial}" if denial else message
