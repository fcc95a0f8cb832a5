"""This machine's addresses."""

import errno
import ipaddress
import socket
from ipaddress import IPv4Interface
from typing import Any

import ifaddr

from willowd.errors import UserError
from willowd.net.addresses import Address

_MAX_OWN = 8


def interfaces(only: str | None) -> list[IPv4Interface]:
    """With no choice made, every IPv4 interface; loopback only if there is no other."""
    present = [
        IPv4Interface((ip.ip, ip.network_prefix))
        for adapter in ifaddr.get_adapters()
        for ip in adapter.ips
        if isinstance(ip.ip, str)
    ]
    if only is not None:
        return [interface for interface in present if str(interface.ip) == only]
    return [interface for interface in present if not interface.is_loopback] or present


def check_interface(address: str) -> None:
    if not interfaces(address):
        known = ", ".join(str(interface.ip) for interface in interfaces(None))
        raise UserError(
            f"no interface has the IPv4 address {address}, so discovery cannot use it; "
            f"give --interface one that does ({known}), or --no-discovery"
        )


def reachable_at(listening: Address) -> list[Address]:
    if listening.host not in ("0.0.0.0", "::"):
        return [listening]
    return [Address(str(interface.ip), listening.port) for interface in interfaces(None)][:_MAX_OWN]


def may_dial(address: Address, only: str | None) -> bool:
    """For an address that the user did not give. With an interface chosen, nothing beyond its link."""
    try:
        host = ipaddress.ip_address(address.host)
    except ValueError:
        return False
    return only is None or any(host in interface.network for interface in interfaces(only))


def has_lost_its_address(family: int, local: tuple[Any, ...]) -> bool:
    """TCP does not notice that by itself."""
    try:
        with socket.socket(family) as probe:
            probe.bind((local[0], 0, *local[2:]))
    except OSError as error:
        return error.errno == errno.EADDRNOTAVAIL
    return False
