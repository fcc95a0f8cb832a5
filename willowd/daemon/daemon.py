"""The daemon, which puts a device on the network and connects its parts."""

import logging
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from typing import TYPE_CHECKING

import trio

from capabilities.timestamps import SECOND
from willowd.commands import pausing
from willowd.config.settings import Settings
from willowd.daemon.code_server import CodeServer
from willowd.daemon.endpoints import Endpoints
from willowd.daemon.scheduler import Scheduler
from willowd.device import LocalDevice
from willowd.errors import FAILURES, UserError
from willowd.formats import ids
from willowd.formats.addresses import Address, Network, parse_address
from willowd.net import listener
from willowd.net.connection import SILENCE_SECONDS
from willowd.net.dialler import Dialler, Target
from willowd.net.link_watcher import watch_links
from willowd.net.notifier import from_any_thread
from willowd.net.peers import Peers
from willowd.platform.interfaces import Link, may_dial, own_addresses, reachable_at
from willowd.platform.shell import command
from willowd.reports.status import DaemonReport, PeerReport

if TYPE_CHECKING:
    from willowd.net.discovery import Discovery

log = logging.getLogger("willowd")

# Once one peer is level, `sync` waits this long for the others that it is talking to.
_LINGER_SECONDS = 2
# With no live grant, `sync` waits this long for one in a successor.
_RECOVERY_SECONDS = 15
# The status shows a space as being sent for this long after a peer was last served from it.
_RECENT = 5 * SECOND


NOT_WHOLE = (
    "some files could not be taken, or a folder is missing; "
    f"{command('status')}, here or on the peer, says why"
)


class Daemon:
    """Owns a device's connections, dialler, discovery, scheduler and pairing codes.

    Use it from trio's thread only. `open_daemon` makes one and starts its tasks.
    """

    def __init__(
        self, device: LocalDevice, endpoints: Endpoints, nursery: trio.Nursery, *, watch: bool
    ) -> None:
        self.device = device
        self.endpoints = endpoints
        self.transport = endpoints.transport
        self.peers = Peers(device, self.address.port)
        self.dialler = Dialler(self.peers, self.transport, nursery)
        self.scheduler = Scheduler(device, self.follow_settings, watch=watch)
        self.code_server = CodeServer(device, self.search)
        self._discovery_trouble: str | None = None
        self._discovery: Discovery | None = None
        self._following = trio.CancelScope()  # Cancelling this makes `follow_network` begin again.
        self._unmet: set[bytes] = set()  # These granters are known only from a ticket.
        self.is_lasting = watch
        self.dialler.own_addresses = own_addresses(self.address)

    @property
    def address(self) -> Address:
        return self.transport.address

    @contextmanager
    def subscribed(self) -> Iterator[None]:
        """Has the daemon react to the device's changes, whichever thread makes them, until the block ends."""
        store, follow_spaces = self.device.store, from_any_thread(self.follow_spaces)
        with (
            store.index.changed.subscribe(from_any_thread(self.wake)),
            store.spaces.changed.subscribe(follow_spaces),
            store.access_store.changed.subscribe(follow_spaces),
            self.device.engine.files_missing.subscribe(from_any_thread(self.scheduler.note_missing)),
            self.peers.came_or_went.subscribe(self.follow_settings),
        ):
            yield

    async def follow_network(self) -> None:
        """Looks for peers on each link, and again after a change or a sleep. Runs until cancelled."""
        while True:
            with trio.CancelScope() as self._following:
                async with trio.open_nursery() as nursery:
                    if self.endpoints.discovers:
                        from willowd.net.discovery import Discovery  # zeroconf is slow to import.

                        found, trouble = self.dialler.discover, self.note_discovery_trouble
                        self._discovery = Discovery(self.address.port, found, trouble, nursery)
                    await watch_links(self.endpoints.interface, self._follow_links, self.note_sleep)

    async def apply_settings(self, settings: Settings, key: str | None) -> list[str]:
        """Does the network's part of `LocalDevice.use_settings`, which holds the settings' lock."""
        endpoints, earlier = self.endpoints, self.device.settings
        before = self.address, endpoints.interface, endpoints.discovers
        hints = await endpoints.apply(settings, key)
        if key == "peers" and not endpoints.options.discovery:  # Then only the given addresses are dialled.
            self.dialler.remove(earlier.peers)
            self.dialler.add(settings.peers)
        if before != (self.address, endpoints.interface, endpoints.discovers):
            self.peers.port = self.address.port
            self._following.cancel()
            self._discovery = self._discovery_trouble = None
            self.dialler.forget_discovered()
            # A connection may run over a network that is now left out, and its peer knows the old port.
            self.peers.end_all("this device's network settings have changed")
        self.device.settings = settings
        self.follow_settings()
        self.wake()
        return hints

    def note_sleep(self, seconds: float) -> None:
        """Catches up after the machine has slept, or its clock has been set.

        The timers may not have counted that time, so whatever depends on the date is looked at again.
        """
        if seconds > SILENCE_SECONDS:
            # The peers have given these connections up, and a connection that seems open is not redialled.
            self.peers.end_all("this device has slept")
            self.scheduler.rescan()
            if self._discovery:
                self._discovery.restart()
        self.code_server.end_expired()
        self.wake()
        self.search()

    def search(self) -> None:
        """Looks for peers at once, however long the pauses between attempts have grown."""
        self.dialler.redial_now()
        if self._discovery:
            self._discovery.search()

    def _follow_links(self, running: list[Link]) -> None:
        if self._discovery:
            self._discovery.follow(running)
        with suppress(*FAILURES):  # Whatever else needs the disk reports the error.
            self.dialler.own_addresses = own_addresses(self.address)
            if self.is_lasting:  # A `sync` is gone before anyone could use its address.
                self.device.store.address_book.note_own(map(str, reachable_at(self.address)))
        self.follow_settings()
        self.dialler.redial_now()

    def _follow_address_book(self) -> None:
        """Starts a search when a ticket names a granter that this device has not met."""
        last_seen = self.device.store.address_book.last_seen()
        before = self._unmet
        self._unmet = {device for device, seen in last_seen.items() if seen is None}
        if self._discovery:
            self._discovery.is_eager = bool(self._unmet) and not self.peers.connected
            if self._unmet - before:
                self._discovery.search()

    def wake(self) -> None:
        self.scheduler.wake()
        self.peers.wake_all()

    def follow_spaces(self) -> None:
        """Reacts to a change of spaces or access, by waking all work and dialling at once."""
        self.wake()
        self.follow_settings()
        self.dialler.redial_now()
        self.peers.changed.notify()

    def follow_settings(self) -> None:
        """Applies the rate limits, and refreshes the addresses to dial.

        These include each peer's last known address, so that peers reconnect where mDNS is blocked.
        """
        settings, budget = self.device.settings, self.peers.budget
        budget.upload.rate = settings.upload_limit or None
        budget.download.rate = settings.download_limit or None
        with suppress(*FAILURES):  # After an error, the earlier targets stay in use.
            self.dialler.remember(self._targets())
            self._follow_address_book()

    def _targets(self) -> list[Target]:
        targets = []
        if self.endpoints.options.discovery:
            targets += [Target((address,), named=True) for address in self.device.settings.peers]
            for device, texts in self.device.store.address_book.addresses().items():
                addresses = [
                    a for a in map(parse_address, texts) if a and may_dial(a, self.endpoints.interface)
                ]
                targets += [Target((address,), device=device) for address in addresses]
        return targets

    def note_discovery_trouble(self, message: str | None) -> None:
        if message and message != self._discovery_trouble:
            log.info("%s", message)
        self._discovery_trouble = message

    async def sync(self, addresses: Sequence[Address], seconds: float) -> None:
        """Returns once some peer is level with what is on disk now.

        Raises `UserError` if none is within `seconds`, or if either side could not store everything.
        """
        store, peers = self.device.store, self.peers
        if not store.spaces.all():
            raise UserError(f"there is nothing to sync; make a space with {command('create')}, or join one")
        pausing.check_any_runs(self.device)
        if peers.has_nothing_to_ask:
            self._check_grants()
        for folder in store.spaces.folders():
            store.phases.ask_for_scan(folder)
        began = trio.current_time()
        self.follow_spaces()
        self.search()
        async with trio.open_nursery() as nursery:
            nursery.cancel_scope.relative_deadline = seconds
            for address in addresses:
                nursery.start_soon(self.dialler.keep_dialling, Target((address,), named=True))
            while max(peers.last_level.values()) < began and await self._await_live_grant():
                await peers.changed.next_event.wait()
            with trio.move_on_after(_LINGER_SECONDS):
                while not peers.all_level:
                    await peers.changed.next_event.wait()
            nursery.cancel_scope.cancel()
        if peers.last_level[True] >= began:
            return
        pausing.check_any_runs(self.device)
        self._check_grants()
        if peers.last_level[False] >= began:
            raise UserError(NOT_WHOLE)
        if peers.connected:
            raise UserError(f"not finished after {seconds:g} s; run it again, or give a longer --timeout")
        troubles = "".join(f" ({problem})" for problem in self.report().problems[:3])
        raise UserError(
            f"no peer that shares a space was met in {seconds:g} s{troubles}; "
            "start or resume willowd on the other device, or give its address with --peer. "
            f"If it runs, {command('doctor')} on both checks the firewalls"
        )

    async def _await_live_grant(self) -> bool:
        """Returns True if this device has a live grant, or gets one while it waits for news."""
        store, clock = self.device.store, self.device.clock
        keys = store.access_store.known.recoveries.keys
        may_be_recovered = any(space.namespace in keys for space in store.spaces.all())
        with trio.move_on_after(_RECOVERY_SECONDS if may_be_recovered else _LINGER_SECONDS):
            while not (store.live_grants(clock()) or self.peers.has_nothing_to_ask):
                await self.peers.changed.next_event.wait()
        return bool(store.live_grants(clock()))

    def _check_grants(self) -> None:
        """Raises `UserError` if this device has no live grant."""
        store = self.device.store
        if not store.live_grants(self.device.clock()):
            if any(space.namespace in store.access_store.access.succeeded for space in store.spaces.all()):
                raise UserError(
                    f"a space has been recovered, and this device has no new grant; see {command('status')}"
                )
            revoked = [not grant.area.has_ended(self.device.clock()) for grant in store.spaces.grants()]
            if all(revoked):
                how = "been revoked"
            elif any(revoked):
                how = "expired or been revoked"
            else:
                how = "expired"
            raise UserError(f"every grant of this device has {how}; ask for it to be shared again")

    def report(self) -> DaemonReport:
        spaces, recent = self.device.store.spaces.all(), self.device.clock() - _RECENT
        peers = [
            PeerReport(
                id=ids.to_text(peer),
                name=None,
                address=str(connection.address),
                spaces=[space.name for space in spaces if space.namespace in connection.exchange.namespaces],
                level=connection.level_since is not None,
                sending=[s.name for s in spaces if s.namespace in connection.exchange.served_since(recent)],
                bytes_sent=connection.bytes_sent,
                bytes_received=connection.bytes_received,
            )
            for peer, connection in self.peers.connected.items()
        ]
        troubles = [f"{source} {message}" for source, message in self.peers.troubles().items()]
        own = filter(None, (*self.scheduler.troubles, self._discovery_trouble))
        return DaemonReport(
            str(self.address),
            peers,
            [*own, *troubles],
            self.endpoints.discovers,
            self.endpoints.interface,
            self.dialler.announcements,
        )


@asynccontextmanager
async def open_daemon(device: LocalDevice, network: Network, *, watch: bool) -> AsyncIterator[Daemon]:
    """Runs a daemon until the block ends. The options in `network` override the settings.

    Without `watch` there is no gateway, and a change on disk is seen only at the next full scan.
    """
    endpoints = Endpoints(device, network, has_gateway=watch)
    without_daemon = device.apply_to_network
    subscriptions = ExitStack()
    try:
        await endpoints.apply(device.settings, None)
        async with trio.open_nursery() as nursery:
            daemon = Daemon(device, endpoints, nursery, watch=watch)
            device.apply_to_network = lambda new, key: trio.from_thread.run(daemon.apply_settings, new, key)
            subscriptions.enter_context(daemon.subscribed())
            nursery.start_soon(daemon.scheduler.run)
            nursery.start_soon(listener.accept, daemon.transport, daemon.peers, daemon.code_server.answer)
            daemon.dialler.add(network.peers)
            daemon.follow_settings()
            nursery.start_soon(daemon.follow_network)
            nursery.start_soon(endpoints.serve_gateway)
            try:
                yield daemon
                await daemon.peers.part()
            finally:
                daemon.dialler.close()
            nursery.cancel_scope.cancel()
    finally:
        device.apply_to_network = without_daemon
        subscriptions.close()
        endpoints.close()
