"""Runs commands on a running daemon, for both the local socket and the web page."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeVarTuple

import trio
from msgspec.structs import replace

from willowd.commands import overview, pausing, registry, sharing
from willowd.commands.destination import Destination
from willowd.commands.request import Context, Emit, Request, Result, to_addresses
from willowd.commands.targets import find_space
from willowd.daemon.code_client import CodeClient
from willowd.daemon.daemon import NOT_WHOLE, Daemon
from willowd.errors import UserError
from willowd.formats import codes, ids
from willowd.formats.addresses import Address, Network
from willowd.platform.shell import command
from willowd.reports.done import Done
from willowd.reports.machine import PageReport
from willowd.reports.sharing import InvitationReport, JoinReport, SharedReport
from willowd.reports.status import StatusReport

if TYPE_CHECKING:
    from willowd.webui.server import Page

Arguments = TypeVarTuple("Arguments")

# `join` waits this long for a peer that has disconnected.
_ABSENCE_SECONDS = 30


class Dispatcher:
    """Runs requests on a daemon, and implements `RunningDaemon` for the commands that need one.

    It owns the web page, once that is opened, and the event that asks the daemon to stop. Use it only on
    the daemon's trio thread.
    """

    def __init__(self, daemon: Daemon, nursery: trio.Nursery) -> None:
        self.daemon = daemon
        self.stopped = trio.Event()
        self.may_stop = True
        self._nursery = nursery
        self._page: Page | None = None
        self._opening = trio.Lock()

    async def perform(
        self, request: Request[Result], body: Iterable[bytes] | None = None, emit: Emit = lambda _: None
    ) -> Result:
        """Runs a request's handler. `body` is read, and `emit` is called, in a worker thread."""
        device = self.daemon.device
        if request.needs_daemon:
            return await (await in_own_thread(request.locate, device)).run_in_daemon(self)
        return await in_own_thread(request.perform, Context(device, self.daemon.report(), body, emit))

    async def sync(self, peers: Sequence[Address], seconds: float) -> StatusReport:
        await self.daemon.sync(peers, seconds)
        return await self.perform(registry.status.Status())

    async def share(self, request: registry.sharing.Share) -> InvitationReport:
        """Makes a code for the target, or else for the directory, which becomes a space if it is in none."""
        pausing.check_device_runs(self.daemon.device)
        if request.target:
            found = Done(request.target)
        else:
            found = await in_own_thread(sharing.target_for, self.daemon.device, request.directory)
        pausing.check_runs(self.daemon.device, str(found.result))
        pass_on = False if request.own_only else request.pass_on_ok or None
        invitation = await self.daemon.code_server.offer(
            str(found.result), request.write, request.lifetime, pass_on
        )
        self._nursery.start_soon(invitation.end_unless_awaited)
        self.daemon.dialler.add(to_addresses(request.peers))
        addresses = list(map(str, self.daemon.device.addresses()))
        return InvitationReport(
            str(invitation.code), invitation.plan.target, addresses, [*found.hints, *invitation.plan.hints]
        )

    async def await_share(self, code: str) -> SharedReport:
        """Waits until the code is used. The code is withdrawn if this wait is cancelled."""
        invitation = self.daemon.code_server.find(code)
        try:
            return await invitation.wait()
        finally:
            invitation.withdraw()

    async def withdraw(self, code: str) -> None:
        self.daemon.code_server.find(code).withdraw()

    async def dial(self, peers: Sequence[Address]) -> None:
        self.daemon.dialler.add(peers)

    async def redeem(self, request: registry.sharing.Redeem) -> JoinReport:
        """Finds the device that gave out the code, gets a ticket from it, and joins the space."""
        device, dialler = self.daemon.device, self.daemon.dialler
        parsed, peers = codes.parse_code(request.code), to_addresses(request.peers)
        pausing.check_device_runs(device)
        if self.daemon.code_server.is_own(parsed):
            raise UserError(
                "that code is this device's own; use it on the other device, or here with another --home"
            )
        destination = Destination(device, request.directory, request.parent, request.name, request.two_way_ok)
        await in_own_thread(destination.check)
        joined, address = await CodeClient(
            sharing.introduction(device),
            parsed,
            lambda: [*peers, *dialler.addresses()],
            self.daemon.transport,
            destination,
        ).run()
        await in_own_thread(overview.excuse_pairing, device, address.host)
        if address in peers:
            dialler.add([address])
        return joined

    async def await_level(self, space: str, peer: str) -> None:
        """Waits until this device and `peer`, connected for `space`, each have what the other offers."""
        peers, began = self.daemon.peers, trio.current_time()
        namespace = find_space(self.daemon.device, space).namespace
        key = ids.parse_id(peer)
        last_there = began
        peers.wake_all()
        while True:
            pausing.check_runs(self.daemon.device, space)
            notified, connection = peers.changed.next_event, peers.connected.get(key)
            if connection and namespace in connection.exchange.namespaces:
                last_there = trio.current_time()
                if connection.level_since is not None and connection.level_since >= began:
                    break
            elif trio.current_time() > last_there + _ABSENCE_SECONDS:
                raise UserError("the other device has gone; the folder goes on filling when it is back")
            with trio.move_on_after(_ABSENCE_SECONDS / 10):
                await notified.wait()
        if not connection.exchange.whole:
            raise UserError(NOT_WHOLE)

    async def open_page(self) -> PageReport:
        """Starts the web page if it is not running yet, and returns its addresses."""
        from willowd.webui.server import Page  # hypercorn is slow to import.

        async with self._opening:
            if self._page is None:
                page = Page(self.perform)
                await self._nursery.start(page.serve)
                self._page = page
        return PageReport(self._page.url, self._page.single_use_url())

    async def stop(self) -> None:
        if not self.may_stop:
            raise UserError("the daemon runs inside another program; end that program")
        self.stopped.set()

    async def prepare_restart(self) -> Network:
        daemon = self.daemon
        if not self.may_stop:
            raise UserError("it runs inside another program; restart that program")
        if not daemon.is_lasting:
            raise UserError(
                f"it belongs to a {command('sync')}; let that end, and then run {command('start')}"
            )
        await in_own_thread(daemon.device.reload_settings)
        daemon.endpoints.check()
        return replace(daemon.endpoints.options, peers=tuple(sorted(daemon.dialler.given, key=str)))


async def in_own_thread(function: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
    """Calls a blocking function in a thread that does not count against trio's shared limit.

    A command may wait on a slow reader, and must not use up the threads that connections need.
    """
    return await trio.to_thread.run_sync(function, *arguments, limiter=trio.CapacityLimiter(1))
