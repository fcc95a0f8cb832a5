"""Homes and folders that are copied, put back or moved, and clocks that are wrong for a while."""

import os
import shutil

import pytest

from tests.willowd.test_conflicts import all_meet, plain
from tests.world import DAY, meet, tree
from willowd.commands import binding, leaving
from willowd.errors import UserError


def lose_times(directory):
    """As `tar` and `cp` do."""
    for file in filter(os.path.isfile, directory.rglob("*")):
        os.utime(file, (10**9, 10**9))


def test_a_backup_that_loses_times_keeps_the_history_and_sends_none_of_it(world):
    alice, bob = world.pair({"edited": "one", "deleted": "secret"})
    alice.write("edited", "two")
    (alice.folder / "deleted").unlink()
    meet(alice, bob)
    lose_times(bob.folder)
    assert all_meet(alice, bob) == {"edited": "two"}
    assert sorted(past.path for past in bob.history()) == ["deleted", "edited"]


@pytest.mark.parametrize("edits", [0, 20])
def test_a_touch_contests_no_edit_and_undoes_no_deletion(world, edits):
    alice, bob = world.pair({"edited": "old", "deleted": "old"})
    for number in range(edits):
        alice.write("edited", str(number))
        meet(alice, bob)
    alice.write_all({"edited": "new", "deleted": "new"})
    alice.scan()
    (alice.folder / "deleted").unlink()
    alice.scan()
    lose_times(bob.folder)
    bob.scan()
    assert all_meet(alice, bob) == {"edited": "new"}


@pytest.mark.parametrize("steps", [["other", "old"], [None, "old"]], ids=["edited", "deleted"])
def test_going_back_to_earlier_content_is_an_edit_and_is_kept(world, steps):
    alice, bob = world.pair({"a": "old"})
    alice.write("a", "alice's")
    alice.scan()
    for text in steps:
        bob.write("a", text) if text else (bob.folder / "a").unlink()
        bob.scan()
    assert plain(all_meet(alice, bob)) == [("a", "old"), ("a*", "alice's")]


def test_two_versions_that_have_each_passed_through_the_other_are_both_kept(world):
    alice, bob = world.pair({"a": "old"})
    for node, texts in ((alice, "xy"), (bob, "yx")):
        for text in texts:
            node.write("a", text)
            node.scan()
    assert sorted(all_meet(alice, bob).values()) == ["x", "y"]


def test_a_home_that_is_put_back_without_its_folder_takes_no_file_back(world):
    alice, bob = world.pair({"edited": "1", "deleted": "1"})
    restore = bob.back_up(bob.home)
    for text in "23":
        alice.write_all({"edited": text, "deleted": text})
        meet(alice, bob)
    alice.write("edited", "4")
    (alice.folder / "deleted").unlink()
    alice.scan()
    restore()
    assert all_meet(bob, alice) == {"edited": "4"}


def test_the_key_and_spaces_db_are_a_whole_backup_even_while_the_home_is_open(world):
    alice = world.owner({"a": "text"})
    ticket_holder = world.member("bob", alice)
    copy = world.node("copy")
    copy.close()
    shutil.rmtree(copy.home)
    copy.home.mkdir(mode=0o700)
    for name in ("key", "spaces.db"):
        shutil.copy(alice.home / name, copy.home)
    copy.open()
    assert [grant.receiver for grant in copy.grants()] == [alice.id, ticket_holder.id]


def test_files_are_served_again_after_spaces_db_is_lost_and_the_space_joined_again(world):
    alice, bob = world.pair({"a": "text"})
    bob.close()
    (bob.home / "spaces.db").unlink()
    bob.open()
    bob.join(alice.grant("notes", bob), bob.folder)
    meet(alice, bob)
    meet(carol := world.member("carol", alice), bob)
    assert (bob.cat("notes/a"), carol.files()) == (b"text", {"a": "text"})


def test_a_damaged_spaces_db_is_named(world):
    alice = world.owner()
    alice.close()
    (alice.home / "spaces.db").write_bytes(b"damage" * 1000)
    with pytest.raises(UserError, match=r"spaces\.db is damaged; restore"):
        alice.open()


def test_a_moved_folder_is_followed_with_its_history_and_what_was_done_meanwhile(world):
    alice, bob = world.pair({"a": "old", "edited": "old", "deleted": "old"})
    alice.write("a", "new")
    meet(alice, bob)
    old, bob.folder = bob.folder, world.root / "elsewhere"
    shutil.copytree(old, bob.folder)
    for directory, refusal in ((bob.folder, "is still in"), (alice.folder, "is no folder of this device")):
        with pytest.raises(UserError, match=refusal):
            binding.relocate(bob.device, str(directory))
    shutil.rmtree(old)
    bob.write("edited", "new")
    (bob.folder / "deleted").unlink()
    bob.scan()
    assert "willowd relocate" in bob.problems()[""]
    binding.relocate(bob.device, str(bob.folder))
    assert all_meet(alice, bob) == {"a": "new", "edited": "new"}
    assert ([past.path for past in bob.history()], bob.problems(), old.exists()) == (["a"], {}, False)


def test_a_folder_of_a_newer_release_is_left_alone(world):
    alice, bob = world.pair({"a": "text"})
    (bob.folder / ".willowd/id").write_bytes(b"willowd-folder-2\0")
    before = tree(bob.folder / ".willowd")
    assert "newer willowd" in bob.problems()[""]
    leaving.leave(bob.device, "notes")
    with pytest.raises(UserError, match="newer willowd"):
        bob.join(alice.grant("notes", bob), bob.folder)
    assert tree(bob.folder / ".willowd") == before


def test_a_clock_that_is_far_ahead_for_some_hours_drops_no_history(world):
    alice, bob = world.pair({"a": "old"})
    alice.write("a", "new")
    meet(alice, bob)
    (stray := bob.folder / ".willowd/spool/x.stray").write_text("a save")
    for bob.skew in (365 * DAY, 365 * DAY + DAY // 2, 0):
        assert (len(bob.history()), stray.exists()) == (1, True)
    for bob.skew in (365 * DAY, 366 * DAY):
        bob.history()
    assert (bob.history(), stray.exists()) == ([], False)


def test_a_file_that_is_dated_past_the_end_of_a_grant_is_reported_until_it_is_renamed(world):
    alice = world.owner({"other": "text"})
    alice.skew = 30 * DAY
    alice.put("notes/a", "early")
    alice.skew = 0
    alice.put("notes/a", "late")
    assert alice.problems() == {}
    meet(alice, bob := world.member("bob", alice, lifetime=7 * DAY))
    assert (bob.files(), list(alice.problems())) == ({"other": "text"}, ["a"])
    (alice.folder / "a").rename(alice.folder / "b")
    meet(alice, bob)
    assert (bob.files(), alice.problems()) == ({"other": "text", "b": "late"}, {})
