"""What a code's user learns before the code is used up, and what its maker is told afterwards."""

from functools import partial

import pytest
import trio

from tests.support.world import meet
from willowd.commands import revoking, sharing, spaces
from willowd.commands.destination import Destination
from willowd.commands.relocating import relocate
from willowd.daemon.code_client import CodeClient
from willowd.daemon.code_server import MAX_TRIES, CodeServer
from willowd.errors import NeedsConsent, UserError
from willowd.formats.addresses import Address
from willowd.net.pairing import PairingChannel
from willowd.net.tcp import TcpTransport


@pytest.fixture
async def host(world, nursery):
    """Alice, who answers codes on loopback."""
    alice = world.owner({"todo.txt": "alice's"})
    alice.codes = CodeServer(alice.device)

    async def answer(stream):
        await stream.receive_some(1)
        await alice.codes.answer(stream)

    [listener] = await nursery.start(partial(trio.serve_tcp, answer, 0, host="127.0.0.1"))
    alice.address = Address(*listener.socket.getsockname())
    return alice


async def redeem(node, host, offer, directory=None, **options):
    destination = Destination(
        node.device, str(directory or node.folder), "", options.pop("name", None), **options
    )
    destination.check()
    me = sharing.introduction(node.device)
    return (await CodeClient(me, offer.code, lambda: [host.address], TcpTransport(), destination).run())[0]


async def test_a_two_way_code_says_so_before_any_file_or_grant_is_given(world, host):
    bob, offer = world.node("bob"), await host.codes.offer("notes", True, None)
    bob.write("todo.txt", "bob's")
    for _ in range(MAX_TRIES):
        with pytest.raises(NeedsConsent, match="is two-way"):
            await redeem(bob, host, offer)
    assert offer.is_open and len(host.grants()) == 1 and not bob.store.spaces.all()
    assert (await redeem(bob, host, offer, two_way_ok=True)).sends_files
    assert (await offer.wait()).sends_files


async def test_a_one_way_code_says_so_and_making_it_two_way_asks_again(world, host):
    bob, offer = world.node("bob"), await host.codes.offer("notes", False, None)
    bob.write("mine.txt", "mine")
    with pytest.raises(NeedsConsent, match="is one-way"):
        await redeem(bob, host, offer)
    assert not (await redeem(bob, host, offer, two_way_ok=True)).sends_files
    with pytest.raises(NeedsConsent, match="makes notes two-way"):
        await redeem(bob, host, await host.codes.offer("notes", True, None))


async def test_only_a_first_share_explains_passing_on(world, host):
    said = []
    for name in ("bob", "carol"):
        node, offer = world.node(name), await host.codes.offer("notes", False, None)
        await redeem(node, host, offer)
        said.append("\n".join((await offer.wait()).hints))
    assert "can pass the folder on" in said[0] and "willowd recovery" in said[0]
    assert "pass the folder on" not in said[1]


async def test_a_directory_or_name_that_cannot_be_used_leaves_the_code_open(world, host):
    bob, other = world.node("bob"), world.owner(name="other")
    spaces.create(bob.device, "mine", str(bob.folder))
    (world.root / "file").touch()
    offer = await host.codes.offer("notes", False, None)
    for directory, name, cause in [
        (world.root / "file/below", None, "cannot use"),
        (world.root / "new" / ("n" * 300), None, "cannot use"),
        (bob.home / "below", None, "own data directory"),
        (bob.folder, None, "is the folder of mine"),
        (bob.folder / "below", None, "a part of mine"),
        (other.folder, None, "synced already"),
        (world.root / "new", "mine", "another space is called"),
    ]:
        with pytest.raises(UserError, match=cause):
            await redeem(bob, host, offer, directory, name=name)
    assert offer.is_open and len(host.grants()) == 1 and not (world.root / "new").exists()


async def test_the_sharer_is_not_told_of_success_if_the_join_fails_after_all(world, host):
    bob, offer = world.node("bob"), await host.codes.offer("notes", False, None)

    class Vanishing(Destination):
        def accept(self, gift):
            bob.folder.touch()
            return super().accept(gift)

    destination = Vanishing(bob.device, str(bob.folder), "", None)
    client = CodeClient(
        sharing.introduction(bob.device), offer.code, lambda: [host.address], TcpTransport(), destination
    )
    with pytest.raises(UserError, match="go on with: willowd join willowd1"):
        await client.run()
    with pytest.raises(UserError, match="could not finish joining"):
        await offer.wait()


async def test_a_host_that_promised_one_way_cannot_then_draw_files_out(world, host, monkeypatch):
    bob, offer = world.node("bob"), await host.codes.offer("notes", True, None)
    bob.write("private.txt", "private")
    propose = PairingChannel.propose
    monkeypatch.setattr(
        PairingChannel, "propose", lambda line, t: propose(line, type(t)(t.host, t.namespace, ()))
    )
    with pytest.raises(UserError, match="then sent a two-way one"):
        await redeem(bob, host, offer, two_way_ok=True)
    assert not bob.store.spaces.all()


async def test_unshare_ends_a_code_that_is_still_waiting(world, host):
    bob, offer = world.node("bob"), await host.codes.offer("notes", False, None)
    revoking.unshare(host.device, "notes")
    with pytest.raises(UserError, match="could not make the grant"):
        await redeem(bob, host, offer)
    assert len(host.grants()) == 1
    await redeem(bob, host, await host.codes.offer("notes", False, None))


async def test_a_code_for_the_outer_folder_gives_the_inner_one_too(world, host):
    bob = world.node("bob")
    (photos := world.root / "photos").mkdir()
    host.folder.rename(photos / "trip")
    relocate(host.device, str(photos / "trip"))
    offer = await host.codes.offer(sharing.target_for(host.device, str(photos)).result, False, None)
    assert (await redeem(bob, host, offer)).inner == ["notes"]
    meet(host, bob)
    assert bob.files() == {"trip/todo.txt": "alice's"}
    bob.write("trip/private.txt", "private")
    again = await host.codes.offer("photos", True, None)
    bob.join(host.grant("photos/other", bob, write=True))
    with pytest.raises(NeedsConsent, match="makes notes two-way"):
        await redeem(bob, host, again)
