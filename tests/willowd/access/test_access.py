"""Who gets nothing. Each rogue differs from an honest reader in one thing."""

import io
from dataclasses import replace
from unittest.mock import ANY

import pytest
from msgspec import structs

from capabilities.access import Lapse
from capabilities.areas import Area
from capabilities.entries import Entry
from capabilities.grants import Grant, root_grant
from capabilities.keys import digest
from capabilities.meadowcap import Capability, Delegation, Mode, new_owned_namespace
from capabilities.tokens import SignedEntry
from protocol.errors import Disconnected, NoSharedSpace, PeerError
from protocol.messages import (
    Bye,
    Chunk,
    Compare,
    Denial,
    Fetch,
    Hello,
    Known,
    Listing,
    Missing,
    NoMatch,
    Offer,
    Proof,
    Request,
    Reveal,
    Span,
)
from store.model.content import chunk
from store.model.records import record_path
from tests.support.rogue import Rogue, authored, record
from tests.support.world import DAY, meet, noise
from willowd.commands import spaces
from willowd.formats.tickets import parse_ticket

SOUP, SECRET = b"leeks and potatoes", b"the combination is 1234"
RECIPES = Area(path=(b"recipes",))


@pytest.fixture
def alice(world):
    return world.owner({"recipes/soup": SOUP, "recipes/tea": "hot", "diary": SECRET, "recipes2/x": "near"})


@pytest.fixture
def bob(world):
    return world.node("bob")


@pytest.fixture
def mallory(world):
    return world.node("mallory")


@pytest.fixture(params=[True, False], ids=["dialling", "listening"])
def rogue(request, alice):
    return Rogue(alice, dialler=request.param)


def granted(granter, receiver, target="notes/recipes", **terms):
    return parse_ticket(granter.grant(target, receiver, **terms)).grant


def content_of(data):
    return chunk(io.BytesIO(data)).content


def assert_gets_nothing(rogue, reason):
    """It was cut off for this reason, and asking all the same yields no entry, count or chunk."""
    alice = rogue.node
    rogue.list(alice.space.namespace, RECIPES)
    rogue.say(Fetch((Request(alice.entries_at("recipes/soup")[0].id, digest(SOUP)),)))
    assert isinstance(rogue.ending, PeerError)
    assert reason in str(rogue.ending)
    assert rogue.sync_messages == []
    assert rogue.exchange.namespaces == set()


def test_an_honest_reader_gets_its_area_and_nothing_else(alice, bob, rogue):
    rogue.enter(bob.key, granted(alice, bob)).list(alice.space.namespace, RECIPES)
    expected = [alice.entries_at(name)[0].signed for name in ("recipes", "recipes/soup", "recipes/tea")]
    assert rogue.entries == expected
    assert rogue.fetch(alice.entries_at("recipes/soup")[0].id, digest(SOUP)) == SOUP
    assert b"diary" not in rogue.plaintext
    assert b"recipes2" not in rogue.plaintext
    assert SOUP not in rogue.wire


def test_a_peer_with_no_grant_sees_no_id_namespace_or_path(alice, rogue):
    rogue.draw().offer()
    rogue.say(NoMatch())
    assert isinstance(rogue.ending, NoSharedSpace)
    assert [type(message) for message in rogue.heard] == [Hello, Reveal, Offer, NoMatch]
    assert len(rogue.last(Offer).hashes) == 64
    for known in (alice.key.public, alice.space.namespace, b"notes", b"recipes"):
        assert known not in rogue.plaintext


def test_a_peer_with_no_grant_cannot_ask(rogue):
    rogue.draw().offer()
    assert_gets_nothing(rogue, "out of order")


def test_offers_cannot_be_linked_across_connections_or_sent_back(alice):
    first, second = Rogue(alice).draw(), Rogue(alice).draw()
    assert not set(first.last(Offer).hashes) & set(second.last(Offer).hashes)
    listening = Rogue(alice, dialler=False).draw()
    assert listening.say(listening.last(Offer)) == [NoMatch()]


def test_someone_elses_ticket_opens_nothing(alice, bob, mallory, rogue):
    rogue.enter(mallory.key, granted(alice, bob))
    assert_gets_nothing(rogue, "not the receiver's")


def present(rogue, key, capability, honest):
    rogue.draw().offer(honest)
    rogue.say(rogue.proof(key, capability))


def test_a_forged_root_opens_nothing(alice, mallory, rogue):
    signature = mallory.key.sign(b"\x02" + mallory.key.public)
    forged = Capability(Mode.READ, alice.space.namespace, mallory.key.public, signature)
    rogue.enter(mallory.key, Grant(forged))
    assert_gets_nothing(rogue, "did not sign")


def test_a_communal_root_opens_no_owned_space(alice, mallory, rogue):
    rogue.enter(mallory.key, Grant(Capability(Mode.READ, alice.space.namespace, mallory.key.public)))
    assert_gets_nothing(rogue, "wrong kind")


def test_a_forged_delegation_opens_nothing(alice, mallory, rogue):
    root = alice.space.grants[0].read
    step = Delegation(
        RECIPES, mallory.key.public, mallory.key.sign(root.handover(RECIPES, mallory.key.public))
    )
    rogue.enter(mallory.key, Grant(replace(root, delegations=(step,))))
    assert_gets_nothing(rogue, "wrong signature")


@pytest.mark.parametrize("change", [{"path": ()}, {"end": None}], ids=["path", "time"])
def test_a_widened_capability_opens_nothing(alice, bob, rogue, change):
    real = granted(alice, bob, lifetime=DAY).read
    [step] = real.delegations
    widened = replace(real, delegations=(structs.replace(step, area=replace(step.area, **change)),))
    rogue.enter(bob.key, Grant(widened))
    assert_gets_nothing(rogue, "wrong signature")


def test_a_receiver_cannot_extend_its_grant_by_delegating_to_itself(alice, bob, rogue):
    real = granted(alice, bob, lifetime=DAY)
    open_ended = b"\x60\x00\x00"
    signature = bob.key.sign(open_ended + real.read.delegations[0].signature + bob.key.public)
    encoded = b"\x82" + real.read.encoded[1:] + open_ended + bob.key.public + signature
    rogue.draw().offer(real)
    rogue.say(Proof(encoded, rogue.proof(bob.key, real.read).signature))
    assert_gets_nothing(rogue, "not inside")


def test_a_capability_spliced_from_two_chains_opens_nothing(alice, bob, mallory, rogue):
    wide, narrow = granted(alice, bob, "notes").read, granted(alice, bob, "notes/recipes/tea").read
    [_, passed_on] = narrow.delegate(bob.key, narrow.area, mallory.key.public).delegations
    spliced = replace(wide, delegations=(*wide.delegations, structs.replace(passed_on, area=wide.area)))
    rogue.enter(mallory.key, Grant(spliced))
    assert_gets_nothing(rogue, "wrong signature")


def test_a_delegation_moved_to_another_spaces_root_opens_nothing(alice, mallory, rogue):
    spaces.create(alice.device, "public", None)
    moved = replace(
        alice.space.grants[0].read, delegations=granted(alice, mallory, "public").read.delegations
    )
    rogue.enter(mallory.key, Grant(moved))
    assert_gets_nothing(rogue, "wrong signature")


def test_an_expired_capability_opens_nothing_not_even_older_entries(world, alice, bob, rogue):
    grant = granted(alice, bob, lifetime=DAY)
    world.now += DAY
    rogue.enter(bob.key, grant)
    assert_gets_nothing(rogue, "expired")


def test_expiry_ends_a_connection_that_is_open(world, alice, bob, rogue):
    rogue.enter(bob.key, granted(alice, bob, lifetime=DAY))
    request = Request(alice.entries_at("recipes/soup")[0].id, digest(SOUP))
    assert Chunk(SOUP) in rogue.say(Fetch((request,)))
    world.now += DAY
    assert rogue.say(Fetch((request,))) == [Denial(ANY, Lapse.EXPIRED, None)]
    assert isinstance(rogue.ending, Disconnected)


def test_a_capability_for_a_namespace_of_ones_own_opens_nothing(alice, bob, mallory, rogue):
    own = root_grant(new_owned_namespace(rogue.random), mallory.key.public)
    present(rogue, mallory.key, own.read, granted(alice, bob))
    assert_gets_nothing(rogue, "nothing that was offered")


def test_a_capability_for_another_space_of_the_same_device_opens_that_space_alone(alice, bob, rogue):
    spaces.create(alice.device, "public", None)
    alice.put("public/recipes/soup", "open")
    public = granted(alice, bob, "public")
    rogue.enter(bob.key, public).list(alice.space.namespace, RECIPES)
    alice.put("notes/recipes/later", "news")
    rogue.pump()
    assert rogue.fetch(alice.entries_at("recipes/soup")[0].id, digest(SOUP)) is None
    assert rogue.exchange.namespaces == {public.namespace}
    assert alice.space.namespace not in rogue.plaintext


def test_a_write_capability_offered_as_a_read_opens_nothing(alice, bob, rogue):
    grant = granted(alice, bob, write=True)
    present(rogue, bob.key, grant.write, grant)
    assert_gets_nothing(rogue, "does not allow reading")


def test_a_reveal_that_does_not_match_its_commitment_ends_the_connection(rogue):
    rogue.say(Hello((1,), digest(rogue.nonce)))
    rogue.say(Reveal(rogue.last(Reveal).nonce))
    assert_gets_nothing(rogue, "does not match its commitment")
    assert [type(message) for message in rogue.heard] == [Hello, Reveal, Bye]


def test_an_echoed_commitment_ends_the_connection_before_the_reveal(rogue):
    rogue.say(rogue.last(Hello))
    assert_gets_nothing(rogue, "echo")
    assert [type(message) for message in rogue.heard] == [Hello, Bye]


def test_no_nonce_is_revealed_to_a_peer_that_has_not_committed(rogue):
    rogue.say(Reveal(rogue.nonce))
    assert_gets_nothing(rogue, "out of order")
    assert [type(message) for message in rogue.heard] == [Hello, Bye]


def test_a_replayed_proof_opens_nothing(alice, bob, rogue):
    grant = granted(alice, bob)
    earlier = Rogue(alice, dialler=rogue.dialler).enter(bob.key, grant)
    assert earlier.exchange.peer == bob.key.public
    rogue.draw().offer(grant)
    rogue.say(earlier.proof(bob.key, grant.read))
    assert_gets_nothing(rogue, "not the receiver's")


def test_a_reflected_proof_opens_nothing(alice, bob, rogue):
    rogue.draw().offer(granted(alice, bob))
    rogue.say(rogue.last(Proof))
    assert_gets_nothing(rogue, "not the receiver's")


def test_a_proof_relayed_by_a_machine_in_the_middle_opens_nothing(world, alice):
    """It passes the commitments and nonces through, so Bob signs the very challenge that Alice expects."""
    bob = world.member("bob", alice, "notes/recipes")
    to_alice, to_bob = Rogue(alice, dialler=True), Rogue(bob, dialler=False)
    to_alice.say(to_bob.last(Hello))
    to_bob.say(to_alice.last(Hello))
    to_alice.say(to_bob.last(Reveal))
    to_bob.say(to_alice.last(Reveal))
    drawn = bytes(a ^ b for a, b in zip(to_alice.last(Reveal).nonce, to_bob.last(Reveal).nonce, strict=True))
    to_alice.take_challenge(drawn)
    to_bob.take_challenge(drawn)
    to_bob.offer(*bob.space.grants)
    to_alice.offer(*bob.space.grants)
    to_alice.say(to_bob.last(Proof))
    assert_gets_nothing(to_alice, "not the receiver's")


@pytest.mark.parametrize("area", [Area(), Area(path=(b"diary",)), Area(path=(b"recipes2",))])
def test_a_query_beyond_the_area_yields_no_entry_and_no_fingerprint(alice, bob, rogue, area):
    for number in range(40):
        alice.write(f"recipes2/{number}", "x")
    alice.scan()
    rogue.enter(bob.key, granted(alice, bob)).list(alice.space.namespace, area)
    span = rogue.span(alice.space.namespace, area)
    [answer] = rogue.say(Compare(span, bytes(32)))
    assert (answer.parts, rogue.entries) == ((), [])


def test_changes_outside_the_area_are_not_pushed(alice, bob, rogue):
    rogue.enter(bob.key, granted(alice, bob))
    assert rogue.fetch(bytes(32), bytes(32)) is None
    before = len(rogue.heard)
    alice.put("notes/diary", "more secrets")
    rogue.pump()
    assert rogue.heard[before:] == []
    alice.put("notes/recipes/new", "bread")
    rogue.pump()
    assert rogue.entries == [alice.entries_at("recipes/new")[0].signed]


def test_a_chunk_asked_for_under_an_entry_outside_the_area_is_not_served(alice, bob, rogue):
    rogue.enter(bob.key, granted(alice, bob))
    assert rogue.fetch(alice.entries_at("diary")[0].id, digest(SECRET)) is None


@pytest.mark.parametrize("data", [SECRET, b"hot"], ids=["outside the area", "inside"])
def test_a_chunk_asked_for_under_an_entry_that_does_not_list_it_is_not_served(alice, bob, rogue, data):
    rogue.enter(bob.key, granted(alice, bob))
    assert rogue.fetch(alice.entries_at("recipes/soup")[0].id, digest(data)) is None


@pytest.mark.parametrize("reads", ["notes/recipes", "notes"])
def test_a_record_is_not_filled_from_outside_its_authors_area(world, alice, bob, rogue, reads):
    """Not for its author, and not on a connection with a reader of everything either."""
    grant = granted(alice, bob, write=True)
    bait = authored(bob.key, grant.write, (b"recipes", b"bait"), world.now, content_of(SECRET))
    rogue.enter(bob.key, granted(alice, bob, reads)).push(bait.signed)
    assert rogue.last(Fetch).requests == (Request(bait.id, digest(SECRET)),)
    rogue.say(Missing())
    assert rogue.fetch(bait.id, digest(SECRET)) is None
    assert "recipes/bait" not in alice.files()


def test_a_record_is_filled_from_inside_its_authors_area(world, alice, bob, rogue):
    grant = granted(alice, bob, write=True)
    rogue.enter(bob.key, grant).push(
        authored(bob.key, grant.write, (b"recipes", b"copy"), world.now, content_of(SOUP)).signed
    )
    assert alice.cat("notes/recipes/copy") == SOUP


def test_a_record_that_lists_an_outside_hash_is_not_filled_through_a_third_device(world, alice, bob):
    carol = world.member("carol", alice)
    grant = granted(alice, bob, write=True)
    bait = authored(bob.key, grant.write, (b"recipes", b"bait"), world.now, content_of(SECRET))
    rogue = Rogue(alice).enter(bob.key, grant)
    rogue.push(bait.signed)
    rogue.say(Missing())
    meet(alice, carol)
    assert carol.entries_at("recipes/bait") and carol.files()["diary"] == SECRET.decode()
    for holder in (alice, carol):
        assert Rogue(holder).enter(bob.key, grant).fetch(bait.id, digest(SECRET)) is None


def test_an_expired_writer_cannot_draw_in_later_files_with_a_backdated_record(world, alice, bob):
    writing, reading = granted(alice, bob, "notes", write=True, lifetime=DAY), granted(alice, bob)
    backdated = authored(
        bob.key, writing.write, (b"recipes", b"bait"), world.now, content_of(b"later secret")
    )
    world.now += 2 * DAY
    alice.put("notes/later", "later secret")
    rogue = Rogue(alice).enter(bob.key, reading)
    rogue.push(backdated.signed)
    rogue.say(Missing())
    meet(alice, world.member("carol", alice))
    assert "recipes/bait" not in alice.files()


def test_what_is_asked_of_a_peer_does_not_betray_files_outside_its_area(world, alice, bob, rogue):
    """Carol may write anywhere, and Bob relays her file, which equals Alice's diary."""
    carol = world.node("carol")
    capability = granted(alice, carol, "notes", write=True).write
    relayed = authored(carol.key, capability, (b"recipes", b"same"), world.now, content_of(SECRET))
    rogue.enter(bob.key, granted(alice, bob)).push(relayed.signed)
    assert rogue.last(Fetch).requests == (Request(relayed.id, digest(SECRET)),)


def test_a_file_that_is_wanted_outside_the_area_is_not_asked_of_a_reader(world, alice, bob, mallory, rogue):
    grant = granted(alice, mallory, "notes", write=True)
    writer = Rogue(alice).enter(mallory.key, grant)
    writer.push(authored(mallory.key, grant.write, (b"elsewhere",), world.now, content_of(b"new")).signed)
    writer.say(Missing())
    assert alice.status().spaces[0].files_to_fetch == 1
    rogue.enter(bob.key, granted(alice, bob))
    assert [type(message) for message in rogue.sync_messages] == [Known, Listing]


def hand_signed(key, capability, subspace, path, timestamp):
    payload = record(key, timestamp)
    entry = Entry(capability.namespace, subspace, record_path(path), timestamp, len(payload), digest(payload))
    return SignedEntry(capability.encoded, entry.encode(), key.sign(entry.encode()), payload)


@pytest.mark.parametrize(
    ("capability", "subspace", "path", "delay", "reason"),
    [
        ("read", "bob", b"recipes", 0, "read capability authorises no entry"),
        ("alice's", "alice", b"recipes", 0, "wrong signature"),
        ("write", "bob", b"diary", 0, "outside its capability"),
        ("write", "bob", b"recipes", 2 * DAY, "outside its capability"),
        ("write", "alice", b"recipes", 0, "not in its author's subspace"),
    ],
)
def test_no_entry_is_accepted_from_a_reader_or_from_a_writer_outside_its_area_or_subspace(
    world, alice, bob, rogue, capability, subspace, path, delay, reason
):
    writing = granted(alice, bob, write=True, lifetime=DAY)
    used = {"read": writing.read, "write": writing.write, "alice's": alice.space.grants[0].write}[capability]
    owner = {"alice": alice, "bob": bob}[subspace].key.public
    rogue.enter(bob.key, granted(alice, bob, "notes"))
    rogue.push(hand_signed(bob.key, writing.write, bob.key.public, (b"recipes", b"fine"), world.now))
    before = alice.store.entries.last_seq(), alice.files()
    assert "recipes/fine" in alice.files()

    rogue.push(hand_signed(bob.key, used, owner, (path, b"soup"), world.now + delay))
    assert reason in str(rogue.ending)
    assert (alice.store.entries.last_seq(), alice.files()) == before


def test_an_entry_outside_what_the_two_share_is_dropped_however_well_signed(world, alice, bob, rogue):
    elsewhere = granted(alice, bob, "notes/other", write=True)
    rogue.enter(bob.key, granted(alice, bob))
    rogue.push(authored(bob.key, elsewhere.write, (b"other", b"x"), world.now).signed)
    assert alice.entries_at("other/x") == []


def test_a_wrong_chunk_ends_the_connection_and_reaches_no_file(world, alice, bob, rogue):
    grant = granted(alice, bob, write=True)
    entry = authored(bob.key, grant.write, (b"recipes", b"new"), world.now, content_of(b"right"))
    rogue.enter(bob.key, grant).push(entry.signed)
    rogue.say(Chunk(b"wrong"))
    assert "does not match its hash" in str(rogue.ending)
    assert "recipes/new" not in alice.files()


def test_a_malformed_or_oversized_message_ends_the_connection(alice, bob):
    grant = granted(alice, bob)
    for message, reason in [
        (Chunk(noise(2**20)), "too long"),
        (Listing(Span(bytes(32), b"\xff", b"", b""), ()), "cut short"),
        (Fetch((Request(b"short", b""),)), "bad CBOR"),
    ]:
        rogue = Rogue(alice).enter(bob.key, grant)
        rogue.say(message)
        assert reason in str(rogue.ending)


def test_two_devices_cannot_share_one_connection(world, alice):
    one, other = (world.member(name, alice, f"notes/{name}") for name in ("recipes", "recipes2"))
    rogue = Rogue(alice).enter(one.key, one.space.grants[0])
    rogue.say(rogue.proof(other.key, other.space.grants[0].read))
    assert "different devices" in str(rogue.ending)
