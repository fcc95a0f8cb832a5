from functools import partial

import pytest
import trio
import trio.testing
from msgspec.structs import replace

from protocol.errors import ClosedByPeer, PeerError
from protocol.pairing import Pairing, WrongCode
from willowd.commands import contacts, sharing
from willowd.commands.destination import Destination
from willowd.daemon import code_client, code_server
from willowd.daemon.code_server import CodeServer
from willowd.errors import UserError
from willowd.formats import codes
from willowd.formats.addresses import Address
from willowd.formats.codes import Code, looks_like_code, parse_code
from willowd.net.pairing import PairingChannel
from willowd.net.tcp import TcpTransport
from willowd.net.throttle import Throttle


@pytest.mark.parametrize(
    "typed", ["7-maple-otter-cloud", " 7 Maple  OTTER\ncloud. ", '"07\u2013maple\u2013otter\u2013cloud"']
)
def test_a_code_is_read_as_people_type_it(typed):
    assert str(parse_code(typed)) == "7-maple-otter-cloud"


def test_a_slip_is_caught_before_it_costs_a_try():
    assert len(set(codes.WORDS)) == 256
    with pytest.raises(UserError, match="is it 'otter'"):
        parse_code("7-maple-oter-cloud")
    for short in ("7-maple-otter", "maple-otter-cloud"):
        assert codes.looks_like_code(short)
        with pytest.raises(UserError, match="three words"):
            parse_code(short)


def test_a_machine_in_the_middle_cannot_relay_a_pairing(world):
    random = world.node("a").random.randbytes
    host, guest = (
        Pairing("code", b"one channel", random, host=True),
        Pairing("code", b"another", random, host=False),
    )
    guest.finish(host.share)
    with pytest.raises(WrongCode):
        guest.confirm(host.finish(guest.share))
    with pytest.raises(PeerError):
        Pairing("code", b"", random, host=True).finish(b"A" + bytes(32))


def test_a_guest_with_the_code_cannot_give_another_devices_id(world):
    guest_node, other = world.node("guest"), world.node("other")
    host, guest = (Pairing("code", b"channel", other.random.randbytes, host=side) for side in (True, False))
    host.finish(guest.share), guest.finish(host.share)
    host.meet(introduction := guest.introduce(guest_node.key, "guest"))
    with pytest.raises(PeerError, match="not that device's"):
        host.meet(replace(introduction, device=other.key.public))


async def knock(server, node, code):
    near, far = trio.testing.memory_stream_pair()

    async def answer():
        await far.receive_some(1)
        async with far:
            await server.answer(far)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(answer)
        try:
            async with near:
                return await PairingChannel(near, sharing.introduction(node.device), host=False).ask(
                    code, lambda: True
                )
        except (WrongCode, ClosedByPeer) as refusal:
            return refusal


def wrong(code):
    return Code(code.number, (*code.words, "apple"))


async def test_a_code_works_once_and_each_side_keeps_the_other(world):
    alice, bob, carol = world.owner({"a": "text"}), world.node("bob"), world.node("carol")
    bob.set('name = "<b>Bob\\u001b[31m</b>"')
    server = CodeServer(alice.device)
    offer = await server.offer("notes", False, None)
    assert isinstance(await knock(server, bob, wrong(offer.code)), WrongCode)
    gift = await knock(server, bob, offer.code)
    Destination(bob.device, None, str(world.root), None).accept(gift)
    assert "has been used" in str(await knock(server, carol, offer.code))
    assert "shared notes with b-Bob-31m-b" in (await offer.wait()).hints[0]
    assert [known.id for node in (alice, bob) for known in contacts.contacts(node.device)] == [
        bob.id,
        alice.id,
    ]
    assert [grant.receiver for grant in alice.grants()] == [alice.id, bob.id]
    assert (world.root / "notes/.willowd").exists()


async def test_guesses_made_at_once_are_counted_too_and_end_the_code(world):
    alice, thief = world.owner(), world.node("thief")
    server, answers = CodeServer(alice.device), []
    offer = await server.offer("notes", False, None)

    async def guess():
        answers.append(await knock(server, thief, wrong(offer.code)))

    async with trio.open_nursery() as nursery:
        for _ in range(8):
            nursery.start_soon(guess)
    assert sum(isinstance(answer, WrongCode) for answer in answers) == code_server.MAX_TRIES
    assert isinstance(await knock(server, thief, offer.code), ClosedByPeer)
    with pytest.raises(UserError, match="wrong code was tried"):
        await offer.wait()


async def test_a_code_ends_after_ten_minutes(world, mock_clock):
    alice = world.owner()
    server = CodeServer(alice.device)
    offer = await server.offer("notes", False, None)
    mock_clock.jump(600)
    assert isinstance(await knock(server, world.node("bob"), offer.code), ClosedByPeer)
    with pytest.raises(UserError, match="ten minutes"):
        await offer.wait()


async def test_a_code_also_ends_while_the_machine_sleeps(world):
    server = CodeServer(world.owner().device)
    offer = await server.offer("notes", False, None)
    offer.made -= 600
    assert isinstance(await knock(server, world.node("bob"), offer.code), ClosedByPeer)


async def test_impostors_get_few_guesses_at_a_joiners_code_however_many_they_are(world, nursery, monkeypatch):
    me, code, checked = sharing.introduction(world.node("bob").device), parse_code("7-maple-otter-cloud"), []
    confirm = Pairing.confirm
    monkeypatch.setattr(Pairing, "confirm", lambda run, mac: (checked.append(mac), confirm(run, mac)))

    async def pose(stream):
        with pytest.raises((PeerError, trio.BrokenResourceError)):
            await stream.receive_some(1)
            line = PairingChannel(stream, me, host=True)
            await line.meet_guest(await line.wait_for_knock(), wrong(code))

    listeners = [
        (await nursery.start(partial(trio.serve_tcp, pose, 0, host="127.0.0.1")))[0] for _ in range(6)
    ]
    addresses = [Address(*listener.socket.getsockname()) for listener in listeners]
    with pytest.raises(UserError, match="code is wrong"):
        await code_client.CodeClient(me, code, lambda: addresses, TcpTransport(), None).run()
    assert 0 < len(checked) <= code_client.MAX_GUESSES


def test_a_peer_cannot_take_another_contacts_name(world):
    alice, bob, thief = map(world.node, ("alice", "bob", "thief"))
    contacts.contact(alice.device, "Bob", bob.id)
    assert contacts.keep(alice.device, thief.key.public, "bob") == "bob-2"
    assert contacts.keep(alice.device, bob.key.public, "robert") == "Bob"


async def test_a_limit_holds_for_all_connections_together(autojump_clock):
    throttle = Throttle()
    throttle.rate = 100_000

    async def send():
        for _ in range(100):
            await throttle.pay(throttle.piece(10**6))

    async with trio.open_nursery() as nursery:
        for _ in range(4):
            nursery.start_soon(send)
    assert trio.current_time() == pytest.approx(20, abs=0.1)


def test_an_id_that_begins_with_a_digit_is_not_taken_for_a_code():
    assert not looks_like_code("7" + "a" * 55)
    assert looks_like_code("7-flamingo-flamingo-flamingo")
