"""Devices that meet: what arrives, and at what cost."""

import random
import shutil

import pytest

from capabilities.areas import Area
from protocol.errors import NoSharedSpace
from tests.support.systems import IS_WINDOWS
from tests.support.world import DAY, Meeting, meet, noise, tree
from willowd.commands import files, leaving, spaces
from willowd.errors import UserError

MIB = 2**20


def test_a_reader_gets_its_folder_and_later_changes(world):
    alice = world.owner({"recipes/soup": "leeks", "recipes/old/pie": "apple", "diary": "secret"})
    bob = world.member("bob", alice, "notes/recipes")
    meet(bob, alice)
    assert bob.files() == {"soup": "leeks", "old/pie": "apple"}
    alice.write_all({"recipes/soup": "onions", "recipes/new": "bread", "diary": "more"})
    shutil.rmtree(alice.folder / "recipes/old")
    meet(bob, alice)
    assert tree(bob.folder) == {"soup": b"onions", "new": b"bread"}
    assert bob.ls() == ["recipes/new", "recipes/soup"]


def test_changes_are_pushed_over_an_open_connection_and_do_not_echo(world):
    alice, bob = world.pair()
    meeting = Meeting(alice, bob).run()
    before = meeting.sent[bob]
    alice.write_all({f"empty{n}": "" for n in range(50)})
    alice.scan()
    meeting.run()
    assert len(bob.files()) == 50
    assert meeting.sent[bob] - before < 200


def test_a_write_grant_works_in_both_directions(world):
    alice = world.owner({"recipes/soup": "leeks", "recipes/pie": "apple"})
    bob = world.member("bob", alice, "notes/recipes", write=True)
    meet(bob, alice)
    bob.write_all({"soup": "onions", "sub/new": "from bob"})
    (bob.folder / "pie").unlink()
    alice.write("recipes/tea", "from alice")
    meet(bob, alice)
    assert bob.files() == {"soup": "onions", "sub/new": "from bob", "tea": "from alice"}
    assert tree(alice.folder / "recipes") == tree(bob.folder)


@pytest.mark.parametrize("bind", [True, False])
def test_any_holder_serves_other_holders_while_the_owner_is_away(world, bind):
    alice = world.owner({"recipes/soup": "leeks", "recipes/big": noise(3 * MIB), "diary": "secret"})
    bob = world.member("bob", alice, bind=bind)
    carol = world.member("carol", alice, "notes/recipes")
    dave = world.member("dave", carol, "notes/recipes")
    for pair in [(alice, bob), (bob, carol), (dave, carol)]:
        meet(*pair)
    assert tree(dave.folder) == tree(alice.folder / "recipes")
    assert carol.entries_at("diary") == []


def test_content_that_a_relay_lacked_follows_as_soon_as_it_has_it(world):
    alice = world.owner({"big": noise(12 * MIB)})
    bob, carol = world.member("bob", alice), world.member("carol", alice)
    upstream = Meeting(alice, bob)
    while not bob.entries_at("big"):
        upstream.turn()
    downstream = Meeting(bob, carol).run(40)
    assert carol.status().spaces[0].files_to_fetch == 1
    with pytest.raises(UserError, match="not arrived yet"):
        carol.cat("notes/big")
    upstream.run()
    downstream.run()
    assert tree(carol.folder) == tree(alice.folder)


def test_holders_of_separate_folders_are_strangers(world):
    alice = world.owner({"a/x": "1", "b/x": "2"})
    bob, carol = world.member("bob", alice, "notes/a"), world.member("carol", alice, "notes/b")
    assert isinstance(meet(bob, carol).ending, NoSharedSpace)


def test_several_spaces_and_grants_share_one_connection_and_join_it_while_it_is_open(world):
    alice = world.owner({"a/x": "1", "b/x": "2", "c/x": "3"})
    bob = world.member("bob", alice, "notes/a")
    meeting = Meeting(bob, alice).run()
    spaces.create(alice.device, "photos", None)
    alice.put("photos/cat", "purr")
    bob.join(alice.grant("notes/b", bob), world.root / "second")
    bob.join(alice.grant("photos", bob), name="pictures")
    meeting.run()
    assert meeting.ending is None
    assert (bob.files(), tree(world.root / "second")) == ({"x": "1"}, {"x": b"2"})
    assert bob.ls() == ["a/x", "b/x"]
    assert bob.cat("pictures/cat") == b"purr"


def test_a_wider_ticket_moves_no_folder(world):
    alice = world.owner({"a/x": "1", "top": "2"})
    bob = world.member("bob", alice, "notes/a", write=True)
    meet(alice, bob)
    bob.join(alice.grant("notes", bob, write=True), world.root / "all")
    meet(alice, bob)
    meet(alice, bob)
    assert (bob.files(), tree(world.root / "all")) == ({"x": "1"}, {"top": b"2"})
    assert alice.files() == {"a/x": "1", "top": "2"}


@pytest.mark.parametrize("seed", range(8))
def test_three_stores_that_meet_in_random_order_converge(world, seed):
    chance = random.Random(seed)
    alice = world.owner()
    nodes = [
        alice,
        world.member("bob", alice, write=True),
        world.member("carol", alice, write=True, bind=False),
    ]
    for step in range(40):
        node, name = chance.choice(nodes), f"notes/{chance.choice(['a', 'b', 'd/a', 'd/b'])}"
        if chance.random() < 0.3:
            meet(*chance.sample(nodes, 2), turns=chance.randrange(20))
        elif chance.random() < 0.3 and node.ls(name):
            files.rm(node.device, name, recursive=False)
        else:
            node.put(name, f"{step} by {node.name}")
    chance.shuffle(nodes)
    for one, other in [(0, 1), (1, 2), (0, 1)]:
        meet(nodes[one], nodes[other])
    stores = [
        [entry.signed for entry in node.store.entries.within(node.space.namespace, Area())] for node in nodes
    ]
    shown = [{name: node.cat(f"notes/{name}").decode() for name in node.ls()} for node in nodes]
    assert stores[0] == stores[1] == stores[2] != []
    assert shown[0] == shown[1] == shown[2] == alice.files()


def test_cost_follows_the_change(world):
    big = noise(20 * MIB)
    alice, bob = world.pair({"big": big, **{f"d{n % 9}/f{n}": f"file {n}" for n in range(600)}})
    assert sum(meet(alice, bob).sent.values()) < 6000
    alice.write("big", big[:1000] + b"inserted" + big[1000:])
    assert sum(meet(alice, bob).sent.values()) < 300_000
    assert tree(bob.folder) == tree(alice.folder)


def test_a_chunk_that_repeats_within_a_file_is_sent_once(world):
    alice = world.owner({"zeros": bytes(30 * MIB)})
    bob = world.member("bob", alice)
    assert meet(alice, bob).sent[alice] < 300_000
    assert tree(bob.folder) == tree(alice.folder)


def test_a_transfer_that_is_cut_resumes_and_shows_the_old_file_meanwhile(world):
    alice, bob = world.pair({"big": "old"})
    alice.write("big", noise(20 * MIB))
    alice.scan()
    first = Meeting(alice, bob)
    while first.sent[alice] < 8 * MIB:
        first.turn()
    first.turn()
    first.close()
    assert 5 * MIB < first.sent[alice] < 18 * MIB
    assert bob.files() == {"big": "old"}
    bob.restart()
    assert first.sent[alice] + meet(alice, bob).sent[alice] < 22 * MIB
    assert tree(bob.folder) == tree(alice.folder)


def test_a_small_edit_overtakes_a_bulk_transfer(world):
    alice, bob = world.pair()
    alice.write("big", noise(40 * MIB))
    alice.scan()
    meeting = Meeting(alice, bob).run(20)
    alice.put("notes/small", "urgent")
    while not (bob.folder / "small").exists():
        meeting.turn()
    assert not (bob.folder / "big").exists()


def test_a_folders_files_are_its_only_copy(world):
    alice, bob = world.pair({"big": noise(5 * MIB)})
    for node in (alice, bob):
        assert [*(node.home / "spool").iterdir(), *(node.folder / ".willowd/spool").iterdir()] == []


def test_content_that_nothing_needs_is_dropped(world):
    alice = world.owner({"a": "first"})
    bob = world.member("bob", alice, bind=False)
    meet(alice, bob)
    alice.write("a", "second")
    meet(alice, bob)
    for days in (30, 1):
        world.now += days * DAY
        bob.device.engine.sweep()
    assert [file.read_text() for file in (bob.home / "spool").iterdir()] == ["second"]


def test_content_in_the_home_moves_into_a_folder_that_is_bound_later(world):
    alice = world.owner({"a": "1", "d/big": noise(3 * MIB)})
    bob = world.member("bob", alice, bind=False)
    meet(alice, bob)
    bob.join(alice.grant("notes", bob), bob.folder)
    bob.scan()
    assert tree(bob.folder) == tree(alice.folder)


def test_after_expiry_the_files_stay_and_nothing_more_comes(world):
    alice = world.owner({"a": "1"})
    bob = world.member("bob", alice, lifetime=DAY)
    meet(alice, bob)
    world.now += DAY
    alice.write("b", "2")
    assert isinstance(meet(alice, bob).ending, NoSharedSpace)
    assert bob.files() == {"a": "1"}
    assert "expired" in bob.problems()[""]


def test_leaving_ends_the_connection_and_keeps_the_files(world):
    alice, bob = world.pair({"a": "1"})
    meeting = Meeting(alice, bob).run()
    leaving.leave(bob.device, "notes")
    assert meeting.run().ending is not None
    assert [file.name for file in bob.folder.iterdir()] == ["a"]
    bob.join(alice.grant("notes", bob, write=True), bob.folder)
    meet(alice, bob)
    assert alice.files() == bob.files() == {"a": "1"}


def test_leaving_a_space_with_no_folder_writes_its_files_out(world):
    alice = world.owner({"d/only": "copy", "empty": "", "run": "#!"})
    (alice.folder / "link").symlink_to("run")
    (alice.folder / "run").chmod(0o755)
    bob = world.member("bob", alice, bind=False, write=True)
    meet(alice, bob)
    bob.put("notes/" + "x" * 300, "too long a name")
    hints = leaving.leave(bob.device, "notes").hints
    [left] = (bob.home / "left").iterdir()
    assert str(left) in hints[-1]
    assert tree(left / "files") == tree(alice.folder)
    assert IS_WINDOWS or (left / "files/run").stat().st_mode & 0o100
    assert [file.read_text() for file in left.glob("unnamed-*")] == ["too long a name"]


def test_leaving_in_mid_transfer_leaves_nothing_behind(world):
    alice = world.owner({"big": noise(12 * MIB)})
    bob = world.member("bob", alice)
    assert MIB < meet(alice, bob, turns=22).sent[alice] < 12 * MIB
    leaving.leave(bob.device, "notes")
    assert list(bob.folder.iterdir()) == []


def test_a_writer_of_a_single_file_can_go_on_after_a_conflict_and_nothing_is_lost(world):
    alice = world.owner({"todo": "old"})
    bob = world.member("bob", alice, "notes/todo", bind=False, write=True)
    meet(alice, bob)
    bob.put("notes/todo", "bob's")
    alice.write("todo", "alice's")
    meet(alice, bob)
    bob.put("notes/todo", "bob's next")
    meet(alice, bob)
    assert sorted(alice.files().values()) == ["bob's", "bob's next"]
