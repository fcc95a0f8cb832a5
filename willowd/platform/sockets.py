"""The socket options that differ between operating systems."""

import socket
import struct
import sys

# Unless this option is turned off, Linux gives a socket the packets of links that only others have joined.
_IP_MULTICAST_ALL = 49


def reuse_address(opened: socket.socket) -> None:
    """Lets a TCP socket bind a port that was in use a moment ago. Windows would let it take a live one."""
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, sys.platform != "win32")


def multicast_bind_host(group: str) -> str:
    """Returns the host to bind in order to receive a group's packets. Windows cannot bind the group."""
    return "" if sys.platform == "win32" else group


def join_on_one_link(opened: socket.socket, group: str, port: int, own_address: str, link_index: int) -> None:
    """Binds a UDP socket beside others on that port, and has it use a multicast group on one link only."""
    outgoing = socket.inet_aton(own_address)
    membership = socket.inet_aton(group) + outgoing
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if sys.platform == "linux":
        # With SO_REUSEPORT, Linux may hand a link's packets to the socket of another link.
        opened.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        # The index tells apart two links that have the same address.
        membership += struct.pack("i", link_index)
        outgoing = membership
    elif sys.platform != "win32":
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    opened.bind(("", port))
    opened.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    opened.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, outgoing)
