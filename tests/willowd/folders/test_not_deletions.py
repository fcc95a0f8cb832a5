"""What looks like a deletion, and is not."""

import errno
import os
import shutil

import pytest

from tests.support.faults import refusing
from tests.support.programs import git
from tests.support.world import meet, noise, tree
from willowd.commands import folders, leaving, questions
from willowd.errors import IndexDamaged, UserError

FILES = {"a": "1", "d/b": "2", "d/e/c": "3"}
MANY = {f"d{n % 3}/{n}": "same" if n % 2 else f"file {n}" for n in range(210)}


@pytest.mark.parametrize("how", ["gone", "unmounted", "another folder in its place"])
def test_a_folder_that_is_not_there_pauses_and_resumes_by_itself(world, how):
    alice, bob = world.pair(FILES)
    away = world.root / "away"
    bob.folder.rename(away)
    if how == "unmounted":
        bob.folder.mkdir()
    if how == "another folder in its place":
        shutil.copytree(alice.folder / ".willowd", bob.folder / ".willowd")
    before = tree(bob.folder)
    alice.write("new", "4")
    assert not meet(alice, bob).exchanges[0].whole
    bob.restart()
    meet(alice, bob)
    assert (alice.files(), tree(bob.folder)) == ({**FILES, "new": "4"}, before)
    assert "cannot sync" in bob.problems()[""]

    shutil.rmtree(bob.folder, ignore_errors=True)
    away.rename(bob.folder)
    assert meet(alice, bob).exchanges[0].whole
    assert (bob.files(), bob.problems()) == ({**FILES, "new": "4"}, {})


@pytest.mark.parametrize("code", [errno.EACCES, errno.EIO])
@pytest.mark.parametrize(("function", "name"), [("open", "d"), ("lstat", "d"), ("open", "b"), ("lstat", "b")])
def test_what_cannot_be_listed_or_opened_is_reported_tried_again_and_not_deleted(world, function, name, code):
    alice, bob = world.pair(FILES)
    alice.write_all({"a": "edited", "d/b": "edited"})
    with refusing(function, name, code):
        alice.scan()
    assert os.strerror(code) in alice.problems()[{"d": "d", "b": "d/b"}[name]]
    meet(alice, bob, scan=False)
    assert bob.files() == {**FILES, "a": "edited"}
    meet(alice, bob)
    assert (bob.files(), alice.problems()) == (alice.files(), {})


def test_an_ignore_file_that_cannot_be_read_lets_nothing_below_it_out(world):
    alice, bob = world.pair({"d/.willowignore": "secret", "d/a": "1"})
    alice.write_all({"d/secret": "x", "other": "2"})
    with refusing("open", ".willowignore"):
        alice.scan()
    meet(alice, bob, scan=False)
    assert bob.files().keys() == {"d/.willowignore", "d/a", "other"}
    assert alice.problems()


@pytest.mark.parametrize("bind", [True, False])
def test_only_keeps_just_those_paths_here_and_all_on_the_other_devices(world, bind):
    alice = world.owner(FILES)
    bob = world.member("bob", alice, write=True, bind=bind)
    meet(alice, bob)
    folders.only(bob.device, "notes", ["d/e/"])
    alice.write_all({"big": noise(2**20), "d/e/new": "4"})
    assert meet(alice, bob).sent[alice] < 20_000
    assert alice.files().keys() == {*FILES, "big", "d/e/new"}
    assert bob.cat("notes/d/e/new") == b"4"
    assert bob.files() == ({"d/e/c": "3", "d/e/new": "4"} if bind else {})
    with pytest.raises(UserError, match="not kept on this device"):
        bob.cat("notes/a")

    folders.only(bob.device, "notes", [])
    meet(alice, bob)
    assert {name: bob.cat(f"notes/{name}").decode("latin-1") for name in bob.ls()} == alice.files()
    assert (bob.files(), bob.problems()) == (alice.files() if bind else {}, {})


def test_only_does_not_drop_what_this_device_made_and_deleting_that_by_hand_stays_here(world):
    alice, bob = world.pair(FILES)
    bob.write_all({"mine": "not sent yet", "a": "not scanned yet"})
    assert "made here stay" in folders.only(bob.device, "notes", ["d"]).hints[-1]
    assert bob.files().keys() == {*FILES, "mine"}
    meet(alice, bob)
    (bob.folder / "mine").unlink()
    meet(alice, bob)
    assert alice.files() == {**FILES, "mine": "not sent yet", "a": "not scanned yet"}


def test_only_refuses_a_mistyped_path(world):
    _, bob = world.pair(FILES)
    with pytest.raises(UserError, match="nothing at notes/notes/d"):
        folders.only(bob.device, "notes", ["notes/d"])
    assert bob.files() == FILES


@pytest.mark.parametrize("who", [0, 1], ids=["owner", "member"])
@pytest.mark.parametrize("how", ["lost", "garbage", "damaged inside"])
def test_a_lost_index_is_rebuilt_with_no_deletion_conflict_or_transfer(world, who, how):
    nodes = world.pair({**FILES, "big": noise(2**21), "gone": "old", "stale": "old"})
    node, other = nodes[who], nodes[1 - who]
    (other.folder / "gone").unlink()
    other.write("stale", "new")
    page = node.store.index.value("PRAGMA page_size")
    start = page * (node.store.index.value("SELECT rootpage FROM sqlite_master WHERE name = 'files'") - 1)
    node.close()
    index = node.home / "index.db"
    data = index.read_bytes()
    if how == "lost":
        index.unlink()
    else:
        index.write_bytes(
            noise(len(data)) if how == "garbage" else data[:start] + bytes(page) + data[start + page :]
        )
    node.open()
    if how == "damaged inside":
        with pytest.raises(IndexDamaged), node.device:
            node.scan()
        node.open()
    (node.folder / "a").unlink()
    expected = other.files()
    assert sum(meet(node, other).sent.values()) < 50_000
    assert node.files() == other.files() == expected
    assert node.problems() == other.problems() == {}


def delete(node, names):
    for name in names:
        (node.folder / name).unlink()


@pytest.mark.parametrize("undo", [False, True])
def test_a_mass_deletion_is_held_until_it_is_confirmed_or_undone(world, undo):
    alice, bob = world.pair(MANY)
    shutil.rmtree(alice.folder / "d0")
    shutil.rmtree(alice.folder / "d1")
    alice.write("new", "goes on")
    bob.write("d0/0", "edited meanwhile")
    meet(alice, bob)
    alice.restart()
    meet(alice, bob)
    everything = {**MANY, "new": "goes on", "d0/0": "edited meanwhile"}
    assert bob.files() == everything
    assert "has lost 140 files at once" in alice.problems()[""]

    left = alice.files()
    questions.confirm(alice.device, "notes", undo)
    meet(alice, bob)
    assert alice.files() == bob.files() == (everything if undo else {**left, "d0/0": "edited meanwhile"})
    assert alice.problems() == {}
    with pytest.raises(UserError, match="no deletion is held"):
        questions.confirm(alice.device, "notes", undo)


@pytest.mark.parametrize(
    ("total", "deleted", "held"), [(210, 105, 0), (210, 106, 106), (101, 100, 0), (101, 101, 101)]
)
def test_the_guard_takes_more_than_half_and_over_100(world, total, deleted, held):
    names = list(MANY)[:total]
    alice = world.owner({name: MANY[name] for name in names})
    delete(alice, names[:deleted])
    alice.scan()
    assert alice.status().spaces[0].held_deletions == held
    assert len(alice.ls()) == total - deleted + held


def test_putting_some_files_back_does_not_let_the_rest_go_out(world):
    alice = world.owner(MANY)
    delete(alice, MANY)
    alice.scan()
    alice.write_all(dict(list(MANY.items())[:200]))
    alice.scan()
    assert (alice.status().spaces[0].held_deletions, len(alice.ls())) == (10, 210)


def test_a_later_deletion_does_not_wait_with_a_held_one(world):
    alice = world.owner({**MANY, "lock": ""})
    delete(alice, MANY)
    alice.scan()
    delete(alice, ["lock"])
    assert alice.ls() == sorted(MANY)


def test_a_repository_at_the_folders_root_leaves_the_marker_alone(world):
    alice = world.owner({"a": "1"})
    for command in (["init", "-q"], ["clean", "-fdq"]):
        git(alice.folder, *command)
    assert (alice.files().get("a"), alice.problems()) == (None, {})


def test_renaming_everything_is_no_mass_deletion(world):
    alice = world.owner({f"old/{name}": text for name, text in MANY.items()})
    (alice.folder / "old").rename(alice.folder / "new")
    assert alice.ls() == sorted(f"new/{name}" for name in MANY)


def test_the_guard_can_be_switched_off(world):
    alice = world.owner(MANY)
    alice.set("deletion_guard = false")
    delete(alice, MANY)
    assert alice.ls() == []


def test_an_owner_that_has_left_can_take_the_space_up_again(world):
    alice, bob = world.pair(FILES, write=False)
    leaving.leave(alice.device, "notes")
    [ticket] = alice.home.glob("left/*/ticket")
    alice.join(ticket.read_text(), alice.folder)
    meet(alice, bob)
    alice.write("a", "edited")
    meet(alice, bob)
    assert (bob.files()["a"], bob.files().keys()) == ("edited", alice.files().keys())
