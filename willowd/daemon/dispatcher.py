"""Every command, on a running daemon. The local socket and the web page both come here."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import trio

from willowd.commands import sharing
from willowd.commands.registry import perform
from willowd.commands.targets import find_space
from willowd.daemon.code_client import CodeClient
from willowd.daemon.daemon import NOT_WHOLE, Daemon
from willowd.errors import UserError
from willowd.formats import codes, ids
from willowd.formats.addresses import Address
from willowd.reports import Done, InvitationReport, JoinReport, PageReport, StatusReport

if TYPE_CHECKING:
    from willowd.webui.server import Page

# How long `join` waits for a peer that has gone.
_ABSENCE_SECONDS = 30


class Dispatcher:
    def __init__(self, daemon: Daemon, nursery: trio.Nursery) -> None:
        self.daemon = daemon
        self.stopped = trio.Event()
        self.may_stop = True
        self._nursery = nursery
        self._page: Page | None = None
        self._opening = trio.Lock()
        self._own: dict[str, Callable[..., Awaitable[object]]] = {
            "sync": self._sync,
            "share": self._share,
            "await share": self._await_share,
            "withdraw": self._withdraw,
            "redeem": self._redeem,
            "await level": self._await_level,
            "open": self._open,
            "stop": self._stop,
        }

    def waits(self, command: str) -> bool:
        """Whether it may be cancelled when its caller goes."""
        return command in ("sync", "await share", "redeem", "await level")

    async def perform(
        self,
        command: str,
        arguments: Mapping[str, Any],
        body: Iterable[bytes] | None = None,
        emit: Callable[[bytes], object] = lambda _: None,
    ) -> Any:
        if command in self._own:
            return await self._own[command](**arguments)
        return await in_own_thread(
            perform, self.daemon.device, command, arguments, body, emit, self.daemon.report()
        )

    async def _sync(self, peers: list[tuple[str, int]], seconds: float) -> StatusReport:
        await self.daemon.sync([Address(*peer) for peer in peers], seconds)
        report: StatusReport = await self.perform("status", {})
        return report

    async def _share(
        self,
        write: bool,
        lifetime: int | None,
        directory: str = "",
        target: str = "",
        peers: Iterable[tuple[str, int]] = (),
    ) -> InvitationReport:
        found = (
            Done(target) if target else await in_own_thread(sharing.target_for, self.daemon.device, directory)
        )
        invitation = await self.daemon.code_server.offer(str(found.result), write, lifetime)
        self._nursery.start_soon(invitation.end_unless_awaited)
        self.daemon.dialler.add(Address(*peer) for peer in peers)
        addresses = list(map(str, self.daemon.device.addresses()))
        return InvitationReport(str(invitation.code), invitation.target, addresses, found.hints)

    async def _await_share(self, code: str) -> Done:
        """A code lasts only while someone waits for it to be used."""
        invitation = self.daemon.code_server.find(code)
        try:
            return await invitation.wait()
        finally:
            invitation.withdraw()

    async def _withdraw(self, code: str) -> None:
        self.daemon.code_server.find(code).withdraw()

    async def _redeem(
        self,
        code: str,
        directory: str | None,
        parent: str,
        name: str | None = None,
        peers: Iterable[tuple[str, int]] = (),
    ) -> JoinReport:
        device, dialler, parsed = self.daemon.device, self.daemon.dialler, codes.parse_code(code)
        if self.daemon.code_server.is_own(parsed):
            raise UserError(
                "that code is this device's own; use it on the other device, or here with another --home"
            )
        await in_own_thread(sharing.check_destination, device, directory, parent, name)
        named = [Address(*peer) for peer in peers]
        gift, address = await CodeClient(
            sharing.introduction(device),
            parsed,
            lambda: [*named, *dialler.addresses()],
            self.daemon.transport,
        ).run()
        with trio.CancelScope(shield=True):  # the code is spent
            joined: JoinReport = await in_own_thread(sharing.accept, device, gift, directory, parent, name)
        dialler.add([address] if address in named else [])
        return joined

    async def _await_level(self, space: str, peer: str) -> None:
        peers, began = self.daemon.peers, trio.current_time()
        namespace, key, last_there = (
            find_space(self.daemon.device, space).namespace,
            ids.parse_id(peer),
            began,
        )
        peers.wake_all()
        while True:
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

    async def _open(self) -> PageReport:
        from willowd.webui.server import Page  # hypercorn is slow to import

        async with self._opening:
            if self._page is None:
                page = Page(self.perform)
                await self._nursery.start(page.serve)
                self._page = page
        return PageReport(self._page.url, self._page.single_use_url())

    async def _stop(self) -> None:
        if not self.may_stop:
            raise UserError("the daemon runs inside another program; end that program")
        self.stopped.set()


async def in_own_thread(function: Callable[..., Any], *arguments: object) -> Any:
    """A command may wait on a slow reader, so it does not use up the threads that connections need."""
    return await trio.to_thread.run_sync(partial(function, *arguments), limiter=trio.CapacityLimiter(1))
