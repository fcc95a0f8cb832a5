"""Starting the gateway."""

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
from willowd.platform.interfaces import reachable_at
from willowd.reports.status import GatewayReport
from willowd.tokens.base import did_of

log = logging.getLogger("willowd")

PLAIN_WARNING = (
    "the gateway serves plain HTTP beyond this machine, so anyone on the way can read links and files; "
    "give it --http-cert and --http-key"
)


async def serve(device: LocalDevice, web: Web, task_status: trio.TaskStatus[GatewayReport]) -> None:
    """Runs the gateway until it is cancelled, and reports its URL through `task_status` once it listens."""
    assert web.address is not None
    tls = _tls(web)
    listeners = await tcp.listen(web.address, "--http")
    address = tcp.address_of(listeners[0])
    named = [Address(web.address.host, address.port)] if web.address.host != address.host else []
    scheme = "https" if tls else "http"
    urls = [web.url] if web.url else [f"{scheme}://{each}" for each in (*named, *reachable_at(address))]
    is_exposed = tls is None and not ipaddress.ip_address(address.host).is_loopback
    report = GatewayReport(urls[0], did_of(device.key.public), PLAIN_WARNING if is_exposed else None)
    with suppress(*FAILURES):  # A failing disk is reported by other code that needs it.
        device.store.links.note_gateway(report.url)
    log.info("the gateway is at %s", report.url)
    if report.warning:
        log.warning("%s", report.warning)
    site = Site(Admission(device, {urlsplit(url).netloc.lower() for url in urls}), report.did)
    task_status.started(report)
    await trio.serve_listeners(Server(site, tls).serve, listeners)


def _tls(web: Web) -> ssl.SSLContext | None:
    """Returns the TLS context, or None for plain HTTP. Raises `UserError` for a bad certificate or key."""
    if web.certificate is None:
        if web.key is not None:
            raise UserError("the gateway has a key and no certificate; give --http-cert as well")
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
