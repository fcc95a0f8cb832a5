"""Finding peers by mDNS. An announcement has a random name, and says nothing but address and port.

zeroconf's own browser is not used: it stops asking soon after its start, queues events without limit,
and fails on a name that is not UTF-8. Its cache is bounded, and is read instead.
"""

import ipaddress
import re
import secrets
from collections.abc import Callable, Sequence
from ipaddress import IPv4Interface

import trio
import zeroconf

from willowd.net.addresses import Address
from willowd.net.bell import Bell, from_any_thread
from willowd.net.interfaces import interfaces

SERVICE = "_willowd._tcp.local."
# So that devices find each other after a partition, a sleep or a lost packet.
ANNOUNCE_SECONDS = 6

_TICK_SECONDS = 1
_QUESTIONS = 3
_RETRY_SECONDS = 5
_MAX_ADDRESSES = 8
_NAME = re.compile(rf"[0-9a-f]{{16}}\.{re.escape(SERVICE)}")
_POINTER, _INTERNET = 12, 1

Found = Callable[[str, Sequence[Address]], None]


async def discover(only: str | None, port: int, found: Found, trouble: Callable[[str | None], None]) -> None:
    """Runs until cancelled. When the network changes it starts afresh, under a new name."""
    while True:
        try:
            if chosen := interfaces(only):
                await _take_part(chosen, lambda: interfaces(only), port, found, trouble)
            else:
                await trio.sleep(_TICK_SECONDS)
        except (OSError, zeroconf.Error) as error:
            trouble(f"mDNS does not work ({error}); give peers' addresses with --peer")
            await trio.sleep(_RETRY_SECONDS)


async def _take_part(
    chosen: list[IPv4Interface],
    present: Callable[[], list[IPv4Interface]],
    port: int,
    found: Found,
    trouble: Callable[[str | None], None],
) -> None:
    bell, known = Bell(), dict[str, list[Address]]()
    responder = await trio.to_thread.run_sync(_Responder, chosen, port, from_any_thread(bell.ring))
    try:
        await trio.to_thread.run_sync(responder.start)
        trouble(None)
        announced, questions = trio.current_time(), 0
        while present() == chosen:
            ring, began = bell.next_ring, trio.current_time()
            if questions < _QUESTIONS and began >= announced + questions * _TICK_SECONDS:
                responder.ask()
                questions += 1
            elif began >= announced + ANNOUNCE_SECONDS:
                responder.announce()
                announced = began
            heard = await trio.to_thread.run_sync(responder.heard)
            for name in (*(known.keys() - heard.keys()), *heard):
                if known.get(name) != heard.get(name):
                    found(name, heard.get(name, ()))
            known = heard
            await trio.sleep(4 * (trio.current_time() - began))  # a flood gets a fifth of the time
            with trio.move_on_after(_TICK_SECONDS if questions < _QUESTIONS else 2 * _TICK_SECONDS):
                await ring.wait()
    finally:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(responder.close)
        for name in known:
            found(name, ())


class _Responder(zeroconf.RecordUpdateListener):
    """zeroconf runs a thread of its own. Starting and closing it block."""

    def __init__(self, chosen: list[IPv4Interface], port: int, on_news: Callable[[], None]) -> None:
        label, addresses = secrets.token_hex(8), [interface.ip.packed for interface in chosen]
        self._interfaces = chosen
        self._on_news = on_news
        self._own = zeroconf.ServiceInfo(
            SERVICE, f"{label}.{SERVICE}", port, addresses=addresses, server=f"{label}.local."
        )
        self._zeroconf = zeroconf.Zeroconf(interfaces=[str(interface.ip) for interface in chosen])

    def start(self) -> None:
        self._zeroconf.add_listener(self, None)
        # A random name needs no probing for clashes, which would take over a second.
        self._zeroconf.register_service(self._own, cooperating_responders=True)

    def close(self) -> None:
        self._zeroconf.close()

    def ask(self) -> None:
        """For multicast answers: a unicast one reaches only one of the programs that share port 5353."""
        query = zeroconf.DNSOutgoing(0)
        query.add_question(zeroconf.DNSQuestion(SERVICE, _POINTER, _INTERNET))
        self._zeroconf.send(query)

    def announce(self) -> None:
        self._zeroconf.send(self._zeroconf.generate_service_broadcast(self._own, None))

    def heard(self) -> dict[str, list[Address]]:
        pointers = self._zeroconf.cache.get_all_by_details(SERVICE, _POINTER, _INTERNET)
        names = {pointer.alias for pointer in pointers if isinstance(pointer, zeroconf.DNSPointer)}
        return {
            n: found for n in names - {self._own.name} if _NAME.fullmatch(n) and (found := self._addresses(n))
        }

    def async_update_records(
        self, zc: zeroconf.Zeroconf, now: float, records: list[zeroconf.RecordUpdate]
    ) -> None:
        pass

    def async_update_records_complete(self) -> None:
        self._on_news()

    def _addresses(self, name: str) -> list[Address]:
        info = zeroconf.ServiceInfo(SERVICE, name)
        info.load_from_cache(self._zeroconf)
        # An announcement must not be able to aim this device at hosts beyond its own links.
        near = sorted(filter(self._is_near, info.parsed_addresses(zeroconf.IPVersion.V4Only)))
        return [Address(host, info.port) for host in near[:_MAX_ADDRESSES]] if info.port else []

    def _is_near(self, host: str) -> bool:
        return any(ipaddress.ip_address(host) in interface.network for interface in self._interfaces)
