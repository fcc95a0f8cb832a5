"""Sync through a file."""

import os

import pytest
from msgspec.structs import replace

from capabilities import cbor
from capabilities.access import Access
from capabilities.paths import encode_path
from capabilities.proofs import claim
from protocol import pack as packs
from protocol.messages import Chunk, pack_entries
from tests.support.world import World, meet, noise, tree
from willowd.commands import packing, unpacking
from willowd.errors import UserError

MIB = 2**20
FILES = {
    "shared/recipe.txt": "flour and water",
    "shared/large": noise(10 * MIB) + bytes(2 * MIB),
    "private": "diary",
}


@pytest.fixture(params=["plain", "sealed"])
def world(request, tmp_path):
    with World(tmp_path, sealed=request.param == "sealed") as world:
        yield world


def pack(maker, receiver, target="notes"):
    file = maker.world.root / f"from {maker.name} for {receiver.name}"
    maker.world.now += 1000
    packing.pack(maker.device, target, str(file), receiver.id)
    return file


def unpack(node, file):
    return unpacking.unpack(node.device, str(file))


def test_packs_carry_changes_both_ways_and_only_what_the_receiver_may_read(world):
    alice = world.owner(FILES)
    bob = world.member("bob", alice, "notes/shared", write=True, files={"bob's": "his own"})
    file = pack(alice, bob)
    assert b"recipe" not in file.read_bytes()
    said = b"".join(m.data if isinstance(m, Chunk) else cbor.encode(m) for m in read(bob, file))
    assert alice.entries_at("private")[0].signed.signature not in said
    assert alice.entries_at("shared/recipe.txt")[0].signed.signature in said
    unpack(bob, file)
    (bob.folder / "recipe.txt").unlink()
    unpack(alice, pack(bob, alice))
    assert set(bob.files()) == {"large", "bob's"}
    assert tree(bob.folder) == tree(alice.folder / "shared")
    assert "0 changes" in unpack(bob, file).hints[0]
    assert {(e.path, e.address) for e in alice.log() if e.event == "sent"} == {
        ("shared/large", "a pack"),
        ("shared/recipe.txt", "a pack"),
    }


def read(node, file):
    with file.open("rb") as stream:
        return list(packs.Reader(node.key, stream.read).messages())


def test_a_pack_of_one_path_holds_that_path(world):
    alice = world.owner({"a/x": "x", "b/y": "y"})
    bob = world.member("bob", alice)
    unpack(bob, pack(alice, bob, "notes/a"))
    assert bob.files() == {"a/x": "x"}


def test_files_that_wait_for_an_ignore_file_arrive_from_the_same_pack(world):
    alice = world.owner({".willowignore": "*.log", "a/.willowignore": "*.tmp", "a/x": "x", "-early": "e"})
    bob = world.member("bob", alice)
    unpack(bob, pack(alice, bob))
    assert tree(bob.folder) == tree(alice.folder)


def test_a_pack_carries_revocations_and_new_keys(world):
    alice, bob = world.pair({"a": "old"})
    eve = world.member("eve", alice, write=True)
    meet(alice, eve)
    meet(bob, eve)
    eve.write("a", "spoilt")
    eves = pack(eve, bob)
    alice.revoke(eve)
    alice.write("a", "new")
    unpack(bob, pack(alice, bob))
    with pytest.raises(UserError, match="revoked"):
        unpack(bob, eves)
    with pytest.raises(UserError, match="no current grant"):
        pack(bob, eve)
    assert (bob.files(), bob.problems()) == ({"a": "new"}, {})


def test_a_cut_off_or_altered_pack_is_reported_and_changes_nothing(world):
    alice, bob = world.pair({"a": "old", "gone": "old"})
    alice.write("a", "new")
    (alice.folder / "gone").unlink()
    file, before = pack(alice, bob), bob.store.entries.last_seq()
    whole = file.read_bytes()
    places = [*range(0, len(whole), 23), len(whole) - 21, len(whole) - 1]
    spoilt = [whole[:at] for at in places] + [
        whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in places
    ]
    for data in (*spoilt, whole + b"\n"):
        file.write_bytes(data)
        with pytest.raises(UserError, match=r"cut off|altered|damaged|not a pack|after its end"):
            unpack(bob, file)
    assert (bob.store.entries.last_seq(), bob.files()) == (before, {"a": "old", "gone": "old"})
    file.write_bytes(whole)
    unpack(bob, file)
    assert bob.files() == {"a": "new"}


def test_a_pack_is_of_no_use_to_another_member_even_if_its_receiver_passes_it_on(world):
    alice, bob = world.pair({"a": "text"})
    carol, file = world.member("carol", alice), pack(alice, bob)
    with pytest.raises(UserError, match="for another device"):
        unpack(carol, file)
    with file.open("rb") as stream:
        reader = packs.Reader(bob.key, stream.read)
        again = b"".join(packs.Writer(carol.key.public, os.urandom).pieces(reader.cover, reader.messages()))
    file.write_bytes(again)
    with pytest.raises(UserError, match="the proof is not the receiver's"):
        unpack(carol, file)


def test_a_pack_passes_the_checks_that_a_peers_messages_do(world):
    alice, bob = world.pair({"a": "text"}, write=False)
    [grant], file, writer = (
        bob.space.grants,
        world.root / "forged",
        packs.Writer(alice.key.public, os.urandom),
    )
    [entry] = alice.entries_at("a")
    forged = replace(entry.signed, entry=entry.signed.entry[:-40] + bytes(1) + entry.signed.entry[-39:])
    cover = packs.Cover((claim(bob.key, grant.read, writer.binding, Access(), 0),), encode_path(()))
    file.write_bytes(b"".join(writer.pieces(cover, pack_entries([forged]))))
    with pytest.raises(UserError, match="wrong signature"):
        unpack(alice, file)


def test_pack_and_unpack_say_what_is_wrong(world):
    alice, stranger, bob = world.owner({"a": "text"}), world.node("stranger"), world.node("bob")
    alice.grant("notes", bob)
    with pytest.raises(UserError, match="no current grant"):
        pack(alice, stranger)
    with pytest.raises(UserError, match="has not joined"):
        unpack(bob, pack(alice, bob))
    with pytest.raises(UserError, match="is no pack"):
        packing.pack(alice.device, "notes", str(alice.folder / "a"), bob.id)
    (world.root / "newer").write_bytes(b"willowdpack2\n")
    with pytest.raises(UserError, match="newer willowd"):
        unpack(bob, world.root / "newer")
    assert alice.files() == {"a": "text"}


def test_a_mirror_is_filled_by_a_pack_and_makes_one(sealed_world):
    alice = sealed_world.owner(FILES)
    mirror, bob = sealed_world.mirror(alice), sealed_world.member("bob", alice)
    unpack(mirror, pack(alice, mirror))
    unpack(bob, pack(mirror, bob))
    assert tree(bob.folder) == tree(alice.folder)
