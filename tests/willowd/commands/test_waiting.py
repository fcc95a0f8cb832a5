"""Files that wait for another device, to hold them or to send them."""

import os
import shutil

import pytest

from capabilities.timestamps import SECOND
from store.peer.view import View
from tests.support.world import DAY, Meeting, meet, noise, tree
from willowd.commands import folders, questions
from willowd.commands.status import status
from willowd.errors import UserError
from willowd.reports.status import DaemonReport, PeerReport

FILES = {"kept": "1", "d/a": "only copy"}
# The list of its chunks comes in several pieces.
LARGE = noise(3 * 2**20, seed=5)
MANY = {f"d{n % 2}/{n}": f"file {n}" for n in range(102)}


def deselect(node):
    return folders.only(node.device, "notes", ["kept"]).hints


def holds(node, name):
    return any(entry.copy for entry in node.entries_at(name))


def told(node):
    return " ".join(problem.message for problem in node.status().problems)


def lose(node, name):
    """Deletes a file in a way that is not sent, as `confirm --undo` does."""
    (node.folder / name).unlink()
    [folder], path = node.space.folders, tuple(name.encode().split(b"/"))
    node.store.copies.forget(node.store.files.get(folder, path).copy)
    node.store.files.remove(folder, path)
    node.work()


@pytest.mark.parametrize("sealed", [False, True])
@pytest.mark.parametrize("bind", [True, False])
def test_a_deselected_file_stays_until_a_peer_shows_that_it_holds_it(world, sealed, bind):
    world.sealed = sealed
    alice = world.owner({**FILES, "large": LARGE})
    bob = world.member("bob", alice, bind=bind)
    meet(alice, bob)
    hints = deselect(bob)
    assert (bob.cat("notes/d/a"), bob.history()) == (b"only copy", [])
    assert bob.files() == (alice.files() if bind else {})
    assert "still keeps 2 files" in told(bob) and "d/a, large" in hints[-1]
    bob.restart()
    assert meet(alice, bob).sent[alice] < 300_000
    assert (holds(bob, "d/a"), holds(bob, "large"), told(bob)) == (False, False, "")
    assert tree(bob.folder) == ({"kept": b"1"} if bind else {})


@pytest.mark.parametrize("bind", [True, False])
def test_two_devices_that_both_deselect_a_file_do_not_count_on_each_other(world, bind):
    alice = world.owner(FILES)
    nodes = [world.member(name, alice, bind=bind) for name in ("bob", "carol")]
    for node in nodes:
        meet(alice, node)
        deselect(node)
    meet(*nodes)
    assert [node.cat("notes/d/a") for node in nodes] == [b"only copy"] * 2
    folders.only(nodes[1].device, "notes", [])
    meet(*nodes)
    assert [holds(node, "d/a") for node in nodes] == [False, True]


def test_a_peer_that_does_not_know_a_check_from_a_download_counts_as_a_holder(world, monkeypatch):
    alice, bob = world.pair(FILES)
    deselect(bob)
    monkeypatch.setattr("store.peer.view.CHECK_MARK", None)
    monkeypatch.delattr(View, "_keeps")
    meet(alice, bob)
    assert bob.files() == {"kept": "1"}


def test_an_author_that_has_lost_its_copy_gets_it_back_before_the_file_goes(world):
    alice, bob = world.pair(FILES)
    lose(alice, "d/a")
    deselect(bob)
    meet(alice, bob)
    assert (alice.files(), bob.files(), told(bob)) == (FILES, {"kept": "1"}, "")


@pytest.mark.parametrize("fate", ["deleted", "changed at its start"])
def test_a_peer_whose_large_file_is_not_what_its_index_says_is_no_holder(world, fate):
    alice, bob = world.pair({"kept": "1", "large": noise(3 * 2**20)})
    deselect(bob)
    if fate == "deleted":
        (alice.folder / "large").unlink()
    else:
        with (alice.folder / "large").open("r+b") as file:
            file.write(b"other")
        os.utime(alice.folder / "large", (1, 1))
    meet(alice, bob, scan=False)
    assert "large" in bob.files()


def test_a_mirror_counts_as_a_holder_once_it_has_the_content(sealed_world):
    alice, bob = sealed_world.pair(FILES)
    mirror = sealed_world.mirror(alice)
    deselect(bob)
    meet(bob, mirror)
    assert bob.files() == {"kept": "1"}
    folders.only(bob.device, "notes", [])
    meet(bob, mirror)
    assert bob.files() == FILES


def test_empty_files_and_links_go_at_once_and_come_back_with_no_peer(world):
    alice, bob = world.pair({"kept": "1", "empty": ""})
    (alice.folder / "link").symlink_to("kept")
    meet(alice, bob)
    deselect(bob)
    assert (tree(bob.folder), told(bob)) == ({"kept": b"1"}, "")
    folders.only(bob.device, "notes", [])
    assert tree(bob.folder) == tree(alice.folder)


def test_each_side_of_a_conflict_stays_until_it_has_a_holder(world):
    alice, bob = world.pair(FILES)
    reader = world.member("reader", alice)
    for node in (alice, bob):
        node.write("d/a", node.name)
        meet(node, reader)
    lose(bob, "d/a")
    deselect(reader)
    assert sorted(reader.files().values()) == ["1", "alice", "bob"]
    folders.only(alice.device, "notes", ["kept"])
    meet(alice, reader)
    assert sorted(reader.files().values()) == ["1", "bob"]
    meet(bob, reader)
    assert (reader.files(), told(reader)) == ({"kept": "1"}, "")


def test_a_file_that_is_edited_while_it_waits_stays_and_is_reported(world):
    alice, bob = world.pair(FILES)
    deselect(bob)
    bob.write("d/a", "edited here")
    meet(alice, bob)
    assert (bob.files()["d/a"], alice.files()) == ("edited here", FILES)
    assert "kept and not sent" in bob.problems()["d/a"]
    folders.only(bob.device, "notes", [])
    meet(alice, bob)
    assert (alice.files()["d/a"], told(bob)) == ("edited here", "")


def test_a_waiting_file_stays_while_nobody_holds_its_successor(world):
    alice, bob = world.pair(FILES)
    deselect(bob)
    alice.write("d/a", "newer")
    alice.scan()
    lose(alice, "d/a")
    meet(alice, bob)
    assert bob.files() == FILES
    alice.write("d/a", "newest")
    meet(alice, bob)
    assert (bob.files(), told(bob)) == ({"kept": "1"}, "")


def test_an_answer_that_could_not_be_acted_on_in_time_does_not_count(world):
    alice, bob = world.pair(FILES)
    deselect(bob)
    bob.folder.rename(world.root / "away")
    meet(alice, bob)
    world.now += DAY
    (world.root / "away").rename(bob.folder)
    bob.scan()
    assert bob.files() == FILES
    meet(alice, bob)
    assert bob.files() == {"kept": "1"}


def undo_a_mass_deletion(node):
    for name in ("d0", "d1"):
        shutil.rmtree(node.folder / name)
    node.scan()
    return questions.confirm(node.device, "notes", undo=True).hints


@pytest.mark.parametrize("has_peer", [False, True])
def test_undoing_the_deletion_of_files_that_no_peer_had_is_reported_and_can_be_given_up(world, has_peer):
    alice = world.owner({**MANY, "kept": "1"})
    nodes = [alice, *([world.member("bob", alice)] if has_peer else [])]
    hints = undo_a_mass_deletion(alice)
    for other in nodes[1:]:
        meet(alice, other)
    [problem] = alice.status().problems
    assert "102 files" in problem.message and "51 in d0/, 51 in d1/" in problem.message
    assert "willowd confirm notes" in problem.message and "cannot come back" in hints[-1]
    questions.confirm(alice.device, "notes", undo=False, path="d0")
    assert "51 files" in told(alice)
    questions.confirm(alice.device, "notes", undo=False)
    for other in nodes[1:]:
        meet(alice, other)
    for node in nodes:
        assert (node.ls(), told(node), node.status().spaces[0].files_to_fetch) == (["kept"], "", 0)


def test_a_file_that_was_given_up_comes_back_from_a_device_that_has_it_after_all(world):
    alice, bob = world.pair(FILES)
    lose(alice, "d/a")
    questions.confirm(alice.device, "notes", undo=False)
    meet(alice, bob)
    assert sorted(alice.files().values()) == sorted(FILES.values())


def test_another_devices_file_that_peers_lack_is_reported_after_a_while_and_never_given_up(world):
    alice = world.owner(FILES)
    bob = world.member("bob", alice, write=True)
    lose(alice, "d/a")
    meet(alice, bob)
    assert told(bob) == ""
    world.now += 8 * DAY
    meet(alice, bob)
    bob.device.engine.sweep()
    assert "willowd rm notes/d/a" in told(bob)
    with pytest.raises(UserError):
        questions.confirm(bob.device, "notes", undo=False)
    sending = PeerReport(
        alice.id, None, "", ["notes"], level=False, sending=[], bytes_sent=0, bytes_received=0
    )
    assert status(bob.device, DaemonReport("", [sending])).problems == []


def test_content_that_is_on_its_way_through_a_chain_is_not_reported(world):
    alice = world.owner({"large": noise(3 * 2**20)})
    bob, carol = (world.member(name, alice) for name in ("bob", "carol"))
    first = Meeting(alice, bob)
    while not bob.status().spaces[0].files_to_fetch:
        first.turn()
    meet(bob, carol)
    world.now += 600 * SECOND
    assert (carol.status().spaces[0].files_to_fetch, told(bob), told(carol)) == (1, "", "")
    first.close()
