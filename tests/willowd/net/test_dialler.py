import pytest
import trio

from willowd.daemon.daemon import open_daemon
from willowd.formats.addresses import Address, Network
from willowd.net.dialler import Dialler
from willowd.net.peers import Peers
from willowd.net.tcp import TcpTransport


async def test_forged_announcements_are_capped_and_push_out_only_their_own_host(world, nursery):
    dialler, honest = (
        Dialler(Peers(world.owner().device, 0), TcpTransport(), nursery),
        Address("127.0.0.1", 1),
    )
    dialler.discover("honest", [honest])
    for number in range(1000):
        dialler.discover(str(number), [Address("127.0.0.2", 1024 + number)])
    nursery.cancel_scope.cancel()
    assert (len(dialler.addresses()), honest in dialler.addresses()) == (256, True)


@pytest.mark.parametrize("first", ["itself", "a stranger"])
async def test_whoever_answers_at_one_announced_address_does_not_hide_the_next(world, first):
    (alice, bob), network = world.pair(), Network(Address("127.0.0.1", 0), discovery=False)
    async with (
        open_daemon(alice.device, network, watch=False) as wanted,
        open_daemon(bob.device, network, watch=False) as seeker,
        open_daemon(world.node("stranger").device, network, watch=False) as stranger,
    ):
        # A name stands for any address that leads back to this device without being one of its own.
        itself = Address("localhost", seeker.address.port)
        seeker.dialler.discover("name", [itself if first == "itself" else stranger.address, wanted.address])
        with trio.fail_after(60):  # This only keeps a failure from hanging.
            while alice.key.public not in seeker.peers.connected:
                await seeker.peers.changed.next_event.wait()


async def test_a_code_is_not_tried_at_the_devices_own_address(world):
    async with open_daemon(
        world.owner().device, Network(Address("127.0.0.1", 0), discovery=False), watch=False
    ) as daemon:
        daemon.dialler.discover("name", [daemon.address])
        assert daemon.dialler.addresses() == set()


def test_a_ticket_full_of_addresses_does_not_push_out_the_one_that_worked(world):
    address_book, granter = world.owner().store.address_book, bytes(32)
    listed = [f"10.1.{number}.1:7733" for number in range(8)]
    address_book.note(granter, ["10.7.0.1:7733"], world.now)
    address_book.note(granter, listed, None)
    assert address_book.addresses()[granter] == ["10.7.0.1:7733", *listed[:7]]
