"""Where a daemon listens, for peers and for links, as its options and the settings say."""

from functools import partial
from typing import TYPE_CHECKING

import trio

from willowd.config.settings import Settings
from willowd.daemon.options import combined, giving_way, option_name, overridden
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.addresses import Network, Web
from willowd.net import tcp
from willowd.platform.interfaces import check_interface

if TYPE_CHECKING:
    from willowd.gateway.startup import Gateway

_HOW_TO_CHANGE_BOTH = (
    "To change both files, first run 'willowd config unset http', and set http again afterwards"
)


class Endpoints:
    """Owns the daemon's options, its transport and its gateway. Use it from one of trio's tasks at a time."""

    def __init__(self, device: LocalDevice, options: Network, *, has_gateway: bool) -> None:
        self._device = device
        self._has_gateway = has_gateway
        self.options = options
        self.transport = tcp.TcpTransport()
        self._in_use = Network()
        self._gateway: Gateway | None = None
        self._gateway_made = trio.Event()

    @property
    def discovers(self) -> bool:
        return self._in_use.discovery

    @property
    def interface(self) -> str | None:
        """Returns the only interface to use. Announcing where it does not listen would invite failures."""
        host = self.transport.address.host
        return self._in_use.interface or (None if host in ("0.0.0.0", "::") else host)

    async def apply(self, settings: Settings, key: str | None) -> list[str]:
        """Listens as the settings say and returns hints, or raises `UserError` and listens as before.

        `key` names a setting that overrides its option from now on.
        """
        options, before = giving_way(self.options, settings, key), self._in_use
        wanted = combined(options, settings)
        if wanted.interface is not None and wanted.interface != before.interface:
            check_interface(wanted.interface)
        moves = (wanted.listen or wanted.interface) != (before.listen or before.interface)
        try:
            if wanted.web != before.web:
                await self._configure_gateway(wanted.web)
        except UserError as error:
            if key in ("http_cert", "http_key"):
                raise UserError(f"{error}. {_HOW_TO_CHANGE_BOTH}") from None
            raise
        try:
            if moves or not self.transport.sockets.addresses:
                await self.transport.sockets.replace(partial(tcp.open_listeners, wanted))
        except UserError:
            if wanted.web != before.web:
                await self._configure_gateway(before.web)
            raise
        dropped = [option_name(name) for name in overridden(self.options) if name not in overridden(options)]
        self.options, self._in_use = options, wanted
        self._device.listening, self._device.overridden = self.transport.address, overridden(options)
        return [
            f"the running daemon no longer follows the {name} that it was started with" for name in dropped
        ]

    def check(self) -> None:
        """Raises `UserError` if an interface or a certificate that is in use could not be taken up again."""
        if self._in_use.interface is not None:
            check_interface(self._in_use.interface)
        if self._in_use.web.address is not None:
            from willowd.gateway.startup import tls_context

            tls_context(self._in_use.web)

    async def serve_gateway(self) -> None:
        """Serves links whenever the gateway is on. Runs until cancelled."""
        await self._gateway_made.wait()
        assert self._gateway is not None
        await self._gateway.run()

    def close(self) -> None:
        self._device.listening = self._device.gateway = None
        self._device.overridden = {}
        self.transport.close()
        if self._gateway:
            self._gateway.close()

    async def _configure_gateway(self, web: Web) -> None:
        if not self._has_gateway:
            return
        if self._gateway is None:
            from willowd.gateway.startup import Gateway  # The gateway is slow to import.

            self._gateway = Gateway(self._device)
            self._gateway_made.set()
        await self._gateway.configure(web)
