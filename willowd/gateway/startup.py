"""Starting, moving and stopping the gateway."""

import ipaddress
import logging
import ssl
from contextlib import suppress
from urllib.parse import urlsplit

import trio

from willowd.device import LocalDevice
from willowd.errors import FAILURES, UserError
from willowd.formats.addresses import Address, Web
from willowd.gateway.admission import Admission
from willowd.gateway.server import Server
from willowd.gateway.site import Site
from willowd.net import tcp
from willowd.net.listening import ListeningSockets
from willowd.platform.interfaces import reachable_at
from willowd.reports.status import GatewayReport
from willowd.tokens.base import did_of

log = logging.getLogger("willowd")

PLAIN_WARNING = (
    "the gateway serves plain HTTP beyond this machine, so anyone on the way can read links and files; "
    "give it a certificate with --http-cert and --http-key, or the settings http_cert and http_key"
)


class Gateway:
    """Owns the gateway's sockets and connections, and sets `device.gateway`. Use it on trio's thread."""

    def __init__(self, device: LocalDevice) -> None:
        self._device = device
        self._sockets = ListeningSockets()
        self._server: Server | None = None
        self._connections: set[trio.CancelScope] = set()

    async def run(self) -> None:
        """Serves whatever `configure` has last set up, until it is cancelled."""
        await self._sockets.serve(self._serve)

    def close(self) -> None:
        self._sockets.close()

    async def configure(self, web: Web) -> None:
        """Serves as `web` says, and ends earlier connections. After a `UserError` all is as before."""
        if (wanted := web.address) is None:
            await self._sockets.replace(None)
            self._server = self._device.gateway = None
        else:
            tls = tls_context(web)
            await self._sockets.replace(lambda: tcp.listen(wanted, "--http"))
            self._start(wanted, web.url, tls)
        for connection in self._connections:
            connection.cancel()

    def _start(self, wanted: Address, url: str | None, tls: ssl.SSLContext | None) -> None:
        device, address = self._device, self._sockets.addresses[0]
        named = [Address(wanted.host, address.port)] if wanted.host != address.host else []
        scheme = "https" if tls else "http"
        urls = [url] if url else [f"{scheme}://{each}" for each in (*named, *reachable_at(address))]
        is_exposed = tls is None and not ipaddress.ip_address(address.host).is_loopback
        report = GatewayReport(urls[0], did_of(device.key.public), PLAIN_WARNING if is_exposed else None)
        with suppress(*FAILURES):  # A failing disk is reported by other code that needs it.
            device.store.links.note_gateway(report.url)
        log.info("the gateway is at %s", report.url)
        if report.warning:
            log.warning("%s", report.warning)
        site = Site(Admission(device, {urlsplit(each).netloc.lower() for each in urls}), report.did)
        self._server, device.gateway = Server(site, tls), report

    async def _serve(self, stream: trio.SocketStream) -> None:
        with trio.CancelScope() as scope:
            self._connections.add(scope)
            try:
                if self._server is not None:
                    await self._server.serve(stream)
            finally:
                self._connections.discard(scope)


def tls_context(web: Web) -> ssl.SSLContext | None:
    """Returns the TLS context, or None for plain HTTP. Raises `UserError` for a bad certificate or key."""
    if web.certificate is None:
        if web.key is not None:
            raise UserError(
                "the gateway has a key and no certificate; give --http-cert, or set http_cert, as well"
            )
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(web.certificate, web.key, password="")
    except OSError as error:
        cause = (
            "they are not a certificate and its key" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise UserError(
            f"the gateway cannot use {web.certificate} and {web.key or 'the key in it'}: {cause}; "
            "give two PEM files with no password"
        ) from None
    return context
