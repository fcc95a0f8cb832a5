"""A full scan goes in steps. Edits pass between them, and what needs the whole folder waits for the last."""

import os
import shutil

import pytest

from tests.support.faults import believing
from tests.support.world import meet, noise
from willowd.commands import spaces
from willowd.engine import scans
from willowd.folders import read_ahead, scanner
from willowd.folders.names import NameRules
from willowd.folders.rollback import is_being_copied
from willowd.folders.tree import Tree

FILES = {f"{directory}/{number}": f"{directory}{number}" for directory in "abcd" for number in range(5)}

needs_modes = pytest.mark.posix("modes, without which a folder that has files is scanned in one go")


@pytest.fixture(autouse=True)
def short_steps(monkeypatch):
    monkeypatch.setattr(scans, "STEP", 3)
    monkeypatch.setattr(scanner, "_NAMES", 2)


def is_scanning(node):
    return node.device.engine.is_scanning(node.space.folders[0])


def finish(node):
    while is_scanning(node):
        node.scan_step()
    node.work()


@needs_modes
def test_a_peers_edit_is_written_and_a_save_is_sent_before_the_scan_ends(world):
    alice, bob = world.pair(FILES)
    bob.write("d/4", "while stopped")
    bob.restart()
    bob.scan_step()
    alice.write("c/0", "alice's")
    alice.scan()
    bob.write("d/0", "bob's")
    bob.hint(bob.space.folders[0], [(b"d", b"0")])
    assert not meet(alice, bob, turns=30, scan=False).level
    assert (bob.files()["c/0"], alice.files()["d/0"], is_scanning(bob)) == ("alice's", "bob's", True)
    finish(bob)
    meet(alice, bob, scan=False)
    assert alice.files() == bob.files() == FILES | {"c/0": "alice's", "d/0": "bob's", "d/4": "while stopped"}


def test_an_edit_that_the_scan_has_not_reached_is_not_overwritten(world):
    alice, bob = world.pair(FILES)
    bob.write("d/4", "bob's")
    bob.restart()
    bob.scan_step()
    alice.write("d/4", "alice's")
    alice.scan()
    meet(alice, bob, turns=30, scan=False)
    finish(bob)
    meet(alice, bob)
    assert {"alice's", "bob's"} < set(bob.files().values()) and alice.files() == bob.files()


@pytest.mark.parametrize("interruption", [None, "stop", "error", "pause"])
def test_a_mass_deletion_is_judged_whole_however_little_the_scan_has_seen(world, monkeypatch, interruption):
    files = {f"{directory}/{number}": "text" for directory in "abc" for number in range(60)}
    alice, bob = world.pair(files)
    for directory in "abc":
        for file in (bob.folder / directory).iterdir():
            file.unlink()
    [folder] = bob.space.folders
    while not bob.store.files.has_missing(folder):
        bob.scan_step()
    if interruption == "stop":
        bob.restart()
    if interruption == "pause":
        away = bob.folder.rename(bob.folder.with_name("away"))
        bob.scan_step()
        away.rename(bob.folder)
    if interruption == "error":
        with monkeypatch.context() as patch:
            patch.setattr(scanner.Scanner, "walk", lambda *_: os.stat(world.root / "missing"))
            with pytest.raises(FileNotFoundError):
                bob.scan_step()
    bob.device.engine.release_deletions(folder)
    finish(bob)
    meet(alice, bob)
    assert (alice.files(), bob.status().spaces[0].held_deletions) == (files, 180)


def test_a_directory_that_became_a_file_makes_no_conflict(world):
    alice, bob = world.pair(FILES)
    shutil.rmtree(bob.folder / "a")
    bob.write("a", "a file now")
    bob.is_quiet = False
    bob.scan_step()
    bob.work()
    finish(bob)
    meet(alice, bob)
    assert [name for name in alice.files() if name.startswith("a")] == ["a"]


def test_refs_are_not_published_before_their_objects(world):
    alice = world.owner()
    objects = {f".git/objects/ab/{number}": str(number) for number in range(9)}
    alice.write_all(objects | {".git/HEAD": "head", ".git/refs/heads/main": "ref", "later/a": "text"})
    while not alice.entries_at(".git/refs/heads/main"):
        alice.scan_step()
    assert all(map(alice.entries_at, objects))


def test_large_files_are_read_between_steps_and_the_scan_does_not_end_without_them(world, monkeypatch):
    monkeypatch.setattr(read_ahead, "LARGE", 1000)
    alice = world.node("alice")
    alice.write_all({"large": noise(2000), "small": "text"})
    os.utime(alice.folder / "large", (1, 1))
    spaces.create(alice.device, "notes", str(alice.folder))
    [folder], engine = alice.space.folders, alice.device.engine
    unread = set()
    while not engine.scan_awaits_reading(folder):
        unread |= engine.scan_step(folder).left_unread
    alice.write("saved", "meanwhile")
    engine.scan(folder, [(b"saved",)], quick=True)
    assert (unread, alice.entries_at("large"), len(alice.entries_at("saved"))) == ({(b"large",)}, [], 1)
    assert alice.store.phases.awaits_scan(folder)
    engine.scan_step(folder)
    assert alice.entries_at("large") and not alice.store.phases.awaits_scan(folder)


def test_entries_that_arrive_during_a_first_scan_are_written_after_it(world):
    alice = world.node("alice")
    alice.write_all(FILES)
    spaces.create(alice.device, "notes", str(alice.folder))
    alice.scan_step()
    bob = world.member("bob", alice, write=True)
    bob.write("new", "bob's")
    bob.scan()
    meet(alice, bob, turns=40, scan=False)
    assert alice.entries_at("new") and is_scanning(alice)
    finish(alice)
    meet(alice, bob, scan=False)
    assert alice.files()["new"] == "bob's"


def test_a_problem_stays_during_a_scan_and_goes_only_if_it_is_not_found_again(world):
    alice = world.owner(FILES | {"a/.willowignore.txt": "", "d/.willowignore.txt": ""})
    (alice.folder / "a/.willowignore.txt").unlink()
    alice.scan_step()
    assert "d/.willowignore.txt" in alice.problems()
    finish(alice)
    assert list(alice.problems()) == ["d/.willowignore.txt"]


@needs_modes
def test_a_ref_that_is_saved_during_a_scan_goes_out_with_objects_that_it_has_not_reached(world):
    alice = world.owner(FILES | {"z/.git/refs/heads/main": "first"})
    alice.write("z/.git/objects/aa/1", "made while stopped")
    alice.restart()
    alice.scan_step()
    alice.write("z/.git/refs/heads/main", "second")
    alice.hint(alice.space.folders[0], [(b"z", b".git", b"refs", b"heads", b"main")])
    assert alice.entries_at("z/.git/objects/aa/1") and is_scanning(alice)


@pytest.mark.parametrize("change", ["a peer's", "a save"])
@needs_modes
def test_nothing_passes_into_or_out_of_a_folder_that_was_moved_in_while_stopped(world, change):
    alice, bob = world.pair(FILES)
    (bob.folder / "z").mkdir()
    meet(alice, bob)
    (inner := world.root / "inner").mkdir()
    spaces.create(bob.device, "other", str(inner))
    (inner / "own").write_text("the other space's")
    (bob.folder / "z").rmdir()
    inner.rename(bob.folder / "z")
    bob.restart()
    bob.scan_step()
    if change == "a save":
        bob.hint(bob.space.folders[0], [(b"z", b"own")])
    else:
        alice.write("z/secret", "this space's")
        alice.scan()
    meet(alice, bob, turns=40, scan=False)
    assert is_scanning(bob)
    assert not (bob.folder / "z/secret").exists() and "z/own" not in alice.files()


@pytest.mark.parametrize("by_peer", [False, True])
@needs_modes
def test_a_name_whose_case_changes_between_steps_does_not_come_back(world, monkeypatch, by_peer):
    alice = world.owner({f"f{number}": "text" for number in range(9)} | {"readme": "text"})
    bob, name = world.member("bob", alice, write=True), Tree.name
    believing(bob, monkeypatch, names=NameRules(ignores_case=True))

    def in_any_case(tree, path):
        listed = tree.children(()) if tree.names.ignores_case and len(path) == 1 else []
        return name(tree, next(((other,) for other in listed if other.lower() == path[0].lower()), path))

    monkeypatch.setattr(Tree, "name", in_any_case)
    meet(alice, bob)
    bob.scan_step()
    renamer = alice if by_peer else bob
    (renamer.folder / "readme").rename(renamer.folder / "README")
    renamer.write("README", "edited")
    renamer.hint(renamer.space.folders[0], [(b"readme",), (b"README",)])
    renamer.work()
    meet(alice, bob, turns=40, scan=False)
    assert "README" in bob.files() and is_scanning(bob)
    finish(bob)
    meet(alice, bob, scan=False)
    assert [name for name in alice.files() if not name.startswith("f")] == ["README"]


@needs_modes
def test_rules_that_a_peer_has_lifted_follow_a_rename_that_no_scan_has_seen_yet(world):
    alice, bob = world.pair(FILES | {"y/.willowignore": "secret\n", "y/secret": "text"})
    bob.write("y/.willowignore", "other\n")
    meet(alice, bob)
    (alice.folder / "y").rename(alice.folder / "z")
    alice.restart()
    bob.write("y/.willowignore", "other\nmore\n")
    bob.scan()
    alice.scan_step()
    meet(alice, bob, turns=40, scan=False)
    assert is_scanning(alice)
    alice.restart()
    meet(alice, bob)
    meet(alice, bob)
    assert "z/.willowignore" in bob.files() and "z/secret" not in bob.files()


def test_every_name_that_rsync_can_give_a_file_counts_as_a_restore_under_way():
    assert all(is_being_copied((name,)) for name in (b".video.Ab3xYz", b".video.abcdef"))
