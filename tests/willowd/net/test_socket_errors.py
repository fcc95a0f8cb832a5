"""What the user is told when a socket fails, on each system."""

import errno
import socket
from ipaddress import IPv4Interface
from unittest import mock

import pytest
import trio

from tests.support.people import free_address
from willowd.commands import sharing
from willowd.daemon import code_client
from willowd.errors import UserError
from willowd.formats.addresses import Address, parse_address
from willowd.formats.codes import parse_code
from willowd.net import discovery, tcp
from willowd.net.dialler import Dialler
from willowd.net.peers import Peers
from willowd.platform import advice, sockets
from willowd.platform.interfaces import Kind, Link

NO_ROUTE = OSError(errno.EHOSTUNREACH, "No route to host")


class Denied:
    """A transport that reaches nothing."""

    async def dial(self, address):
        raise NO_ROUTE


async def trouble_with(world, transport, address):
    peers = Peers(world.owner().device, 0)
    async with trio.open_nursery() as nursery:
        Dialler(peers, transport, nursery).add([address])
        while not peers.troubles():  # noqa: ASYNC110 - Nothing signals a trouble.
            await trio.sleep(0.01)
        nursery.cancel_scope.cancel()
    return peers.troubles()[str(address)]


async def test_a_closed_port_and_a_taken_one_are_named_in_words(world):
    assert "(Connection refused)" in await trouble_with(
        world, tcp.TcpTransport(), parse_address(free_address())
    )
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(UserError, match="already in use;"):
        await tcp.listen(Address(*taken.getsockname()))


async def test_one_address_is_not_taken_from_a_program_that_has_them_all():
    with socket.socket() as other:
        other.bind(("0.0.0.0", 0))  # It does not listen, so nothing can reach it.
        with pytest.raises(UserError, match="already in use;"):
            await tcp.listen(Address("127.0.0.1", other.getsockname()[1]))


def test_every_cause_has_words_of_its_own():
    assert sockets.cause_of(socket.gaierror(8, "nodename not known")) == "nodename not known"
    assert sockets.cause_of(OSError(errno.ETIMEDOUT, "Unknown error")).endswith(" timed out")


@pytest.mark.parametrize("number", [errno.ECONNRESET, errno.ENETRESET, errno.EMSGSIZE, errno.EWOULDBLOCK])
def test_an_error_about_one_packet_does_not_end_discovery(number):
    opened = mock.Mock(**{"recvfrom.side_effect": [OSError(number, ""), OSError(errno.ENETDOWN, "down")]})
    assert sockets.receive_datagram(opened, 9000) is None
    with pytest.raises(OSError, match="down"):
        sockets.receive_datagram(opened, 9000)


@pytest.mark.parametrize(
    ("system", "host", "is_named"),
    [("darwin", "192.168.1.7", True), ("darwin", "127.0.0.1", False), ("linux", "192.168.1.7", False)],
)
async def test_on_macos_no_route_to_a_local_host_names_the_permission(
    world, monkeypatch, system, host, is_named
):
    monkeypatch.setattr(advice, "SYSTEM", system)
    monkeypatch.setattr(code_client, "SEARCH_SECONDS", 0.1)
    address, me = Address(host, 7733), sharing.introduction(world.node("bob").device)
    assert ("> Local Network" in await trouble_with(world, Denied(), address)) == is_named
    with pytest.raises(UserError, match="> Local Network" if is_named else "firewalls"):
        await code_client.CodeClient(
            me, parse_code("7-maple-otter-cloud"), lambda: [address], Denied(), None
        ).run()


@pytest.mark.parametrize("kind", [Kind.CARD, Kind.OTHER])
async def test_on_macos_a_denied_multicast_is_reported_until_it_is_allowed(
    kind, monkeypatch, nursery, autojump_clock
):
    opened, troubles = mock.MagicMock(), [None]
    opened.__enter__.return_value = opened
    opened.recvfrom.side_effect, opened.sendto.side_effect = BlockingIOError, NO_ROUTE
    monkeypatch.setattr(advice, "SYSTEM", "darwin")
    monkeypatch.setattr(discovery, "_open_socket", lambda link: opened)
    monkeypatch.setattr(trio.lowlevel, "wait_readable", lambda _: trio.Event().wait())
    link = Link("en0", 1, (IPv4Interface("192.168.1.7/24"),), kind=kind)
    discovery.Discovery(7733, lambda *_: None, troubles.append, nursery).follow([link])
    await trio.sleep(60)
    # A tunnel refuses multicast whatever the user has allowed.
    assert {"> Local Network" in str(trouble) for trouble in troubles[1:]} == (
        {True} if kind is Kind.CARD else set()
    )
    opened.sendto.side_effect = None
    await trio.sleep(60)
    assert troubles[-1] is None
