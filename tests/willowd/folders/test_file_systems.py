"""Folders on file systems that lack modes, links or lasting inodes, that ignore case, or that deny access."""

import errno
import os
import stat
import threading
import zlib
from contextlib import closing
from types import SimpleNamespace

import pytest

from store import fs
from store.fs import places
from tests.support.faults import believing, refusing
from tests.support.systems import NEEDS_LINKS, NEEDS_MODES
from tests.support.world import at_rest, meet, meet_all, tree
from willowd.commands import sharing, spaces
from willowd.errors import UserError
from willowd.folders import indexer
from willowd.folders.names import NameRules
from willowd.platform import advice, file_events

IGNORES_CASE = pytest.mark.ignores_case("file systems that ignore case")


def mode(node, name):
    return stat.S_IMODE((node.folder / name).stat().st_mode)


@NEEDS_MODES
def test_a_disk_without_modes_changes_none_and_its_new_files_are_plain(world, monkeypatch):
    alice = world.owner({"script": "1", "closed/inner": "2", "plain": "3"})
    for name, bits in (("script", 0o755), ("closed", 0o700), ("closed/inner", 0o644), ("plain", 0o644)):
        (alice.folder / name).chmod(bits)
    bob, carol = world.member("bob", alice, write=True), world.member("carol", alice)
    believing(bob, monkeypatch, has_modes=False)
    meet(alice, bob)
    (bob.folder / "script").rename(bob.folder / "renamed")
    (bob.folder / "closed").rename(bob.folder / "moved")
    meet(alice, bob)
    bob.write("new", "4")
    for name in bob.files():
        (bob.folder / name).chmod(0o777)
    assert at_rest(alice, bob)
    meet(alice, carol)
    usual = mode(carol, "plain")
    assert {name: mode(carol, name) for name in carol.files()} == {
        "renamed": usual | (usual & 0o444) >> 2,
        "moved/inner": 0o600,
        "plain": usual & 0o666,
        "new": usual,
    }


@NEEDS_MODES
@pytest.mark.parametrize("how", ["in a long scan", "out of a private directory", "over a public file"])
def test_a_private_file_that_moves_on_a_disk_without_modes_stays_private(world, monkeypatch, how):
    monkeypatch.setattr(indexer, "_BATCH_FILES", 1)
    alice = world.owner({"private": "1", "closed/inner": "2", "public": "3"})
    for name, bits in (("private", 0o600), ("closed", 0o700), ("closed/inner", 0o644), ("public", 0o644)):
        (alice.folder / name).chmod(bits)
    bob = world.member("bob", alice, write=True)
    believing(bob, monkeypatch, has_modes=False)
    meet(alice, bob)
    target = "public" if "over" in how else "new"
    (bob.folder / ("closed/inner" if "directory" in how else "private")).rename(bob.folder / target)
    if target == "new":
        bob.write(target, "edited")
    meet(alice, bob)
    assert mode(alice, target) & 0o077 == 0


def test_a_disk_that_lists_small_letters_keeps_apart_what_only_looks_alike():
    spelling = NameRules(rewrites_case=True).spelling
    assert spelling("\u039f\u03a3 A".encode()) == spelling("\u03bf\u03c3 a".encode())
    for one, other in (("\u0131", "i"), ("\u00df", "ss"), ("\u03c2", "\u03a3")):
        assert spelling(one.encode()) != spelling(other.encode())


def test_a_file_is_updated_where_a_rename_changes_its_inode(world, monkeypatch):
    status = fs.status

    def numbered_by_place(name):
        found = status(name)
        fields = {field: getattr(found, field) for field in dir(found) if field.startswith("st_")}
        return SimpleNamespace(**fields | {"st_ino": zlib.crc32(os.path.basename(name.name))})

    alice = world.owner({"a": "old", "b": "old"})
    bob = world.member("bob", alice, write=True)
    believing(bob, monkeypatch, keeps_inodes=False)
    monkeypatch.setattr(fs, "status", numbered_by_place)
    meet(alice, bob)
    alice.write("a", "new")
    (alice.folder / "b").unlink()
    assert at_rest(alice, bob)
    assert (bob.files(), bob.problems()) == ({"a": "new"}, {})


@NEEDS_LINKS
def test_a_link_is_not_deleted_when_its_folder_moves_to_a_disk_without_links(world):
    alice, bob = world.pair({"a": "1"})
    (alice.folder / "link").symlink_to("a")
    meet(alice, bob)
    (bob.folder / "link").unlink()
    with refusing("symlink", "a", errno.EPERM), refusing("symlink", "below", errno.EPERM):
        bob.restart()
        assert at_rest(alice, bob)
        assert meet(alice, bob).exchanges[0].whole
    assert (tree(alice.folder)["link"], "has none" in bob.problems()["link"]) == ("a", True)


@IGNORES_CASE
def test_the_home_cannot_be_shared_in_another_case(world):
    alice = world.node("alice")
    for place in (world.root / "ALICE", world.root / "alice/HOME", world.root / "Alice/Home/Spool/new"):
        with pytest.raises(UserError, match="secret key"):
            spaces.create(alice.device, "notes", str(place))


@IGNORES_CASE
def test_a_path_that_is_typed_in_another_case_names_what_is_on_disk(world):
    alice = world.owner({"Recipes/Soup": "1", "diary": "2"})
    assert sharing.target_for(alice.device, str(alice.folder / "recipes").upper()).result == "notes/Recipes"
    bob = world.member("bob", alice, "notes/recipes")
    meet(alice, bob)
    assert (bob.files(), alice.cat("notes/RECIPES/soup")) == ({"Soup": "1"}, b"1")


@IGNORES_CASE
def test_a_peers_file_is_not_written_into_an_unsynced_directory_of_another_case(world):
    alice = world.owner()
    linux = world.member("linux", alice, write=True, bind=False)
    alice.write("lost+found/diary", "ignored by default")
    linux.put(target := "notes/Lost+Found/new", "theirs")
    assert at_rest(alice, linux)
    assert (os.listdir(alice.folder / "lost+found"), linux.cat(target)) == (["diary"], b"theirs")
    assert "takes it for" in alice.problems()["Lost+Found/new"]


@IGNORES_CASE
def test_of_two_names_that_differ_in_case_one_is_written_and_both_are_kept(world):
    alice = world.owner({"readme": "1"})
    linux = world.member("linux", alice, write=True, bind=False)
    linux.put("notes/README", "2")
    assert at_rest(alice, linux)
    assert (alice.files(), "takes it for" in alice.problems()["README"]) == ({"readme": "1"}, True)
    assert [node.cat("notes/README") for node in (alice, linux)] == [b"2", b"2"]


def test_where_case_does_not_count_it_does_not_count_in_ignore_rules(world, monkeypatch):
    alice = world.node("alice")
    believing(alice, monkeypatch, names=NameRules(ignores_case=True))
    rules = "Private/\n*.key\n!public.key\n\u00c9t\u00e9"
    alice.write_all(
        {".willowignore": rules, "private/a": "", "A.KEY": "", "public.key": "", "\u00e9t\u00e9": ""}
    )
    spaces.create(alice.device, "notes", str(alice.folder))
    bob = world.member("bob", alice, write=True)
    meet(alice, bob)
    assert bob.files().keys() == {".willowignore", "public.key"}
    bob.write(".willowignore", "other")
    meet_all(alice, bob)
    assert (bob.files().keys(), "confirm" in alice.messages()) == ({".willowignore", "public.key"}, True)


@pytest.mark.parametrize(
    "restarts", [True, pytest.param(False, marks=pytest.mark.posix("moves of open files"))]
)
def test_a_home_that_has_been_moved_into_a_folder_is_neither_sent_nor_written(world, restarts):
    alice, bob = world.pair({"a": "1"})
    key = (alice.home / "key").read_bytes()
    if restarts:
        alice.close()
    former, alice.home = alice.home, alice.home.rename(alice.folder / "home")
    alice.open() if restarts else former.symlink_to(alice.home)
    bob.write_all({"home/key": "bob's", "home/note": "bob's"})
    meet(alice, bob)
    alice.hint(*alice.space.folders, [(b"home", b"key"), (b"home", b"spaces.db")])
    assert at_rest(alice, bob)
    assert bob.files() == {"a": "1", "home/key": "bob's", "home/note": "bob's"}
    assert ((alice.home / "key").read_bytes(), (alice.home / "note").exists()) == (key, False)
    assert "secret key" in alice.messages()


def test_a_folder_that_has_become_the_home_is_paused(world):
    alice, bob = world.pair({"a": "1"})
    alice.close()
    for file in list(alice.home.iterdir()):
        file.rename(alice.folder / file.name)
    alice.home = alice.folder
    alice.open()
    meet(alice, bob)
    assert (bob.files(), "secret key" in alice.problems()[""]) == ({"a": "1"}, True)


def test_a_folder_that_macos_guards_is_paused_with_the_setting_to_change(world, monkeypatch):
    alice, bob = world.pair({"a": "1"})
    monkeypatch.setattr(advice, "SYSTEM", "darwin")
    with refusing("open", "id", errno.EPERM):
        meet(alice, bob)
        assert "Files & Folders" in alice.problems()[""]
        assert "is missing" not in alice.problems()[""]
    meet(alice, bob)
    assert (bob.files(), alice.problems()) == ({"a": "1"}, {})


def test_changes_are_reported_for_a_folder_that_was_named_by_another_spelling(tmp_path):
    (directory := tmp_path / "Folder").mkdir()
    if not (typed := tmp_path / "folder").exists():
        typed.symlink_to(directory)
    assert places.real_path(typed) == places.real_path(tmp_path) / "Folder"
    with closing(file_events.from_watchfiles(bytes(typed), threading.Event(), lambda _: False)) as batches:
        next(batches)
        (directory / "new").write_text("1")
        assert any(b"new" in batch.changed for batch, _ in zip(batches, range(60), strict=False))
