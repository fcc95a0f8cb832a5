"""What a daemon says and learns by mDNS on one link (RFC 6762 and 6763). There is no I/O here.

zeroconf encodes and decodes the packets. Its responder is not used, because it cannot tell links apart: it
gives every address on every link.
"""

import math
import random
import re
import secrets
import socket
from collections import Counter
from collections.abc import Callable, Sequence

import zeroconf
from msgspec import Struct

from willowd.formats.addresses import Address
from willowd.net.dialler import MAX_DISCOVERED
from willowd.platform.interfaces import Link

SERVICE = "_willowd._tcp.local."
GROUP = Address("224.0.0.251", 5353)

# Every record has this lifetime. Addresses do too, since a daemon takes a new name when they change.
LIFETIME_SECONDS = 75 * 60
# A search begins with this many announcements, 1 and 2 s apart (RFC 6762, 8.3).
ANNOUNCEMENTS = 3
# The pause between queries doubles up to this (RFC 6762, 5.2).
LONGEST_PAUSE = 60 * 60
# Nothing signals the end of a partition, and a device that has met nobody has no address to keep dialling.
# So in the first minutes of its search the pause grows no further than this.
EAGER_PAUSE = 8
EAGER_SECONDS = 10 * 60

# The records are multicast at most once in this time (RFC 6762, 6).
_SPACING_SECONDS = 1
# An answer waits for a time in this range, so that devices do not all answer at once (RFC 6762, 6).
_ANSWER_DELAY = (0.02, 0.12)
# A daemon is asked for again when this much of its records' lifetime has passed (RFC 6762, 5.2).
_REFRESH_AT = (0.8, 0.85, 0.9, 0.95)
# An answer to a plain DNS client has this lifetime, since it hears of no later change (RFC 6762, 6.7).
_PLAIN_LIFETIME_SECONDS = 10
# This many known answers fit in one packet with the query.
_MAX_KNOWN_ANSWERS = 32
# This many addresses of one announcement are dialled.
_MAX_ADDRESSES = 8

_NAME = re.compile(rf"[0-9a-f]{{16}}\.{re.escape(SERVICE)}")
_ALL_SERVICES = "_services._dns-sd._udp.local."
_QUERY, _RESPONSE = 0, 0x8400
_A, _PTR, _TXT, _SRV, _NSEC, _ANY = 1, 12, 16, 33, 47, 255
_SHARED, _UNIQUE = 1, 0x8001

Found = Callable[[str, Sequence[Address]], None]
"""This callback takes an announced name and its addresses. No addresses mean that the name has gone."""


class Packet(Struct, frozen=True):
    """A datagram to send, and its destination."""

    data: bytes
    to: Address = GROUP


class _Neighbour(Struct):
    """Another daemon on the link. It was last heard from `host` at the time `heard`."""

    host: str
    heard: float
    lifetime: float


class Participant:
    """Owns this daemon's random name on one link, its timers, and the daemons that it has heard there.

    Use it from one task. Call `packets_due` after each other call, and again at `next_time`.
    """

    def __init__(self, link: Link, port: int, found: Found, now: float) -> None:
        label = secrets.token_hex(8)  # A random name needs no probing for clashes.
        self._name, self._host = f"{label}.{SERVICE}", f"{label}.local."
        self._link = link
        self._port = port
        self._found = found
        self._neighbours: dict[str, _Neighbour] = {}
        # These are the times at which the last query and the last records went out.
        self._asked = self._multicast = -math.inf
        self._answer_at = math.inf
        self._is_asked_for_types = False
        self.is_eager = False  # This is True while the device waits to meet its first peer.
        self.search(now)

    def search(self, now: float) -> None:
        """Announces this daemon again, and starts the queries over."""
        self._began = now
        self._announced = 0
        self._announce_at = now
        self._pause = 0.0

    @property
    def next_time(self) -> float:
        """Returns the time at which `packets_due` must next be called."""
        expiry = min((n.heard + n.lifetime for n in self._neighbours.values()), default=math.inf)
        return min(self._next_query, self._next_records, expiry)

    def packets_due(self, now: float) -> list[Packet]:
        """Forgets expired neighbours, and returns the announcements, answers and queries to send now."""
        for name in [name for name, n in self._neighbours.items() if now >= n.heard + n.lifetime]:
            self._forget(name)
        packets = []
        if now >= self._next_records:
            records = self._records(LIFETIME_SECONDS)
            if self._is_asked_for_types:
                records.append(zeroconf.DNSPointer(_ALL_SERVICES, _PTR, _SHARED, LIFETIME_SECONDS, SERVICE))
            packets += _packets(zeroconf.DNSOutgoing(_RESPONSE), records)
            self._multicast = now
            self._answer_at = math.inf
            self._is_asked_for_types = False
            if now >= self._announce_at:
                self._announced += 1
                is_last = self._announced == ANNOUNCEMENTS
                self._announce_at = math.inf if is_last else now + 2 ** (self._announced - 1)
        if now >= self._next_query:
            packets += self._query(now)
            self._asked = now
            self._pause = min(max(1, 2 * self._pause), LONGEST_PAUSE)
            if self.is_eager and now < self._began + EAGER_SECONDS:
                self._pause = min(self._pause, EAGER_PAUSE)
        return packets

    def receive(self, data: bytes, source: Address, now: float) -> list[Packet]:
        """Handles any datagram, and returns the packets that go back to its sender alone."""
        message = zeroconf.DNSIncoming(data)
        if not message.valid:
            return []
        if message.is_query():
            return self._answer(message, source, now)
        # A packet from elsewhere must not be able to aim this device at any host.
        if source.port == GROUP.port and self._link.reaches(source.host):
            self._learn(message.answers(), source.host, now)
        return []

    def leave(self) -> list[Packet]:
        """Forgets all that was heard, and returns the packets that withdraw this daemon's name."""
        for name in list(self._neighbours):
            self._forget(name)
        return _packets(zeroconf.DNSOutgoing(_RESPONSE), self._records(0))

    @property
    def _next_records(self) -> float:
        return max(min(self._announce_at, self._answer_at), self._multicast + _SPACING_SECONDS)

    @property
    def _next_query(self) -> float:
        refreshes = (n.heard + n.lifetime * part for n in self._neighbours.values() for part in _REFRESH_AT)
        refresh = min((time for time in refreshes if time > self._asked), default=math.inf)
        return max(min(self._asked + self._pause, refresh), self._asked + _SPACING_SECONDS)

    def _records(self, lifetime: int) -> list[zeroconf.DNSRecord]:
        return [
            zeroconf.DNSPointer(SERVICE, _PTR, _SHARED, lifetime, self._name),
            zeroconf.DNSService(self._name, _SRV, _UNIQUE, lifetime, 0, 0, self._port, self._host),
            # A TXT record with nothing to say holds one empty string (RFC 6763, 6.1).
            zeroconf.DNSText(self._name, _TXT, _UNIQUE, lifetime, b"\0"),
            *(
                zeroconf.DNSAddress(self._host, _A, _UNIQUE, lifetime, own.ip.packed)
                for own in self._link.addresses
            ),
            # This says that the host has no IPv6 address (RFC 6762, 6.2).
            zeroconf.DNSNsec(self._host, _NSEC, _UNIQUE, lifetime, self._host, [_A]),
        ]

    def _query(self, now: float) -> list[Packet]:
        """Returns a query that lists the daemons that need not answer (RFC 6762, 7.1).

        The list includes this daemon, which hears its own query too.
        """
        left = {self._name: LIFETIME_SECONDS} | {
            name: int(n.heard + n.lifetime - now)
            for name, n in self._neighbours.items()
            if now < n.heard + n.lifetime / 2
        }
        known = [zeroconf.DNSPointer(SERVICE, _PTR, _SHARED, time, name) for name, time in left.items()]
        query = zeroconf.DNSOutgoing(_QUERY)
        query.add_question(zeroconf.DNSQuestion(SERVICE, _PTR, _SHARED))
        return _packets(query, known[:_MAX_KNOWN_ANSWERS])

    def _answer(self, query: zeroconf.DNSIncoming, source: Address, now: float) -> list[Packet]:
        """Schedules a multicast answer to an mDNS query, or returns a direct one for a plain DNS client."""
        pointer = zeroconf.DNSPointer(SERVICE, _PTR, _SHARED, LIFETIME_SECONDS, self._name)
        asked = {q.key for q in query.questions if q.key in (self._name, self._host)}
        asked |= {q.key for q in query.questions if q.type in (_PTR, _ANY)} & {SERVICE, _ALL_SERVICES}
        if SERVICE in asked and any(r == pointer and r.ttl >= pointer.ttl / 2 for r in query.answers()):
            asked.remove(SERVICE)
        if asked and source.port == GROUP.port:
            self._answer_at = min(self._answer_at, now + random.uniform(*_ANSWER_DELAY))
            self._is_asked_for_types |= _ALL_SERVICES in asked
        elif asked - {_ALL_SERVICES} and self._link.reaches(source.host):
            reply = zeroconf.DNSOutgoing(_RESPONSE, multicast=False, id_=query.id)
            for question in query.questions:
                if question.key in asked:
                    reply.add_question(question)
            return _packets(reply, self._records(_PLAIN_LIFETIME_SECONDS), source)
        return []

    def _learn(self, records: Sequence[zeroconf.DNSRecord], sender: str, now: float) -> None:
        for service in records:
            name = service.key
            if not isinstance(service, zeroconf.DNSService) or not _NAME.fullmatch(name):
                continue
            if service.ttl == 0:
                if name in self._neighbours and self._neighbours[name].host == sender:
                    self._forget(name)
            elif service.port and name != self._name:
                self._neighbours.pop(name, None)
                self._neighbours[name] = _Neighbour(sender, now, min(service.ttl, LIFETIME_SECONDS))
                hosts = self._hosts(records, service.server_key, sender)
                self._found(name, [Address(host, service.port) for host in hosts])
                self._make_room()

    def _hosts(self, records: Sequence[zeroconf.DNSRecord], server: str, sender: str) -> list[str]:
        """Returns the server's addresses on this link.

        Older versions list the addresses of all their links, and the one for this link may be in another
        packet. The sender's own address then stands in for it.
        """
        listed = {
            socket.inet_ntoa(record.address)
            for record in records
            if isinstance(record, zeroconf.DNSAddress) and record.key == server and len(record.address) == 4
        }
        near = sorted(filter(self._link.reaches, listed), key=lambda host: (host != sender, host))
        return near[:_MAX_ADDRESSES] or [sender]

    def _make_room(self) -> None:
        """Forgets the oldest name of the host that has the most, if there are too many neighbours."""
        if len(self._neighbours) > MAX_DISCOVERED:
            [(busiest, _)] = Counter(n.host for n in self._neighbours.values()).most_common(1)
            self._forget(next(name for name, n in self._neighbours.items() if n.host == busiest))

    def _forget(self, name: str) -> None:
        del self._neighbours[name]
        self._found(name, ())


def _packets(
    message: zeroconf.DNSOutgoing, answers: Sequence[zeroconf.DNSRecord], to: Address = GROUP
) -> list[Packet]:
    for record in answers:
        message.add_answer_at_time(record, 0)
    return [Packet(data, to) for data in message.packets()]
