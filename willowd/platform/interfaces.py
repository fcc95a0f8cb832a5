"""This machine's links and addresses."""

import errno
import ipaddress
import socket
import struct
import sys
from enum import Enum, auto
from ipaddress import IPv4Interface
from typing import Any

from msgspec import Struct

from willowd.errors import UserError
from willowd.formats.addresses import Address

# A ticket has room for this many addresses.
_MAX_OWN = 8
# Interfaces with these prefixes lead only to this machine's own containers and virtual machines.
_INTERNAL = (
    *("docker", "br-", "virbr", "veth", "lxc", "lxd", "incus", "podman", "cni", "vbox", "vmnet"),
    *("bridge10", "vmenet", "vnic"),
    *("vEthernet (Default Switch", "vEthernet (WSL", "vEthernet (nat", "vEthernet (Docker"),
)
# So do the adapters that Windows describes with these prefixes, although some pass for hardware.
_INTERNAL_MODELS = ("VirtualBox Host-Only", "VMware Virtual Ethernet", "Microsoft Wi-Fi Direct Virtual")
# Wired and wireless network cards have these prefixes on Linux and macOS.
_CARDS = ("eth", "en", "wl")
# These are the interface flags IFF_UP and IFF_RUNNING, and the request SIOCGIFFLAGS that reads them.
_UP_AND_RUNNING = 0x1 | 0x40
_GET_FLAGS = 0x8913 if sys.platform == "linux" else 0xC0206911


class Kind(Enum):
    """What a link leads to."""

    CARD = auto()
    OTHER = auto()
    INTERNAL = auto()


class Link(Struct, frozen=True):
    """A network interface with its IPv4 addresses."""

    name: str
    index: int
    addresses: tuple[IPv4Interface, ...]
    is_running: bool = True
    kind: Kind = Kind.CARD

    @property
    def is_loopback(self) -> bool:
        return self.addresses[0].is_loopback

    def reaches(self, host: str) -> bool:
        """Returns True if the host lies in one of this link's subnets."""
        address = ipaddress.ip_address(host)
        return any(address in own.network for own in self.addresses)


def links(only: str | None) -> list[Link]:
    """Returns the links, beginning with those on which another machine is most likely to reach this one.

    With `only`, that is the link which has this address. Loopback counts only while no other link runs.
    """
    present = sorted(_all_links(only), key=_remoteness)
    if only is None and any(link.is_running and not link.is_loopback for link in present):
        return [link for link in present if not link.is_loopback]
    return present


def interfaces(only: str | None) -> list[IPv4Interface]:
    """Returns the addresses of `links`, in the same order."""
    return list(dict.fromkeys(address for link in links(only) for address in link.addresses))


def check_interface(address: str) -> None:
    """Raises `UserError` if no interface has this IPv4 address."""
    if not interfaces(address):
        known = ", ".join(str(interface.ip) for interface in interfaces(None))
        raise UserError(
            f"no interface has the IPv4 address {address}, so discovery cannot use it; "
            f"give --interface one that does ({known}), or --no-discovery"
        )


def reachable_at(listening: Address) -> list[Address]:
    """Returns the addresses at which others may reach a daemon that listens at this one."""
    if listening.host not in ("0.0.0.0", "::"):
        return [listening]
    return [Address(str(interface.ip), listening.port) for interface in interfaces(None)][:_MAX_OWN]


def own_addresses(listening: Address) -> set[Address]:
    """Returns the addresses at which a daemon that listens there would reach itself."""
    if listening.host != "0.0.0.0":
        return {listening}
    return {Address(str(own.ip), listening.port) for link in _all_links(None) for own in link.addresses}


def may_dial(address: Address, only: str | None) -> bool:
    """Returns True if an address that the user did not give may be dialled.

    It must be an IP address. If `only` chooses an interface, it must also lie on that interface's link.
    """
    try:
        ipaddress.ip_address(address.host)
    except ValueError:
        return False
    return only is None or any(link.reaches(address.host) for link in links(only))


def has_lost_its_address(family: int, local: tuple[Any, ...]) -> bool:
    """Returns True if a socket's local address is no longer this machine's, which TCP does not notice."""
    try:
        with socket.socket(family) as probe:
            probe.bind((local[0], 0, *local[2:]))
    except OSError as error:
        return error.errno == errno.EADDRNOTAVAIL
    return False


def _all_links(only: str | None) -> list[Link]:
    found: dict[tuple[str, int], list[IPv4Interface]] = {}
    models = {}
    import ifaddr  # Importing it runs another program, and most commands need no address.

    for adapter in ifaddr.get_adapters():
        for ip in adapter.ips:
            name = ip.nice_name.partition(":")[0]  # Linux lists an alias such as eth0:1 apart from its link.
            models[name] = adapter.nice_name
            if isinstance(ip.ip, str) and only in (None, ip.ip):
                address = IPv4Interface((ip.ip, ip.network_prefix))
                found.setdefault((name, adapter.index or 0), []).append(address)
    described = (_link(name, index, tuple(own), models[name]) for (name, index), own in found.items())
    return list(filter(None, described))


def _link(name: str, index: int, addresses: tuple[IPv4Interface, ...], model: str) -> Link | None:
    """Returns None for a disconnected adapter on Windows, whose addresses are listed but cannot be used."""
    if sys.platform == "win32":
        from willowd.platform import windows_adapters

        adapter = windows_adapters.find(index)
        if adapter is None or not adapter.is_connected:
            return None
        is_running, is_card = True, adapter.is_hardware
    else:
        is_running, is_card = _is_running(name), name.startswith(_CARDS)
    if name.startswith(_INTERNAL) or model.startswith(_INTERNAL_MODELS):
        return Link(name, index, addresses, is_running, Kind.INTERNAL)
    return Link(name, index, addresses, is_running, Kind.CARD if is_card else Kind.OTHER)


def _remoteness(link: Link) -> tuple[bool, ...]:
    """Returns a sort key that puts first the links on which other machines are most likely to be.

    A machine that has the first address of a subnet has usually made that subnet for its own guests.
    An address in 169.254.0.0/16 means that the link has found no network.
    """
    first = link.addresses[0]
    return (
        link.kind is Kind.INTERNAL,
        link.is_loopback,
        all(own.is_link_local for own in link.addresses),
        link.kind is not Kind.CARD,
        not link.is_running,
        int(first.ip) == int(first.network.network_address) + 1,
    )


def _is_running(name: str) -> bool:
    """Returns True if the interface is up and has a carrier, or if the system does not say."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            reply = fcntl.ioctl(probe, _GET_FLAGS, struct.pack("16s24x", name.encode()))
    except OSError:
        return True
    flags: int = struct.unpack_from("16xH", reply)[0]
    return flags & _UP_AND_RUNNING == _UP_AND_RUNNING
