"""Changes in a folder that may only be read, and `revert`."""

import shutil

import pytest

from store.fs import disks
from tests.support.systems import NEEDS_LINKS
from tests.support.world import at_rest, meet, tree
from willowd.commands import history, local_changes, reverting
from willowd.errors import UserError
from willowd.merging.versions import Version

SHARED = {"a": "a", "b": "b", "d/c": "c", "e": "e"}


def changes(node):
    return {change.path: change.kind for change in local_changes.listing(node.device, "notes")}


def revert(node, target="notes"):
    return "\n".join(reverting.revert(node.device, target).hints)


def in_history(node):
    kept = node.store.history
    return {
        b"/".join(past.path).decode(): b"".join(kept.read(past)).decode()
        for past in kept.below(node.space.namespace, ())
        if not Version.of_record(past.record).is_directory
    }


@pytest.mark.parametrize("meets_first", [False, True])
def test_every_kind_of_local_change_is_listed_and_reverted_into_the_history(world, meets_first):
    alice, bob = world.pair(SHARED, write=False)
    (bob.folder / "b").unlink()
    (bob.folder / "e").unlink()
    shutil.rmtree(bob.folder / "d")
    mine = {"a": "edited", "d": "now a file", "e/f": "now a directory", "new/deep/g": "new", "empty": ""}
    bob.write_all(mine)
    bob.scan()
    assert changes(bob) == {
        **dict.fromkeys(["a", "d", "e"], "edited"),
        **dict.fromkeys(["b", "d/c"], "deleted"),
        **dict.fromkeys(["e/f", "new", "new/deep", "new/deep/g", "empty"], "new"),
    }
    alice.write("a", "updated")
    if meets_first:
        meet(alice, bob)
    status = bob.status()
    assert status.spaces[0].state != "in trouble" and {p.path for p in status.problems} == set(changes(bob))
    assert "shared version" in bob.problems()["a"] and "shared version" not in bob.problems()["new"]
    assert ("next sync" in revert(bob)) != meets_first
    assert in_history(bob) == mine
    assert at_rest(alice, bob)
    assert tree(bob.folder) == tree(alice.folder) and alice.files() == {**SHARED, "a": "updated"}
    assert (changes(bob), bob.problems()) == ({}, {})
    assert "no local changes" in revert(bob)


def test_revert_leaves_other_places_ignored_files_and_other_folders_alone(world):
    _, bob = world.pair(SHARED, write=False)
    stays = {".willowignore": "*.log\n", "new/x.log": "ignored", "inner/f": "another folder's"}
    bob.write("new/x.log", "ignored")
    bob.scan()  # It is a local change until the rule covers it.
    bob.write_all({**stays, "inner/.willowd/id": "", "new/gone": "1", "d/gone": "2"})
    revert(bob, "notes/d")
    assert "new/gone" in bob.files() and "d/gone" not in bob.files()
    revert(bob)
    assert "left" in revert(bob)
    assert bob.files() == SHARED | stays
    assert changes(bob)["new"] == "new" and "new/x.log" not in in_history(bob)


@NEEDS_LINKS
def test_a_reverted_new_directory_can_be_restored(world):
    _, bob = world.pair(SHARED, write=False)
    bob.write("new/f", "mine")
    (bob.folder / "new/empty").mkdir()
    (bob.folder / "new/link").symlink_to("f")
    before = tree(bob.folder)
    revert(bob)
    assert not (bob.folder / "new").exists()
    history.restore(bob.device, "notes/new", None)
    assert tree(bob.folder) == before


def test_a_save_during_revert_is_kept(world, monkeypatch):
    _, bob = world.pair(SHARED, write=False)
    bob.write("new", "first")
    monkeypatch.setattr(reverting, "_check_nothing_is_lost", lambda *_: bob.write("new", "saved meanwhile"))
    revert(bob)
    bob.scan()
    assert bob.files()["new"] == "saved meanwhile" and changes(bob) == {"new": "new"}


def test_revert_refuses_where_it_would_lose_something_or_has_no_meaning(world):
    alice, bob = world.pair(SHARED, write=False)
    with pytest.raises(UserError, match=r"may write.*history"):
        revert(alice)
    bob.write("a", "x" * 2000)
    bob.set('history_size = "1 kB"')
    with pytest.raises(UserError, match="history_size"):
        revert(bob)
    bob.set("")
    bob.store.pauses.pause(None)
    with pytest.raises(UserError, match="paused"):
        revert(bob)
    bob.store.pauses.resume(None)
    alice.revoke(bob)
    meet(alice, bob)
    with pytest.raises(UserError, match="has ended"):
        revert(bob)
    assert bob.files()["a"] == "x" * 2000


@pytest.mark.parametrize(
    "files", [{f"n{n}": "x" * 900 for n in range(30)}, {"second": "y" * 60_000}], ids=len
)
def test_revert_counts_whole_blocks_and_what_earlier_reverts_have_put_into_the_history(world, files):
    _, bob = world.pair({"a": "1"}, write=False)
    bob.set('history_size = "100 kB"')
    bob.write("first", "z" * 60_000)
    reverting.revert(bob.device, "notes")
    bob.write_all(files)
    with pytest.raises(UserError, match="history would not keep"):
        reverting.revert(bob.device, "notes")


def test_a_reverted_file_is_not_dropped_to_make_room_on_the_disk(world):
    _, bob = world.pair({"a": "1"}, write=False)
    bob.write("thesis", "z" * 60_000)
    reverting.revert(bob.device, "notes")
    bob.store.room.expendable.free(disks.measure(bob.store.directory).device, 10**9)
    assert [past.path for past in bob.history()] == ["thesis"]
