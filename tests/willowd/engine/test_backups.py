"""Homes and folders that are copied, put back or moved, and clocks that are wrong for a while."""

import os
import shutil

import pytest

from tests.support.world import DAY, meet, tree
from tests.willowd.merging.test_conflicts import all_meet, plain
from willowd.commands import leaving, relocating
from willowd.errors import UserError


def lose_times(directory):
    """As `tar` does."""
    for file in filter(os.path.isfile, directory.rglob("*")):
        os.utime(file, ns=(0, file.stat().st_mtime_ns // 10**9 * 10**9))


@pytest.mark.parametrize("edits", [1, 20])
def test_a_touch_contests_no_edit_and_undoes_no_deletion(world, edits):
    alice, bob = world.pair({"edited": "old", "deleted": "old", "touched": "old"})
    for number in range(edits, 0, -1):
        alice.write_all({"edited": str(number), "deleted": str(number)})
        alice.scan()
    (alice.folder / "deleted").unlink()
    alice.scan()
    for name in bob.files():
        os.utime(bob.folder / name, (5, 5))
    bob.scan()
    assert all_meet(alice, bob) == {"edited": "1", "touched": "old"}
    assert (alice.folder / "touched").stat().st_mtime == 5


def test_a_mirror_gets_all_that_it_wants_after_a_touch(sealed_world):
    alice, bob = sealed_world.pair({"edited": "old", "touched": "old"})
    alice.write("edited", "new")
    for name in bob.files():
        os.utime(bob.folder / name, (5, 5))
    meet(alice, bob)
    meet(mirror := sealed_world.mirror(alice), bob)
    meet(carol := sealed_world.member("carol", alice), mirror)
    assert (mirror.status().spaces[0].files_to_fetch, carol.files()) == (
        0,
        {"edited": "new", "touched": "old"},
    )


def test_coming_to_content_that_another_has_had_and_replaced_is_an_edit(world):
    alice, bob = world.pair({"a": "off"})
    for node, text in ((alice, "on"), (alice, "off"), (bob, "on")):
        node.write("a", text)
        node.scan()
    assert plain(all_meet(alice, bob)) == [("a", "on"), ("a*", "off")]


@pytest.mark.parametrize("how", ["rounded", "copied"])
def test_a_backup_that_loses_times_undoes_none_of_the_devices_later_work(world, how):
    alice, bob = world.pair({"edited": "1", "deleted": "1"})
    restore = alice.back_up(alice.home, alice.folder)
    for name in alice.files() if how == "copied" else ():  # so that no copy gets its original's inode
        os.link(alice.folder / name, world.root / name)
    alice.write("edited", "2")
    (alice.folder / "deleted").unlink()
    meet(alice, bob)
    restore()
    lose_times(alice.folder) if how == "rounded" else [os.utime(alice.folder / n) for n in alice.files()]
    assert all_meet(alice, bob) == {"edited": "2"}


def test_a_backup_that_loses_times_keeps_the_history_and_sends_none_of_it(world):
    alice, bob = world.pair({"edited": "one", "deleted": "secret"})
    alice.write("edited", "two")
    (alice.folder / "deleted").unlink()
    meet(alice, bob)
    lose_times(bob.folder)
    assert all_meet(alice, bob) == {"edited": "two"}
    assert sorted(past.path for past in bob.history()) == ["deleted", "edited"]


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
            relocating.relocate(bob.device, str(directory))
    shutil.rmtree(old)
    bob.write("edited", "new")
    (bob.folder / "deleted").unlink()
    bob.scan()
    assert "willowd relocate" in bob.problems()[""]
    with pytest.raises(UserError, match=r"2 files changed or gone.*deleted, edited"):
        relocating.relocate(bob.device, str(bob.folder))
    relocating.relocate(bob.device, str(bob.folder), force=True)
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
