"""A device on the network."""

import logging
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial

import trio

from willowd import ids
from willowd.device import Device
from willowd.errors import UserError
from willowd.net import listener
from willowd.net.addresses import Address, Network
from willowd.net.dialler import Dialler
from willowd.net.peers import Peers
from willowd.reports import DaemonReport, PeerReport
from willowd.upkeep import Upkeep

log = logging.getLogger("willowd")

# Once one peer is level, how long `sync` waits for the others that it is talking to.
_LINGER_SECONDS = 2


class Daemon:
    def __init__(self, device: Device, address: Address, nursery: trio.Nursery, *, watch: bool) -> None:
        self.device = device
        self.address = address
        self.peers = Peers(device)
        self.dialler = Dialler(self.peers, nursery)
        self.upkeep = Upkeep(device, watch=watch)
        self._discovery_trouble: str | None = None

    def wake(self) -> None:
        self.upkeep.wake()
        self.peers.wake_all()

    def follow_spaces(self) -> None:
        self.wake()
        self.dialler.hurry()

    def note_discovery_trouble(self, message: str | None) -> None:
        if message and message != self._discovery_trouble:
            log.info("%s", message)
        self._discovery_trouble = message

    async def sync(self, addresses: Sequence[Address], seconds: float) -> None:
        """Returns once some peer is level with what is on disk now."""
        store, peers = self.device.store, self.peers
        if not store.spaces.all():
            raise UserError("there is nothing to sync; make a space with 'willowd create', or join one")
        self._check_grants()
        for folder in store.spaces.folders():
            store.phases.ask_for_scan(folder)
        began = trio.current_time()
        self.follow_spaces()
        async with trio.open_nursery() as nursery:
            nursery.cancel_scope.relative_deadline = seconds
            for address in addresses:
                nursery.start_soon(self.dialler.keep_dialling, [address])
            while max(peers.last_level.values()) < began and store.live_grants(self.device.clock()):
                await peers.changed.next_ring.wait()
            with trio.move_on_after(_LINGER_SECONDS):
                while not peers.all_level:
                    await peers.changed.next_ring.wait()
            nursery.cancel_scope.cancel()
        if peers.last_level[True] >= began:
            return
        self._check_grants()
        if peers.last_level[False] >= began:
            raise UserError(
                "some files could not be written, or a folder is paused; "
                "'willowd status', here or on the peer, says why"
            )
        if peers.connected:
            raise UserError(f"not finished after {seconds:g} s; run it again, or give a longer --timeout")
        troubles = "".join(f" ({problem})" for problem in self.report().problems[:3])
        raise UserError(
            f"no peer that shares a space was met in {seconds:g} s{troubles}; "
            "run willowd on the other device, or give its address with --peer"
        )

    def _check_grants(self) -> None:
        store = self.device.store
        if not store.live_grants(self.device.clock()):
            revoked = [not grant.area.has_ended(self.device.clock()) for grant in store.spaces.grants()]
            how = "been revoked" if all(revoked) else "expired or been revoked" if any(revoked) else "expired"
            raise UserError(f"every grant of this device has {how}; ask the granter for a new ticket")

    def report(self) -> DaemonReport:
        spaces = self.device.store.spaces.all()
        peers = [
            PeerReport(
                id=ids.to_text(peer),
                address=connection.address,
                spaces=[space.name for space in spaces if space.namespace in connection.exchange.namespaces],
                level=connection.level_since is not None,
                bytes_sent=connection.bytes_sent,
                bytes_received=connection.bytes_received,
            )
            for peer, connection in self.peers.connected.items()
        ]
        troubles = [f"{source} {message}" for source, message in self.peers.troubles().items()]
        own = filter(None, (*self.upkeep.troubles, self._discovery_trouble))
        return DaemonReport(str(self.address), peers, [*own, *troubles])


@asynccontextmanager
async def open_daemon(device: Device, network: Network, *, watch: bool) -> AsyncIterator[Daemon]:
    """Without `watch`, a change made meanwhile is seen only at the next full scan."""
    interface = network.interface
    if network.discovery:
        from willowd.net import discovery  # zeroconf is slow to import

        if interface is not None:
            discovery.check_interface(interface)
    listeners = await listener.open_listeners(network)
    address = listener.address_of(listeners[0])
    if interface is None and address.host not in ("0.0.0.0", "::"):
        interface = address.host  # announcing anywhere else would invite connections that fail
    async with trio.open_nursery() as nursery:
        daemon = Daemon(device, address, nursery, watch=watch)
        device.checkpoint = _check_cancelled
        device.on_missing = _from_any_thread(daemon.upkeep.note_missing)
        device.store.index.on_change = _from_any_thread(daemon.wake)
        device.store.spaces.on_change = device.store.ledger.on_change = _from_any_thread(daemon.follow_spaces)
        nursery.start_soon(daemon.upkeep.run)
        nursery.start_soon(listener.accept, listeners, daemon.peers)
        for peer in network.peers:
            nursery.start_soon(daemon.dialler.keep_dialling, [peer])
        if network.discovery:
            found, trouble = daemon.dialler.discover, daemon.note_discovery_trouble
            nursery.start_soon(discovery.discover, interface, address.port, found, trouble)
        yield daemon
        await daemon.peers.part()
        nursery.cancel_scope.cancel()


def _from_any_thread(function: Callable[[], None]) -> Callable[[], None]:
    call_soon = partial(trio.lowlevel.current_trio_token().run_sync_soon, function, idempotent=True)

    def call() -> None:
        with suppress(trio.RunFinishedError):
            call_soon()

    return call


def _check_cancelled() -> None:
    with suppress(RuntimeError):  # not one of trio's threads
        trio.from_thread.check_cancelled()
