"""Mistakes made by hand, undone with the commands."""

import re
import sys

import pytest

from tests.support.people import QUIET
from tests.support.terminal import converse
from tests.support.world import meet


def test_a_file_deleted_by_hand_comes_back_with_and_without_a_daemon(people):
    alice, bob = people.add("alice"), people.add("bob")
    alice.write("a", "first")
    alice.run("create", "notes", alice.folder)
    alice.share(bob, "notes", "--write")
    alice.start()
    bob.run("sync", *QUIET, "--peer", alice.address)
    (bob.folder / "a").unlink()

    alone = bob.attempt("restore", "notes/a", "--no-discovery")
    assert (alone.returncode, b"no peer could be reached" in alone.stderr) == (1, True)
    assert (bob.run("history", "notes"), bob.json("history", "notes")) == ("", [])
    listed = bob.run("history", "notes", "--all")
    assert re.fullmatch(r"\d+  \d{4}-\d\d-\d\d \d\d:\d\d:\d\d  deleted\* +5 B  \S+  a", listed), listed

    done = bob.launch("restore", "folder/a")
    assert (done.returncode, bob.read("a")) == (0, "first"), done.stderr
    alice.gets("a", "first")
    assert "notes/a: an earlier version" in alice.run("log", "notes")

    bob.start(*QUIET, "--peer", alice.address)
    alice.write("a", "a slip")
    bob.gets("a", "a slip")
    alice.run("restore", "notes/a")
    bob.gets("a", "first")


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_reader_is_offered_another_directory_on_a_terminal_and_a_script_succeeds(world, people):
    alice, bob = world.pair({"a": "first"}, write=False)
    alice.write("a", "second")
    meet(alice, bob)
    bob.close()
    person = people.add("reader")
    person.home, out = bob.home, person.directory / "out"
    status, shown, _ = converse(person.command("restore", "notes/a"), ("restore into", out))
    assert (status, (out / "a").read_text(), bob.files()) == (0, "first", {"a": "second"}), shown
    done = person.attempt("restore", "notes/a")
    assert (done.returncode, bob.files()) == (0, {"a": "first"})
    assert b"nobody else gets" in done.stderr.splitlines()[0]
    assert person.attempt("restore", "notes/a", "--at", "01/02/2026").returncode == 2
    bob.open()
