"""A folder that is put back from a backup, or has lost its marker, undoes nothing unasked."""

import os
import shutil

import pytest

from capabilities.timestamps import SECOND
from tests.support.programs import commit, git
from tests.support.world import meet
from tests.willowd.merging.test_conflicts import all_meet

OLD = {"edited": "old", "deleted": "old", "same": "old", "gone/a": "old"}
NEW = {"edited": "new", "added": "new", "same": "old"}


def back_up_then_move_on(world, who="bob"):
    """Returns Alice, Bob, and a copy of Alice's folder from before the changes of `who`."""
    alice, bob = world.pair(OLD)
    shutil.copytree(alice.folder, world.root / "backup")
    author = bob if who == "bob" else alice
    author.write_all({"edited": "new", "added": "new"})
    (author.folder / "deleted").unlink()
    shutil.rmtree(author.folder / "gone")
    meet(alice, bob)
    return alice, bob, world.root / "backup"


def put_back(backup, node, copy=shutil.copy2):
    shutil.rmtree(node.folder)
    shutil.copytree(backup, node.folder, copy_function=copy)


@pytest.mark.parametrize("undo", [False, True])
@pytest.mark.parametrize("who", ["alice", "bob"])
@pytest.mark.parametrize("how", ["running", "stopped", "with new times"])
def test_a_folder_that_is_put_back_undoes_nothing_until_the_user_says_so(world, how, who, undo):
    alice, bob, backup = back_up_then_move_on(world, who)
    put_back(backup, alice, shutil.copy if how == "with new times" else shutil.copy2)
    if how == "stopped":
        alice.restart()
    alice.write("later", "goes on")
    for _ in range(2):
        meet(alice, bob)
        alice.restart()
    assert (alice.files(), bob.files()) == ({**OLD, "later": "goes on"}, {**NEW, "later": "goes on"})
    assert not (bob.folder / "gone").exists()
    assert any("put back from a backup" in problem.message for problem in alice.status().problems)
    alice.confirm(undo=undo)
    assert all_meet(alice, bob) == {**(NEW if undo else OLD), "later": "goes on"}
    assert alice.status().spaces[0].state != "in trouble"
    (alice.folder / "edited").unlink()
    assert "edited" not in all_meet(alice, bob)


def test_an_edit_of_a_file_that_was_put_back_does_not_replace_the_newer_version_and_is_kept(world):
    alice, bob, backup = back_up_then_move_on(world)
    put_back(backup, alice)
    alice.write_all({"edited": "old, edited", "same": "edited"})
    meet(alice, bob)
    assert bob.files() == {**NEW, "same": "edited"}
    alice.confirm(undo=True)
    assert all_meet(alice, bob) == {**NEW, "same": "edited"}
    assert len("old, edited") in [past.size for past in alice.history("notes/edited")]


@pytest.mark.parametrize("marker", ["first", "last"])
def test_a_restore_that_the_daemon_watches_file_by_file_undoes_nothing(world, marker):
    alice, bob, backup = back_up_then_move_on(world)
    alice.is_quiet = False
    steps = [lambda name=name: shutil.copy2(backup / name, alice.folder) for name in ("edited", "deleted")]
    steps.append((alice.folder / "added").unlink)
    steps.insert(
        0 if marker == "first" else 3,
        lambda: shutil.copytree(backup / ".willowd", alice.folder / ".willowd", dirs_exist_ok=True),
    )
    for step in steps:
        step()
        alice.scan()
    alice.device.engine.release_deletions(alice.space.folders[0])
    meet(alice, bob)
    assert bob.files() == NEW


@pytest.mark.parametrize(("count", "asks"), [(10, False), (11, True)])
def test_many_files_that_go_back_at_once_are_held_even_if_the_marker_does_not(world, count, asks):
    alice, bob = world.pair({f"d/{number}": "old" for number in range(count)})
    for file in (alice.folder / "d").iterdir():
        os.utime(file, (5, 5))
    shutil.copytree(alice.folder / "d", world.root / "backup")
    bob.write_all(dict.fromkeys(bob.files(), "new"))
    all_meet(alice, bob)
    shutil.copytree(world.root / "backup", alice.folder / "d", dirs_exist_ok=True)
    meet(alice, bob)
    assert (set(bob.files().values()), bool(alice.problems())) == ({"new" if asks else "old"}, asks)


def test_a_folder_whose_marker_git_has_cleaned_away_resumes_and_says_what_history_it_lost(world):
    alice, bob = world.pair({"a": "old"})
    bob.write("a", "new")
    git(alice.folder, "init", "-q", "--template=")
    meet(alice, bob)
    git(alice.folder, "add", "a")
    commit(alice.folder, "b")
    meet(alice, bob)
    git(alice.folder, "clean", "-fdxq")
    alice.write("a", "edited meanwhile")
    alice.scan()
    assert "cannot sync" in alice.problems()[""]
    world.now += 2 * SECOND
    bob.write("c", "bob's")
    files = all_meet(alice, bob)
    assert (files["a"], files["c"]) == ("edited meanwhile", "bob's")
    assert "has lost 1 earlier version" in alice.problems()[""]
    (alice.folder / "a").unlink()
    assert "a" not in all_meet(alice, bob)


def test_files_that_went_together_with_the_marker_are_not_deleted_unasked(world):
    alice, bob = world.pair(OLD)
    shutil.rmtree(alice.folder / ".willowd")
    (alice.folder / "deleted").unlink()
    alice.restart()
    meet(alice, bob)
    assert (bob.files(), alice.status().spaces[0].held_deletions) == (OLD, 1)


@pytest.mark.parametrize("what", ["emptied", "a copy"])
def test_a_directory_that_is_not_the_folder_gets_no_new_marker(world, what):
    alice, bob, backup = back_up_then_move_on(world)
    alice.folder.rename(world.root / "away")
    shutil.rmtree(backup / ".willowd")
    backup.rename(alice.folder) if what == "a copy" else alice.folder.mkdir()
    alice.restart()
    meet(alice, bob)
    assert (bob.files(), "cannot sync" in alice.problems()[""]) == (NEW, True)
    assert not (alice.folder / ".willowd").exists()


def test_what_went_out_before_the_old_marker_came_is_named(world):
    alice, bob, backup = back_up_then_move_on(world)
    shutil.copy2(backup / "edited", alice.folder)
    (alice.folder / "added").unlink()
    alice.write("same", "an ordinary edit")
    meet(alice, bob)
    shutil.copytree(backup / ".willowd", alice.folder / ".willowd", dirs_exist_ok=True)
    alice.scan()
    assert {path for path, text in alice.problems().items() if "just before" in text} == {"added", "edited"}
