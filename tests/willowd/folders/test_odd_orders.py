"""Ordinary events in an order that once led to a loss, a loop or a crash."""

import os
import shutil

import pytest

from capabilities.timestamps import SECOND
from tests.support.world import World, meet
from tests.willowd.merging.test_conflicts import all_meet

RULES = ".willowignore"


def back_up_folder(node):
    """Returns a function that puts the folder back, marker and all."""
    shelf = shutil.copytree(node.folder, node.world.root / "backup")

    def put_back():
        shutil.rmtree(node.folder)
        shutil.copytree(shelf, node.folder)

    return put_back


def edit_in_turn(author, other, *contents):
    for content in contents:
        author.write("a", content)
        meet(author, other)


def test_a_reader_comes_to_rest_while_its_open_file_stands_where_a_directory_should(world):
    alice, bob = world.pair({"a": "shared"}, write=False)
    bob.max_batches = 100
    (alice.folder / "a").unlink()
    alice.write("a/b", "inside")
    bob.write("a", "Bob's own")
    with (bob.folder / "a").open("a"):
        meet(alice, bob)
    assert bob.files() == {"a": "Bob's own"}


def test_a_new_file_can_be_sent_from_where_only_a_peers_files_imply_a_directory(world):
    alice, bob = world.pair()
    alice.put("notes/a/b", "inside")
    bob.write("a", "a file")
    meet(alice, bob, scan=False)
    assert sorted(all_meet(alice, bob).values()) == ["a file", "inside"]


def test_a_file_arrives_once_the_rule_goes_that_was_all_that_its_directory_held(world):
    alice, bob = world.pair({f"d/{RULES}": "a\n"})
    alice.put("notes/d/a", "shared")
    meet(alice, bob)
    (bob.folder / "d" / RULES).unlink()
    assert all_meet(alice, bob) == {"d/a": "shared"}


@pytest.mark.parametrize("sealed", [False, True])
def test_a_touch_does_not_cost_the_file_that_its_restored_author_replaces_unseen(tmp_path, sealed):
    with World(tmp_path, sealed=sealed) as world:
        alice, bob = world.pair()
        restore = alice.back_up(alice.home, alice.folder)
        edit_in_turn(alice, bob, "first")
        os.utime(bob.folder / "a", (1000, 1000))
        bob.scan()
        restore()
        alice.write("a", "second")
        assert sorted(all_meet(alice, bob).values()) == ["first", "second"]


def test_a_backup_from_before_the_marker_was_lost_undoes_nothing(world):
    alice, bob = world.pair({"a": "1", "b": "same"})
    edit_in_turn(alice, bob, "22", "333", "older")
    put_back = back_up_folder(alice)
    alice.write("added", "new")
    meet(alice, bob)
    shutil.rmtree(alice.folder / ".willowd")
    for _ in range(2):
        alice.scan()
        world.now += 3 * SECOND
    put_back()
    meet(alice, bob)
    assert "added" in bob.files()


def test_a_backup_that_is_newer_than_a_restored_home_undoes_nothing(world):
    alice, bob = world.pair({"a": "1"})
    restore = alice.back_up(alice.home, alice.folder)
    edit_in_turn(alice, bob, *("x" * length for length in range(2, 9)))
    put_back = back_up_folder(alice)
    restore()
    alice.write("added", "new")
    meet(alice, bob)
    put_back()
    meet(alice, bob)
    assert "added" in bob.files()


def test_an_ignored_file_from_a_backup_does_not_replace_the_newer_one_when_its_rule_goes(world):
    alice, bob = world.pair({"a": "older"})
    put_back = back_up_folder(alice)
    edit_in_turn(bob, alice, "the newer")
    put_back()
    alice.write(RULES, "a\n")
    alice.scan()
    world.now += 2 * 3600 * SECOND
    alice.scan()
    (alice.folder / RULES).unlink()
    assert "the newer" in all_meet(alice, bob).values()


def test_an_uncovered_file_from_a_backup_is_part_of_the_question_about_the_backup(world):
    alice, bob = world.pair({"a": "older"})
    put_back = back_up_folder(alice)
    edit_in_turn(bob, alice, "the newer")
    bob.write(RULES, "a\n")
    meet(alice, bob)
    (bob.folder / RULES).unlink()
    bob.write("added", "new")
    meet(alice, bob)
    put_back()
    alice.confirm(undo=True)
    meet(alice, bob)
    assert alice.files() == {"a": "the newer", "added": "new"}


def test_a_save_after_the_answer_about_a_backup_is_not_discarded_with_it(world):
    alice, bob = world.pair({"a": "older"})
    put_back = back_up_folder(alice)
    edit_in_turn(bob, alice, "the newer")
    put_back()
    alice.scan()
    alice.write(RULES, "a\n")
    alice.confirm(undo=True)
    alice.write("a", "saved afterwards")
    (alice.folder / RULES).unlink()
    meet(alice, bob)
    assert (alice.files()["a"], bob.files()["a"]) == ("saved afterwards", "the newer")


def test_a_new_file_under_a_name_that_the_backup_lacked_does_not_replace_the_newer_one(world):
    alice, bob = world.pair({"b": "same"})
    put_back = back_up_folder(alice)
    edit_in_turn(bob, alice, "the newer")
    put_back()
    alice.scan()
    alice.write("a", "made without seeing it")
    os.utime(alice.folder / "a", ns=(0, (bob.folder / "a").stat().st_mtime_ns + 10**9))
    meet(alice, bob)
    assert bob.files()["a"] == "the newer"


def test_a_rule_that_a_restored_device_removed_in_its_lost_past_uncovers_nothing_unasked(world):
    alice, bob = world.pair({RULES: "a\n"})
    restore = alice.back_up(alice.home, alice.folder)
    (alice.folder / RULES).unlink()
    meet(alice, bob)
    restore()
    alice.write("a", "secret")
    for _ in range(2):
        meet(alice, bob)
    assert (alice.files(), bob.files()) == ({"a": "secret"}, {})
