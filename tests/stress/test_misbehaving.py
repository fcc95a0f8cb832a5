"""Peers that misbehave on a real daemon's port, while an honest one goes on syncing."""

import collections
import functools
import itertools
import os
import random
import socket
import subprocess
import sys
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from bench.measures import peak_mib
from capabilities import cbor
from capabilities.access import Delegated
from capabilities.areas import encode_area
from capabilities.keys import SecretKey, digest
from capabilities.paths import encode_path
from capabilities.revocation import revoke
from capabilities.tokens import sign_entry
from protocol.errors import ClosedByPeer
from protocol.messages import (
    Account,
    Answer,
    Chunk,
    Compare,
    Entries,
    Fetch,
    Known,
    Listing,
    News,
    Part,
    Request,
    Reveal,
    Span,
    pack_entries,
)
from protocol.session import Session, State
from store.model.content import REF, Content
from store.model.records import Record, decode_record, record_path
from tests.stress.forms import scale
from tests.support.lan import Lan
from tests.support.people import QUIET, eventually
from tests.support.rogue import FILE, Rogue, authored
from tests.support.world import Meeting, meet, noise, tree
from willowd.device import system_clock
from willowd.formats import ids
from willowd.formats.tickets import parse_ticket
from willowd.replication import fetcher

MAX_MIB = 300
# The daemon's own limits are 10, 20 and 60 s. This only keeps a failure from hanging.
PATIENCE = 150


class Wire:
    """One connection, from an address of its own. With a grant it proves it first."""

    def __init__(self, address, key=None, grant=None, source="127.0.0.9"):
        host, port = address.split(":")
        self.socket = socket.create_connection((host, int(port)), PATIENCE, (source, 0))
        self.key, self.grant, self.heard = key, grant, []
        self.session = Session(
            key, [grant] if grant else [], dialler=True, random=os.urandom, clock=system_clock
        )
        while grant and self.session.state is not State.SHARING:
            self.flush().listen()

    def flush(self):
        self.socket.sendall(self.session.data_to_send())
        return self

    def listen(self):
        if not (data := self.socket.recv(2**20)):
            raise ConnectionResetError
        self.heard += self.session.receive(data)

    def say(self, *messages):
        for message in messages:
            self.session._queue(message)
        return self.flush()

    def say_raw(self, body, length=None):
        while not self.session.handshake_hash:
            self.flush().listen()
        self.session._channel.send((length or len(body)).to_bytes(4) + body)
        return self.flush()

    def wait_for(self, kind):
        while not (found := [message for message in self.heard if isinstance(message, kind)]):
            self.listen()
        self.heard.remove(found[0])
        return found[0]

    def every_second(self, act):
        self.socket.settimeout(1)
        for _ in range(PATIENCE):
            act()
            with suppress(TimeoutError):
                self.listen()

    @property
    def span(self):
        return Span(self.grant.namespace, encode_area(self.grant.area), b"", b"\xff")


def silence(wire):
    wire.every_second(lambda: None)


def a_byte_a_second(wire):
    for _ in range(10 * bool(wire.grant)):
        wire.session.ping(0)
    data = iter(wire.session.data_to_send())
    wire.every_second(lambda: wire.socket.send(bytes([next(data, 0)])))


def pings_and_no_answers(wire):
    wire.every_second(lambda: (wire.session.ping(0), wire.flush()))


def never_reads(wire):
    wire.say(Listing(wire.span, ()))
    wire.wait_for(Answer)
    listed = (signed for message in wire.heard if isinstance(message, Entries) for signed in message.unpack())
    signed = max(listed, key=lambda signed: len(signed.payload))
    wire.say(
        Answer(()),
        Fetch((Request(digest(signed.entry), decode_record(signed.payload).content.refs[:32]),) * 4000),
    )
    for _ in range(PATIENCE):
        wire.say(Known(()))
        time.sleep(1)


def a_huge_message(wire):
    silence(wire.say_raw(bytes(100_000), 2**32 - 1))


def a_deep_message(wire):
    silence(wire.say_raw(b"\0" + b"\x81" * 500_000))


def a_wide_message(wire):
    silence(wire.say_raw(b"\0\x9a" + (10**6).to_bytes(4) + b"\x80" * 10**6))


def a_message_out_of_order(wire):
    silence(wire.say_raw(b"\0" + cbor.encode(Reveal(bytes(32)))))


def endless_splitting(wire):
    while query := wire.wait_for(Compare | Listing):
        wire.say(Answer((Part(query.span.upper, os.urandom(32)),)))


def endless_asking(wire):
    wire.say(Answer(()))
    for _ in range(10_000):
        wire.say(*[Compare(wire.span, bytes(32))] * 32)
        for _ in range(32):
            wire.wait_for(Answer)
        wire.heard.clear()


def a_wrong_chunk(wire):
    content = Content(4, 0, REF.pack(digest(b"true"), 4))
    wire.say(
        *pack_entries([authored(wire.key, wire.grant.write, (b"wrong",), system_clock(), content).signed])
    )
    wire.wait_for(Fetch)
    silence(wire.say(Chunk(b"fake")))


def a_flood_of_revocations(wire):
    for _ in range(100):
        made = (wire.grant.read.delegate(wire.key, wire.grant.area, os.urandom(32)) for _ in range(1000))
        wire.say(News(tuple(revoke(wire.key, capability) for capability in made)), Listing(wire.span, ()))
        wire.wait_for(Answer)


ANYONE = [silence, a_byte_a_second, a_huge_message, a_deep_message, a_wide_message, a_message_out_of_order]
HOLDERS = [*ANYONE, pings_and_no_answers, never_reads, endless_splitting, endless_asking, a_wrong_chunk]


@pytest.fixture
def served(alice, bob):
    alice.write_all({f"d/{number}": "text" for number in range(100)})
    (alice.folder / "d/0").write_bytes(noise(2**20))
    alice.run("create", "notes", alice.folder)
    alice.share(bob, "notes", "--write")
    bob.start(*QUIET, "--peer", alice.start().address).gets("d/99", "text")
    yield
    print(f"the daemon's peak: {(peak := peak_mib(alice.daemon)):.0f} MiB")
    assert peak < MAX_MIB
    alice.stop()


def holder(alice):
    key = SecretKey(os.urandom(32))
    return key, parse_ticket(alice.run("grant", "notes", "--to", ids.to_text(key.public), "--write")).grant


def while_syncing(alice, bob, *misdeeds):
    """Returns their results. The honest peer must keep its one connection, and get each change."""
    with ThreadPoolExecutor(len(misdeeds)) as pool:
        futures = [pool.submit(misdeed) for misdeed in misdeeds]
        for number in itertools.count():
            alice.write("live", str(number))
            bob.gets("live", str(number))
            if all(future.done() for future in futures):
                break
            time.sleep(1)
    assert "disconnected" not in bob.log.read_text()
    return [future.result() for future in futures]


def is_refused(alice, misdeed, *holding):
    began, wire = time.monotonic(), Wire(alice.address, *holding)
    with wire.socket, pytest.raises((ConnectionError, ClosedByPeer)):
        misdeed(wire)
    print(
        f"{misdeed.__name__}, with{'out' * (not holding)} a grant: "
        f"refused after {time.monotonic() - began:.0f} s"
    )


def test_each_misdeed_is_refused_while_an_honest_peer_syncs(alice, bob, served):
    cases = [*((misdeed,) for misdeed in ANYONE), *((misdeed, *holder(alice)) for misdeed in HOLDERS)]
    while_syncing(alice, bob, *(functools.partial(is_refused, alice, *case) for case in cases))
    assert alice.read("wrong") is None


def test_a_flood_of_revocations_is_cut_off_and_the_flooder_can_be_revoked(alice, bob, served):
    key, grant = holder(alice)
    while_syncing(alice, bob, lambda: is_refused(alice, a_flood_of_revocations, key, grant))
    assert "has made thousands" in alice.run("status")
    alice.run("revoke", "notes", "--from", ids.to_text(key.public))
    eventually(lambda: "has made thousands" not in alice.run("status"))


def unfinished_news(wire):
    wire.say(*[News((Delegated(bytes(900_000)),), more=True)] * 9)


def tiny_notices(wire):
    wire.say(*[News((Delegated(b""),) * 300_000, more=True)] * 9)


def accounts_of_long_paths(wire):
    paths = (encode_path((b"%d" % number, *[b"ab"] * 2000)) for number in range(4000))
    wire.say(*(News((), (Account(bytes(32), path),)) for path in paths))


@pytest.mark.parametrize(
    ("misdeed", "count"), [(unfinished_news, 60), (tiny_notices, 2), (accounts_of_long_paths, 2)]
)
def test_a_holder_with_many_connections_cannot_fill_the_memory(alice, bob, served, misdeed, count):
    key, grant = holder(alice)

    def hoard():
        with ExitStack() as stack:
            for other in (SecretKey(os.urandom(32)) for _ in range(count)):
                wire = Wire(alice.address, other, grant.pass_on(key, grant.area, other.public, write=False))
                stack.enter_context(wire.socket)
                with suppress(ConnectionError):
                    misdeed(wire)
            time.sleep(3)  # for the last to be read

    while_syncing(alice, bob, hoard)


def large_record(key, capability, path):
    """Its vector is as long as a record allows, and its content is nowhere."""
    vector = tuple(sorted((os.urandom(32), 300) for _ in range(840)))
    record = Record(vector, (), Content(4, 0, REF.pack(os.urandom(32), 4)), cbor.encode(FILE))
    return sign_entry(key, capability, record_path(path), system_clock(), cbor.encode(record)).signed


def many_paths(key, grant):
    return (large_record(key, grant.write, (b"large", b"%d" % number)) for number in range(scale(600, 2000)))


def many_authors(key, grant):
    for author in (SecretKey(os.urandom(32)) for _ in range(scale(1000, 3000))):
        yield large_record(author, grant.write.delegate(key, grant.area, author.public), (b"large",))


@pytest.mark.parametrize(("records", "count"), [(many_paths, scale(40, 120)), (many_authors, 10)])
def test_a_writer_with_large_records_and_many_connections_cannot_fill_the_memory(
    alice, bob, served, records, count
):
    key, grant = holder(alice)

    def hoard():
        with ExitStack() as stack:
            wires = []
            for other in (SecretKey(os.urandom(32)) for _ in range(count)):
                wires.append(
                    Wire(alice.address, other, grant.pass_on(key, grant.area, other.public, write=False))
                )
                stack.enter_context(wires[-1].socket)
            # The other connections are sent every record and are asked for every file, and take nothing.
            stack.enter_context((writer := Wire(alice.address, key, grant)).socket)
            for batch in pack_entries(records(key, grant)):
                writer.say(batch)
            for wire in wires:
                with suppress(ConnectionError):
                    wire.say(Listing(wire.span, ()))
            writer.say(Compare(writer.span, bytes(32))).wait_for(Answer)
            alice.write("after", "text")
            bob.gets("after", "text")

    while_syncing(alice, bob, hoard)


def test_a_flood_of_connections_shuts_no_newcomer_out(people, alice, bob, served):
    carol, has_joined = people.add("carol"), threading.Event()
    alice.share(carol)

    def flood():
        held = collections.deque()
        while not has_joined.is_set() or len(held) < 500:
            held.append(wire := Wire(alice.address))
            with suppress(OSError):
                wire.socket.sendall(random.choice([b"", b"\x01", wire.session.data_to_send()]))
            if len(held) > 500:
                held.popleft().socket.close()
            time.sleep(0.002)
        for wire in held:
            wire.socket.close()

    def join():
        try:
            time.sleep(scale(2, 30))
            carol.run("sync", *QUIET, "--peer", alice.address)
        finally:
            has_joined.set()

    while_syncing(alice, bob, flood, join)
    assert carol.read("d/99") == "text"


def test_a_flood_of_announcements_hides_no_peer_and_delays_no_stop(alice, bob):
    alice.write("a", "text")
    alice.run("create", "notes", alice.folder)
    alice.share(bob)
    with Lan() as lan:
        lan.host(alice), lan.host(bob)
        alice.start("--listen", "0.0.0.0:7001")
        flooder = lan.host(types.SimpleNamespace())
        flooder.ip("route add 224.0.0.0/4 dev eth0")
        script = [sys.executable, "-m", "tests.stress.announcer", flooder.address, str(scale(5000, 50_000))]
        subprocess.run(["ip", "netns", "exec", flooder.name, *script], check=True)
        assert alice.json("doctor") and peak_mib(alice.daemon) < MAX_MIB
        bob.start("--listen", "0.0.0.0:7002").gets("a", "text")
        alice.stop()


def test_records_that_claim_absurd_sizes_are_reported_and_stop_nothing_else(world):
    alice, bob = world.pair()
    [grant], piece = bob.space.grants, REF.pack(bytes(32), 2**18)
    rogue = Rogue(alice).enter(bob.key, grant)
    rogue.push(
        *(
            authored(bob.key, grant.write, (b"%d" % depth,), world.now, Content(2**56, depth, piece)).signed
            for depth in (1, 12)
        )
    )
    assert not any(isinstance(message, Fetch) for message in rogue.heard)
    assert all("No space left" in alice.problems()[name] for name in ("1", "12"))
    rogue.push(authored(bob.key, grant.write, (b"flat",), world.now, Content(2**56, 0, piece)).signed)
    assert "does not fit" in str(rogue.ending)
    bob.write("honest", "text")
    meet(alice, bob)
    assert alice.files() == {"honest": "text"}


@pytest.mark.parametrize("size", [100, 2**20, 20 * 2**20])
def test_a_peer_that_never_answers_for_a_file_does_not_keep_it_from_coming_from_another(world, size):
    alice = world.owner({"a": noise(size)})
    bob, eve = world.member("bob", alice), world.member("eve", alice)
    rogue = Rogue(bob).enter(eve.key, eve.space.grants[0])
    rogue.push(alice.entries_at("a")[0].signed)
    assert rogue.last(Fetch)
    meeting = Meeting(bob, alice).run(60)
    assert bob.files() == {}
    world.now += fetcher.PATIENCE
    meeting.run().close()
    assert tree(bob.folder) == tree(alice.folder)


def test_a_flood_below_a_granter_leaves_it_room_to_revoke(world, monkeypatch):
    monkeypatch.setattr("store.state.access_quota.SHARE", 16 * 1024)
    monkeypatch.setattr("store.state.access_quota.LEAST_SHARE", 1024)
    alice, bob = world.pair()
    eve = world.member("eve", bob)
    for number in range(20):
        eve.revoke(world.member(f"guest {number}", eve))
    meet(eve, alice)
    bob.revoke(eve)
    meet(bob, alice)
    assert len(alice.store.access_store.revocations.by_id) == 8 + 1
    assert alice.store.access_store.is_revoked(eve.space.grants[0].read)


def test_few_accounts_are_kept_of_a_revocation_and_none_outside_what_it_ended(world):
    alice, bob = world.pair({"d/a": "text"})
    alice.revoke(world.member("eve", alice, "notes/d"))
    carol, revocations = world.member("carol", alice), alice.store.access_store.revocations.by_id
    [revocation] = revocations.values()
    paths = [path for number in range(200) for path in ((b"%d" % number,), (b"d", b"%d" % number))]
    rogue = Rogue(carol).enter(bob.key, bob.space.grants[0])
    rogue.say(News((revocation.signed,), tuple(Account(revocation.id, encode_path(p)) for p in paths)))
    rogue.say(Answer(()))
    rogue.say(Answer(()))
    assert [account.path[0] for account in carol.store.quarantine.accounts()] == [b"d"] * 64


def test_an_ignore_rule_that_takes_too_long_to_match_stops_only_what_is_below_it(world):
    name = "slow/" + "ab" * 100 + "c!"
    alice, bob = world.pair(
        {
            "slow/.willowignore": "\n".join("*[ab]" * 20 + f"[c{n}]" for n in range(500)),
            name: "text",
            "fine": "text",
        }
    )
    assert "takes too long" in alice.problems()[name]
    assert "fine" in bob.files()
