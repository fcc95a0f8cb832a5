from willowd.net.addresses import Address
from willowd.net.dialler import Dialler
from willowd.net.peers import Peers


async def test_forged_announcements_are_capped_and_push_out_only_their_own_host(world, nursery):
    dialler, honest = Dialler(Peers(world.owner().device, 0), nursery), Address("127.0.0.1", 1)
    dialler.discover("honest", [honest])
    for number in range(1000):
        dialler.discover(str(number), [Address("127.0.0.2", 1024 + number)])
    nursery.cancel_scope.cancel()
    assert (len(dialler.addresses()), honest in dialler.addresses()) == (256, True)
