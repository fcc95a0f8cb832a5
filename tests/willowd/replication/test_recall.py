"""Who is given an old version, and what a peer that is asked for one can do."""

import shutil

import pytest

from capabilities.timestamps import SECOND
from protocol import limits
from protocol.errors import PeerError
from protocol.messages import Recall, Recalled, RecallMessage
from store.index import proved_writes
from store.model.content import chunk
from store.peer.history_view import HistoryView
from tests.support.recalling import connected
from tests.support.rogue import Rogue, authored
from tests.support.world import DAY, World, meet, noise
from willowd.commands import old_content
from willowd.commands.restoring import restore
from willowd.errors import UserError


def grant_of(node):
    return node.space.grants[-1]


def enter(server, asker):
    rogue = Rogue(server).enter(asker.key, grant_of(asker))
    rogue.pump()
    return rogue


def recall(rogue, entry_id):
    return b"".join(m.piece for m in rogue.say(Recall(entry_id)) if isinstance(m, Recalled))


def put(node, name, content):
    """Writes a version by a command, which keeps the one before it, and returns its entry's id."""
    node.put(f"notes/{name}", content)
    return max(node.entries_at(name), key=lambda entry: entry.seq).id


def spools(node):
    return [*(node.folder / ".willowd/spool").iterdir(), *(node.home / "spool").iterdir()]


@pytest.mark.parametrize("sealed", [False, True])
def test_what_was_removed_or_overwritten_by_hand_comes_back_from_a_peer(tmp_path, sealed):
    files = {"a": b"first", "d/big": noise(700_000) + bytes(300_000), "d/e/small": b"small", "d/empty": b""}
    with World(tmp_path, sealed=sealed) as world:
        alice, bob = world.pair(files)
        before = alice.files()
        bob.write("a", "a slip")
        meet(alice, bob)
        shutil.rmtree(bob.folder / "d")
        for target in ("notes/a", "notes/d"):
            listed = connected([bob, alice], restore, bob.device, target, None).hints
        meet(alice, bob)
        assert (listed, bob.files(), alice.files()) == (["restored 3 files"], before, before)
        assert not bob.store.copies.drafts
        logged = {(e.event, e.peer, e.path) for e in alice.log() if e.reason == "an earlier version"}
        assert logged == {("sent", bob.id, name) for name in ("a", "d/big", "d/e/small")}


def test_a_writer_gets_only_what_was_current_after_its_first_proof_whatever_the_clock_says(world):
    alice = world.owner()
    bob = world.member("bob", alice, write=True)
    before, during = put(alice, "a", "before"), put(alice, "a", "during")
    world.now -= DAY
    enter(alice, bob)
    put(alice, "a", "after")
    alice.restart()
    rogue = enter(alice, bob)
    assert (recall(rogue, before), recall(rogue, during)) == (b"", b"during")


def test_a_new_grant_opens_only_what_its_holder_wrote_and_an_owner_has_all(world):
    alice, bob = world.pair()
    carol = world.member("carol", alice, write=True)
    own = put(bob, "a", "bob's")
    meet(alice, bob)
    others = put(alice, "b", "alice's")
    meet(alice, carol)
    for name in "ab":
        put(carol, name, "carol's")
    meet(carol, bob)
    rogue = enter(carol, bob)
    assert (recall(rogue, own), recall(rogue, others)) == (b"bob's", b"")
    early = put(bob, "c", "never shown to the owner")
    put(bob, "c", "later")
    assert recall(enter(bob, alice), early) == b"never shown to the owner"


def test_a_reader_and_a_writer_of_another_area_are_answered_as_for_an_unknown_version(world):
    alice = world.owner()
    reader = world.member("reader", alice)
    elsewhere = world.member("elsewhere", alice)
    alice.grant("notes/other", elsewhere, write=True)
    rogues = [enter(alice, reader), enter(alice, elsewhere)]
    old = put(alice, "a", "old")
    put(alice, "a", "new")
    for rogue in rogues:
        rogue.pump()
        assert rogue.say(Recall(old)) == rogue.say(Recall(bytes(32))) == [Recalled(b"")]


def test_a_write_capability_opens_nothing_that_the_read_capability_does_not(world):
    alice = world.owner()
    bob = world.member("bob", alice, "notes/d")
    alice.grant("notes", bob, write=True)
    rogue = enter(alice, bob)
    inside, outside = put(alice, "d/a", "inside"), put(alice, "a", "outside")
    for name in ("a", "d/a"):
        put(alice, name, "new")
    assert (recall(rogue, inside), recall(rogue, outside)) == (b"inside", b"")


def test_a_write_capability_that_has_ended_opens_nothing_to_a_remaining_reader(world):
    alice = world.owner()
    bob = world.member("bob", alice)
    alice.grant("notes", bob, write=True, lifetime=60 * SECOND)
    rogue = enter(alice, bob)
    old = put(alice, "a", "old")
    put(alice, "a", "new")
    assert recall(rogue, old) == b"old"
    world.now += 61 * SECOND
    assert (recall(rogue, old), rogue.ending) == (b"", None)


def test_a_revocation_ends_an_answer_that_is_under_way(world):
    alice, bob = world.pair()
    rogue = enter(alice, bob)
    old = put(alice, "a", noise(1_000_000))
    put(alice, "a", "new")
    pieces = rogue.exchange._recall_sync._view.pieces(old)
    assert next(pieces)
    alice.revoke(bob)
    assert (list(pieces), recall(rogue, old)) == ([], b"")


def test_another_devices_write_capability_opens_nothing(world):
    alice, bob = world.pair()
    rogue = enter(alice, world.member("reader", alice))
    old = put(alice, "a", "old")
    put(alice, "a", "new")
    assert (recall(rogue, old), recall(enter(alice, bob), old)) == (b"", b"old")


def test_signing_an_entry_for_a_known_hash_revives_nothing_and_plants_nothing(world):
    alice = world.owner()
    put(alice, "secret", "secret")
    bob = world.member("bob", alice, "notes/d", write=True)
    rogue = enter(alice, bob)
    write = grant_of(bob).write
    forged = authored(bob.key, write, (b"d", b"a"), world.now, chunk(b"secret").content)
    rogue.push(forged.signed)
    assert recall(rogue, forged.id) == b""
    rogue.push(authored(bob.key, write, (b"d", b"a"), world.now + 1).signed)
    assert recall(rogue, forged.id) == b""
    rogue.exchange.close()
    with pytest.raises(UserError, match="nothing was restored"):
        restore(alice.device, "notes/d/a", None)


def test_a_version_that_was_in_quarantine_is_not_served(world):
    alice, bob = world.pair()
    rogue = enter(alice, bob)
    old = put(alice, "a", "old")
    alice.store.index.run("UPDATE entries SET doubted = 1 WHERE id = ?", old)
    put(alice, "a", "new")
    assert recall(rogue, old) == b""


def test_only_so_many_capabilities_below_one_grant_are_remembered(world, monkeypatch):
    monkeypatch.setattr(proved_writes, "MAX_PER_GRANT", 1)
    alice, bob = world.pair()
    carol = world.member("carol", bob, write=True)
    rogue = enter(alice, carol)
    old = put(alice, "a", "old")
    put(alice, "a", "new")
    assert recall(rogue, old) == b""


@pytest.mark.parametrize("flood", ["recalls", "pieces"])
def test_a_peer_that_floods_is_cut_off(world, flood):
    alice, bob = world.pair()
    messages = {
        "recalls": [Recall(bytes(32))] * (limits.MAX_RECALLS + 1),
        "pieces": [Recalled(b"unasked")],
    }
    rogue = enter(alice, bob)
    rogue.say(*messages[flood])
    assert isinstance(rogue.ending, PeerError)


@pytest.mark.parametrize(
    ("pieces", "says"), [([b"FIRST"], "does not match"), ([b"fir"], "no copy"), ([b"fir", b"st!"], "stopped")]
)
def test_wrong_short_or_endless_content_is_never_restored(world, monkeypatch, pieces, says):
    alice, bob = world.pair({"a": "first"})
    (bob.folder / "a").unlink()
    monkeypatch.setattr(HistoryView, "pieces", lambda *_: iter(pieces))
    with pytest.raises(UserError, match=says):
        connected([bob, alice], restore, bob.device, "notes/a", None)
    assert (bob.files(), spools(bob)) == ({}, [])


def test_a_peer_that_does_not_answer_is_given_up(world, monkeypatch):
    monkeypatch.setattr(old_content, "STALL_SECONDS", 0)
    alice, bob = world.pair({"a": "first"})
    (bob.folder / "a").unlink()
    enter(bob, alice)
    with pytest.raises(UserError, match="stopped answering"):
        restore(bob.device, "notes/a", None)


def test_nothing_is_fetched_that_the_disk_has_no_room_for(world):
    alice, bob = world.pair({"a": "first"})
    (bob.folder / "a").unlink()
    bob.store.room.floor = 2**62
    with pytest.raises(UserError, match="no room to fetch"):
        connected([bob, alice], restore, bob.device, "notes/a", None)


def test_a_peer_of_the_first_release_is_never_asked_and_is_named(world):
    alice, bob = world.pair({"a": "first"})
    (bob.folder / "a").unlink()
    old = Rogue(bob).draw(versions=(1,))
    old.offer(grant_of(alice))
    old.say(old.proof(alice.key, grant_of(alice).read))
    with pytest.raises(UserError, match=f"{alice.id[:6]}.* runs an older willowd"):
        restore(bob.device, "notes/a", None)
    old.pump()
    assert not [message for message in old.heard if isinstance(message, RecallMessage)]
    old.say(Recall(bytes(32)))
    assert isinstance(old.ending, PeerError)


def test_neither_a_mirror_nor_a_peer_of_another_area_hears_what_is_wanted(tmp_path, monkeypatch):
    with World(tmp_path, sealed=True) as world:
        alice = world.owner({"a": "first", "d/b": "other"})
        peers = [world.mirror(alice), world.member("bob", alice, "notes/d")]
        for peer in peers:
            meet(alice, peer)
        (alice.folder / "a").unlink()
        asked = []
        monkeypatch.setattr(HistoryView, "pieces", lambda _, entry: iter(asked.append(entry) or ()))
        with pytest.raises(UserError, match="nothing was restored"):
            connected([alice, *peers], restore, alice.device, "notes/a", None)
        assert asked == []


def test_an_old_version_in_a_sealed_space_travels_sealed(tmp_path):
    with World(tmp_path, sealed=True) as world:
        alice, bob = world.pair()
        rogue = enter(alice, bob)
        old = put(alice, "a", "in clear")
        [entry] = alice.entries_at("a")
        put(alice, "a", "new")
        assert entry.key.open_chunk(recall(rogue, old)) == b"in clear"
