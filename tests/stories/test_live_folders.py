"""Running daemons, while people work in their folders."""

import os
import shutil
import sqlite3
import sys
import time
from contextlib import closing

import pytest

from tests.support import people as people_module
from tests.support.people import QUIET, eventually
from tests.support.world import tree

# The installed command, with its periodic scans put off for a day and a change made to watchfiles.
PATCHED = """
import watchfiles
from willowd.daemon import scheduler
from willowd.cli.main import main
from willowd.folders import watcher
scheduler.WATCHED_PAUSE = ({pause}, 1)
real = watchfiles.watch
{patch}
main()
"""
# This has Linux watch as the other systems do.
PORTABLE = "watcher.file_events.batches = watcher.file_events.from_watchfiles\n"
FAULTS = {
    "out of watches": "def watch(*a, **k): raise OSError('watch limit reached')\nwatchfiles.watch = watch",
    "overflowing": (
        "def watch(*a, **k):\n"
        "    for batch in real(*a, **k):\n"
        "        yield {(1, f'{a[0]}/noise{n}') for n in range(1000)} if batch else batch\n"
        "watchfiles.watch = watch"
    ),
}


def start_patched(person, patch="", pause=86400):
    with pytest.MonkeyPatch.context() as monkeypatch:
        program = [sys.executable, "-c", PATCHED.format(patch=patch, pause=pause), "--home", person.home]
        monkeypatch.setattr(people_module.Person, "command", lambda _, *arguments: [*program, *arguments])
        return person.start()


def connect(alice, bob, start=people_module.Person.start):
    alice.write("first", "1")
    alice.run("create", "notes", alice.folder)
    alice.share(bob, "notes", "--write")
    bob.start(*QUIET, "--peer", start(alice).address).gets("first", "1")


def in_step(alice, bob):
    def equal():
        try:
            return tree(alice.folder) == tree(bob.folder)
        except FileNotFoundError:  # caught in mid-change
            return False

    eventually(equal)


@pytest.mark.parametrize("with_link", [False, True])
def test_the_watcher_alone_carries_changes_whatever_their_names(alice, bob, with_link):
    if with_link:
        alice.folder.mkdir()
        (alice.folder / "elsewhere").symlink_to(bob.directory)
    connect(alice, bob, start_patched)
    for name in (".git/HEAD", "a.pyc", "new/deep/file", os.fsdecode(b"\xff"), "new/deep/after"):
        alice.write(name, "text")
        bob.gets(name, "text")
    (alice.folder / "new").rename(alice.folder / "moved")
    in_step(alice, bob)
    alice.write("moved/deep/file", "edited")
    bob.gets("moved/deep/file", "edited")
    alice.stop()


@pytest.mark.parametrize("fault", FAULTS)
def test_scanning_takes_over_from_a_watcher_that_fails(alice, bob, fault):
    connect(alice, bob, lambda person: start_patched(person, PORTABLE + FAULTS[fault]))
    for text in ("2", "3"):
        alice.write("first", text)
        bob.gets("first", text)
    if fault == "out of watches":
        eventually(lambda: "watch limit reached" in alice.run("status"))


def test_periodic_scans_find_what_a_silent_watcher_misses(alice, bob):
    silent = PORTABLE + "watchfiles.watch = lambda *a, **k: (set() for _ in real(*a, **k))"
    connect(alice, bob, lambda person: start_patched(person, silent, pause=1))
    for text in ("2", "3"):
        alice.write("first", text)
        bob.gets("first", text)


def test_a_burst_of_saves_is_no_conflict_and_the_peer_never_lacks_the_file(alice, bob):
    connect(alice, bob)
    for number in range(1, 151):
        alice.write("first.tmp", f"save {number}")
        (alice.folder / "first.tmp").replace(alice.folder / "first")
        assert bob.read("first") is not None
        time.sleep(0.01)  # the editor's pace
        while number % 30 == 0 and (text := bob.read("first")) != f"save {number}":
            assert text is not None
    in_step(alice, bob)
    assert tree(bob.folder) == {"first": b"save 150"}
    assert {past["event"] for past in bob.json("history", "notes/first")} == {"replaced"}


def test_a_folder_that_goes_away_pauses_and_resumes(alice, bob):
    connect(alice, bob)
    bob.folder.rename(bob.directory / "away")
    alice.write("second", "2")
    eventually(lambda: "cannot sync" in bob.run("status"))
    (bob.directory / "away").rename(bob.folder)
    bob.gets("second", "2")
    bob.write("third", "3")
    alice.gets("third", "3")
    assert alice.read("first") == "1"


def test_a_mass_deletion_under_the_watcher_is_held_whole(alice, bob):
    for number in range(600):
        alice.write(f"d/{number % 6}/{number}", f"file {number}")
    connect(alice, bob)
    in_step(alice, bob)
    before = tree(bob.folder)
    for options in (["--undo"], []):
        shutil.rmtree(alice.folder / "d")
        eventually(lambda: alice.json("status")["spaces"][0]["held_deletions"] == 600)
        assert "willowd confirm notes" in alice.run("status")
        assert tree(bob.folder) == before
        alice.run("confirm", "notes", *options)
        in_step(alice, bob)
        eventually(alice.is_level)
    assert tree(bob.folder) == {"first": b"1"}
    bob.run("restore", "notes/d")
    in_step(alice, bob)
    assert tree(alice.folder) == before


def test_conflicts_history_and_only_from_the_command_line(alice, bob):
    connect(alice, bob)
    bob.stop()
    alice.write("first", "alice's")
    alice.run("ls", "notes")
    bob.write("first", "bob's")
    bob.run("sync", *QUIET, "--peer", alice.address)
    [conflict] = bob.json("conflicts")
    [copy] = conflict["copies"]
    assert (conflict["space"], conflict["path"], bob.read(copy)) == ("notes", "first", "alice's")
    assert alice.run("conflicts", "notes").splitlines() == ["notes/first", f"  {copy}"]
    assert b"    -bob's\n    +alice's\n" in alice.attempt("conflicts", "notes").stderr

    alice.run("resolve", "notes/first", "--keep", f"folder/{copy}")
    bob.run("sync", *QUIET, "--peer", alice.address)
    assert tree(bob.folder) == tree(alice.folder) == {"first": b"alice's"}
    [past] = bob.json("history", "notes/first")
    assert bob.run("history", "notes/first").split()[0] == str(past["version"])
    bob.run("restore", "notes/first", "--version", str(past["version"]))
    assert bob.read("first") == "bob's"

    alice.write_all({"d/a": "1", "e/b": "2"})
    alice.run("ls", "notes")
    bob.run("sync", *QUIET, "--peer", alice.address)
    bob.run("only", "notes", "d")
    assert "still keeps 1 file that 'only' leaves out" in bob.run("status")
    bob.run("sync", *QUIET, "--peer", alice.address)
    assert tree(bob.folder).keys() == {"first", "d", "d/a"}
    assert bob.json("status")["spaces"][0]["only"] == ["d"]


def test_with_a_peer_connected_what_only_leaves_out_goes_unprompted(alice, bob):
    alice.write_all({f"d/{number}": f"file {number}" for number in range(300)})
    connect(alice, bob)
    in_step(alice, bob)
    bob.run("only", "notes", "first")
    eventually(lambda: not (bob.folder / "d").exists())
    assert len(tree(alice.folder)) == 302


def test_a_daemon_rebuilds_an_index_that_it_finds_damaged(alice, bob):
    connect(alice, bob)
    bob.stop()
    with closing(sqlite3.connect(bob.home / "index.db")) as index:
        [(page,)] = index.execute("PRAGMA page_size")
        [(root,)] = index.execute("SELECT rootpage FROM sqlite_master WHERE name = 'files'")
    with (bob.home / "index.db").open("r+b") as file:
        file.seek(page * (root - 1))
        file.write(bytes(page))
    alice.write("second", "2")
    bob.start(*QUIET, "--peer", alice.address).gets("second", "2")
    assert "rebuilding" in bob.log.read_text()
    assert tree(alice.folder) == tree(bob.folder) == {"first": b"1", "second": b"2"}


def test_a_copy_of_the_home_on_the_network_is_reported_but_dialling_oneself_is_not(people, alice):
    twin = people.add("twin")
    alice.run("create", "notes")
    shutil.copytree(alice.home, twin.home)
    alice.start()
    assert alice.attempt("sync", "--peer", alice.address, "--timeout", "1").returncode == 1
    assert alice.json("status")["problems"] == []
    twin.start(*QUIET, "--peer", alice.address)
    for person in (alice, twin):
        eventually(lambda person=person: "copy of this device's key" in person.run("status"))


def test_a_wrong_setting_is_reported_and_stops_no_running_daemon(alice, bob):
    connect(alice, bob)
    (alice.home / "settings.toml").write_text("histroy_days = 1\n")
    alice.write("first", "2")
    bob.gets("first", "2")
    assert "line 1: there is no setting 'histroy_days'" in alice.run("status")
