"""Folders on real exFAT and NTFS volumes, as on a USB stick or a disk that is shared with Windows."""

import os
import shutil
import stat
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.faults import unavailable
from tests.support.people import eventually
from tests.support.world import at_rest, meet, noise, tree
from willowd.commands import history, sharing, spaces
from willowd.errors import UserError

VOLUMES = {
    "exFAT": (["mkfs.exfat"], ["mount.exfat-fuse"]),
    "NTFS": (["mkfs.ntfs", "--fast", "--quiet"], ["lowntfs-3g", "-o", "ignore_case,windows_names"]),
}


def run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


class Volume:
    def __init__(self, stack, root, kind):
        make, self._mount = VOLUMES[kind]
        if os.geteuid() != 0 or not all(map(shutil.which, (make[0], self._mount[0]))):
            unavailable("it takes root, and Debian's exfat-fuse, exfatprogs and ntfs-3g")
        self.directory, image = root / "volume", root / "image"
        self.directory.mkdir()
        run("truncate", "--size", "256M", image)
        self._device = run("losetup", "--find", "--show", image)
        stack.callback(run, "losetup", "--detach", self._device)
        run(*make, self._device)
        self.mount()
        stack.callback(run, "umount", "--lazy", self.directory)

    def mount(self):
        run(*self._mount, self._device, self.directory)

    @contextmanager
    def unplugged(self):
        run("umount", self.directory)
        try:
            yield
        finally:
            self.mount()


@pytest.fixture(params=VOLUMES)
def volume(request, tmp_path):
    with ExitStack() as stack:
        yield Volume(stack, tmp_path, request.param)


def member_on(volume, world, granter):
    node = world.node("bob")
    node.folder = volume.directory / "notes"
    node.join(granter.grant("notes", node, write=True), node.folder)
    meet(granter, node)
    return node


def contents(node):
    """NTFS is mounted so that it lists every name in small letters."""
    return {name.lower(): text for name, text in node.files().items()}


def executables(node):
    return {name for name in node.files() if (node.folder / name).stat().st_mode & stat.S_IXUSR}


def test_edits_renames_deletions_and_conflicts_sync_both_ways(volume, any_world):
    files = {
        "README": "1",
        "Docs/Caf\u00e9.txt": "2",
        "large": noise(3_000_000),
        "gone": "3",
        "both": "4",
        "empty": "",
    }
    alice = any_world.owner(files)
    bob = member_on(volume, any_world, alice)
    assert at_rest(alice, bob)
    assert (alice.files().keys(), contents(bob)) == (files.keys(), contents(alice))
    alice.write_all({"README": "edited", "both": "alice's"})
    (alice.folder / "gone").unlink()
    bob.write_all({"Docs/Caf\u00e9.txt": "edited too", "Docs/new": "5", "both": "bob's"})
    (bob.folder / "large").rename(bob.folder / "moved")
    assert at_rest(alice, bob)
    assert (contents(bob), alice.problems()) == (contents(alice), {})
    assert alice.files().keys() > {"README", "Docs/Caf\u00e9.txt", "Docs/new", "moved", "both", "empty"}
    assert {"edited", "edited too", "alice's", "bob's"} < set(alice.files().values())
    history.restore(bob.device, "notes/gone", None)
    meet(alice, bob)
    assert alice.files()["gone"] == "3"


def test_no_file_becomes_executable_or_stops_being_so(volume, world):
    alice = world.owner({"script": "1", "other script": "2", "plain": "3", "other": "4"})
    for name in ("script", "other script"):
        (alice.folder / name).chmod(0o755)
    bob = member_on(volume, world, alice)
    bob.write_all({"new": "5", "script": "edited", "plain": "edited too"})
    (bob.folder / "other").rename(bob.folder / "renamed")
    (bob.folder / "other script").rename(bob.folder / "renamed script")
    assert at_rest(alice, bob)
    assert (executables(alice), len(alice.files())) == ({"script", "renamed script"}, 5)


def test_what_is_renamed_and_edited_at_once_stays_private_and_executable(volume, world):
    alice = world.owner({"private": "1", "closed/inner": "2", "script": "3"})
    for name, mode in (("private", 0o600), ("closed", 0o700), ("script", 0o755)):
        (alice.folder / name).chmod(mode)
    bob = member_on(volume, world, alice)
    for name in ("private", "closed", "script"):
        (bob.folder / name).rename(bob.folder / f"new {name}")
    bob.write_all(dict.fromkeys(("new private", "new closed/inner", "new script"), "edited"))
    assert at_rest(alice, bob)
    assert [(alice.folder / name).stat().st_mode & 0o077 for name in ("new private", "new closed")] == [0, 0]
    assert executables(alice) == {"new script"}


def test_names_stay_as_they_are_through_a_change_of_case_and_a_lost_index(volume, world):
    alice = world.owner({"README": "1", "docs/A": "2", "stra\u00dfe": "3"})
    bob = member_on(volume, world, alice)
    (alice.folder / "docs").rename(alice.folder / "Docs")
    bob.write("strasse", "4")
    meet(alice, bob)
    eventually(lambda: at_rest(alice, bob) and contents(bob) == contents(alice))
    bob.lose_index()
    assert at_rest(alice, bob)
    assert (alice.files(), bob.problems()) == (
        {"README": "1", "Docs/A": "2", "stra\u00dfe": "3", "strasse": "4"},
        {},
    )


def test_what_the_volume_cannot_hold_is_reported_and_stays_on_the_other_device(volume, world):
    alice = world.owner({"a:b": "1", "CON": "2", "dot.": "3", "Same": "4", "same": "5", "\udcff": "6"})
    (alice.folder / "link").symlink_to("same")
    before = tree(alice.folder)
    bob = member_on(volume, world, alice)
    assert at_rest(alice, bob)
    assert meet(alice, bob).exchanges[0].whole
    assert (tree(alice.folder), contents(bob)) == (before, {"same": "4"})
    assert bob.problems().keys() - {"link"} == {"a:b", "CON", "dot.", "same", "\udcff"}
    assert (bob.folder / "link").is_symlink() != ("link" in bob.problems())


def test_unplugging_the_volume_deletes_nothing_and_plugging_it_in_again_sends_nothing(volume, world):
    alice = world.owner(files := {"a": "1", "d/b": "2"})
    bob = member_on(volume, world, alice)
    with volume.unplugged():
        meet(alice, bob)
        assert (alice.files(), "cannot sync" in bob.problems()[""]) == (files, True)
    before = alice.store.entries.last_seq()
    meet(alice, bob)
    assert (alice.store.entries.last_seq(), bob.problems()) == (before, {})
    alice.write("a", "new")
    meet(alice, bob)
    assert bob.files() == {"a": "new", "d/b": "2"}


def test_a_home_works_there_and_cannot_be_shared_in_another_case(volume, people):
    alice = people.add("alice")
    alice.home = volume.directory / "Library/willowd"
    for typed in ("library", "LIBRARY/Willowd", "library/WILLOWD/new"):
        assert b"secret key" in alice.attempt("create", "notes", volume.directory / typed).stderr
    alice.run("create", "notes", volume.directory / "Notes")
    assert (
        b"a part of notes already"
        in alice.attempt("create", "inner", volume.directory / "NOTES/inner").stderr
    )


def test_a_directory_that_is_typed_in_another_case_is_shared_under_its_own_name(volume, world):
    alice = world.owner({"Recipes/soup": "1"})
    bob = member_on(volume, world, alice)
    assert sharing.target_for(bob.device, str(volume.directory / "NOTES/RECIPES")).result == "notes/Recipes"
    with pytest.raises(UserError, match="is the folder of notes already"):
        spaces.create(bob.device, "again", str(volume.directory / "Notes"))
