"""Finding peers by mDNS. An announcement has a random name, and says nothing but address and port."""

import ipaddress
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from ipaddress import IPv4Interface

import trio
import zeroconf

from willowd.net.addresses import Address
from willowd.net.interfaces import interfaces

SERVICE = "_willowd._tcp.local."

_INTERFACE_POLL_SECONDS = 5
_LOOKUP_MS = 2000
_MAX_ADDRESSES = 8

Found = Callable[[str, Sequence[Address]], None]


async def discover(only: str | None, port: int, found: Found, trouble: Callable[[str | None], None]) -> None:
    """Runs until cancelled. When the network changes it starts afresh, under a new name."""
    token = trio.lowlevel.current_trio_token()
    names: set[str] = set()

    def report(name: str, addresses: Sequence[Address]) -> None:
        if running is not None:
            (names.add if addresses else names.discard)(name)
            found(name, addresses)

    def report_from_thread(name: str, addresses: Sequence[Address]) -> None:
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(report, name, addresses)

    while True:
        chosen, running = interfaces(only), None
        try:
            if chosen:
                running = await trio.to_thread.run_sync(_Responder, chosen, report_from_thread)
                await trio.to_thread.run_sync(running.start, port)
                trouble(None)
            while interfaces(only) == chosen:  # noqa: ASYNC110 - no portable event tells of this
                await trio.sleep(_INTERFACE_POLL_SECONDS)
        except (OSError, zeroconf.Error) as error:
            trouble(f"mDNS does not work ({error}); give peers' addresses with --peer")
            await trio.sleep(_INTERFACE_POLL_SECONDS)
        finally:
            stopping, running = running, None
            if stopping is not None:
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(stopping.close)
        while names:
            found(names.pop(), ())


class _Responder:
    """zeroconf runs threads of its own, and every call into it blocks."""

    def __init__(self, chosen: list[IPv4Interface], found: Found) -> None:
        self._interfaces = chosen
        self._found = found
        self._label = secrets.token_hex(8)
        self._name = f"{self._label}.{SERVICE}"
        self._zeroconf = zeroconf.Zeroconf(interfaces=[str(interface.ip) for interface in chosen])
        self._browser: zeroconf.ServiceBrowser | None = None

    def start(self, port: int) -> None:
        # Multicast answers, because a unicast one reaches only one of the programs that share port 5353.
        self._browser = zeroconf.ServiceBrowser(
            self._zeroconf, SERVICE, handlers=[self._on_change], question_type=zeroconf.DNSQuestionType.QM
        )
        addresses = [interface.ip.packed for interface in self._interfaces]
        info = zeroconf.ServiceInfo(
            SERVICE, self._name, port, addresses=addresses, server=f"{self._label}.local."
        )
        # A random name needs no probing for clashes, which would take over a second.
        self._zeroconf.register_service(info, cooperating_responders=True)

    def close(self) -> None:
        if self._browser is not None:
            self._browser.cancel()
        self._zeroconf.close()

    def _on_change(self, name: str, state_change: zeroconf.ServiceStateChange, **_: object) -> None:
        if name == self._name:
            return
        info = None
        if state_change is not zeroconf.ServiceStateChange.Removed:
            with suppress(zeroconf.Error):
                info = self._zeroconf.get_service_info(SERVICE, name, _LOOKUP_MS, zeroconf.DNSQuestionType.QM)
        hosts = info.parsed_addresses(zeroconf.IPVersion.V4Only) if info else []
        # An announcement must not be able to aim this device at hosts beyond its own links.
        near = sorted(host for host in hosts if self._is_near(host))[:_MAX_ADDRESSES]
        self._found(name, [Address(host, info.port) for host in near] if info and info.port else [])

    def _is_near(self, host: str) -> bool:
        return any(ipaddress.ip_address(host) in interface.network for interface in self._interfaces)
