"""Drives inside a folder, and folders that cannot be written."""

import subprocess
from contextlib import contextmanager

import pytest

from tests.support.faults import small_disk, unavailable
from tests.support.people import QUIET, eventually
from tests.support.world import World, meet, noise, tree
from tests.willowd.merging.test_conflicts import all_meet
from willowd.commands import history, spaces
from willowd.errors import UserError

ON_DRIVE = {f"usb/{number}": str(number) for number in range(20)}


@contextmanager
def mounted(source, directory, *options):
    for made in (source, directory):
        made.mkdir(parents=True, exist_ok=True)
    if subprocess.run(["mount", "--bind", *options, source, directory], capture_output=True).returncode:
        unavailable("a directory cannot be mounted here; it takes root, on Linux")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", directory], check=True)


@pytest.fixture(params=["another file system", "a bind mount"])
def drive(request, tmp_path):
    if request.param == "a bind mount":
        yield tmp_path / "drive"
    else:
        with small_disk(tmp_path / "drive", "16m"):
            yield tmp_path / "drive"


@pytest.mark.parametrize("sealed", [False, True])
def test_a_drive_syncs_both_ways_while_it_is_mounted_and_pauses_when_it_is_not(tmp_path, drive, sealed):
    with World(tmp_path, sealed=sealed) as world:
        alice, bob = world.pair({"top": "old", ".willowignore": "*.key"})
        with mounted(drive, alice.folder / "usb"):
            alice.write_all({**ON_DRIVE, "usb/secret.key": "ignored"})
            meet(alice, bob)
            bob.write_all({"usb/0": "edited", "usb/d/new": noise(300_000)})
            (bob.folder / "usb/1").unlink()
            meet(alice, bob)
            assert alice.files() == {**bob.files(), "usb/secret.key": "ignored"} != bob.files()
            assert (alice.problems(), bob.entries_at("usb/secret.key")) == ({}, [])
            history.restore(alice.device, "notes/usb/1", None)
            meet(alice, bob)
        bob.write_all({"usb/2": "meanwhile", "top": "new"})
        expected = bob.files()
        for _ in range(2):
            meet(alice, bob)
            alice.restart()
        assert (bob.files(), len(expected)) == (expected, 23)
        assert alice.files() == {"top": "new", ".willowignore": "*.key"}
        assert any(p.path == "usb" and "cannot sync" in p.message for p in alice.status().problems)
        with pytest.raises(UserError, match="no deletion is held"):
            alice.confirm()
        with mounted(drive, alice.folder / "usb"):
            meet(alice, bob)
            assert (alice.files(), alice.problems()) == ({**expected, "usb/secret.key": "ignored"}, {})


@pytest.mark.parametrize("undo", [False, True])
def test_another_drive_in_its_place_deletes_nothing_and_a_lost_one_can_be_given_up(world, undo):
    alice, bob = world.pair()
    with mounted(world.root / "drive", alice.folder / "usb"):
        alice.write_all(ON_DRIVE)
        meet(alice, bob)
    with mounted(world.root / "other", alice.folder / "usb"):
        alice.restart()
        meet(alice, bob)
        assert (bob.files(), list((world.root / "other").iterdir())) == (ON_DRIVE, [])
    alice.confirm("usb", undo=undo)
    assert (all_meet(alice, bob), alice.problems()) == (ON_DRIVE if undo else {}, {})


def test_mounting_a_drive_over_synced_files_deletes_none(world):
    alice, bob = world.pair(ON_DRIVE)
    with mounted(world.root / "drive", alice.folder / "usb"):
        alice.write("usb/own", "the drive's")
        alice.hint(alice.space.folders[0], [(b"usb", b"0"), (b"usb", b"own")])
        meet(alice, bob)
        assert (bob.files(), "is mounted over" in alice.problems()["usb"]) == (ON_DRIVE, True)
    assert (all_meet(alice, bob), alice.problems()) == (ON_DRIVE, {})
    with mounted(world.root / "drive", alice.folder / "usb"):
        alice.confirm("usb")
        assert all_meet(alice, bob) == {**ON_DRIVE, "usb/own": "the drive's"}


@pytest.mark.parametrize("where", ["", "usb"], ids=["the folder", "a drive in it"])
def test_a_read_only_mount_is_shared_for_reading_and_pauses_when_it_is_gone(world, drive, where):
    alice, name = world.node("alice"), f"{where}/a".lstrip("/")
    drive.mkdir(exist_ok=True)
    (drive / "a").write_text("old")
    with mounted(drive, alice.folder / where, "-o", "ro"):
        spaces.create(alice.device, "notes", str(alice.folder))
        meet(alice, bob := world.member("bob", alice, write=True))
        assert (bob.files(), alice.problems()) == ({name: "old"}, {})
    meet(alice, bob)
    assert (bob.files(), alice.status().spaces[0].state) == ({name: "old"}, "paused")
    (drive / "a").write_text("new")
    with mounted(drive, alice.folder / where, "-o", "ro"):
        meet(alice, bob)
        assert bob.files() == {name: "new"}
        bob.write(name, "bob's")
        meet(alice, bob)
        assert "cannot be written" in alice.problems()[name]
    assert tree(drive) == {"a": b"new"} and not (drive / ".willowd").exists()


def test_a_folder_that_becomes_read_only_is_still_sent(world):
    alice, bob = world.pair()
    alice.write("a", "text")
    with mounted(alice.folder, alice.folder, "-o", "ro"):
        alice.restart()
        meet(alice, bob)
    assert (bob.files(), all_meet(alice, bob), alice.problems()) == ({"a": "text"}, {"a": "text"}, {})


def test_daemons_follow_a_drive_that_comes_and_goes(alice, bob, drive):
    alice.write("top", "1")
    alice.run("create", "notes", alice.folder)
    alice.share(bob, "notes", "--write")
    bob.start(*QUIET, "--peer", alice.start().address).gets("top", "1")
    with mounted(drive, alice.folder / "usb"):
        alice.write_all(ON_DRIVE)
        eventually(lambda: tree(bob.folder) == tree(alice.folder))
        bob.write("usb/0", "edited")
        alice.gets("usb/0", "edited")
    eventually(lambda: alice.json("status")["spaces"][0]["state"] == "paused")
    bob.write("usb/1", "meanwhile")
    alice.write("top", "2")
    bob.gets("top", "2")
    with mounted(drive, alice.folder / "usb"):
        alice.gets("usb/1", "meanwhile")
        assert len(list((bob.folder / "usb").iterdir())) == 20
        alice.stop()
