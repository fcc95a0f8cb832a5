"""No tree, however deep, stops the files beside it."""

import os
import subprocess

import pytest

from tests.support.people import QUIET, eventually


def descend(root, depth, *, create=False):
    """Returns a descriptor of the directory `d/d/...`."""
    directory = os.open(root, os.O_RDONLY)
    for _ in range(depth):
        parent = directory
        try:
            if create:
                os.mkdir("d", dir_fd=parent)
            directory = os.open("d", os.O_RDONLY, dir_fd=parent)
        finally:
            os.close(parent)
    return directory


def has_leaf(root, depth):
    try:
        directory = descend(root, depth)
    except FileNotFoundError:
        return False
    try:
        return "leaf" in os.listdir(directory)
    finally:
        os.close(directory)


@pytest.mark.parametrize("depth", [511, 5000])
def test_a_very_deep_tree_is_synced_or_reported_and_stops_no_other_file(people, alice, bob, depth):
    try:
        alice.write("top", "1")
        directory = descend(alice.folder, depth, create=True)
        with open("leaf", "w", opener=lambda name, flags: os.open(name, flags, dir_fd=directory)) as leaf:
            leaf.write("deep")
        os.close(directory)
        alice.run("create", "notes", alice.folder)
        alice.share(bob, "notes", "--write")
        bob.start(*QUIET, "--peer", alice.start().address).gets("top", "1")
        if depth < 512:
            eventually(lambda: has_leaf(bob.folder, depth))
        else:
            eventually(lambda: alice.json("status")["problems"])
            assert sum("512 levels deep" in p["message"] for p in alice.json("status")["problems"]) == 1
        assert b"Traceback" not in alice.attempt("doctor").stderr
        subprocess.run(["rm", "-rf", alice.folder / "d"], check=True)
        bob.write("top", "2")
        alice.gets("top", "2")
        eventually(lambda: not (bob.folder / "d").exists())
        for person in (alice, bob):
            person.stop()
    finally:
        people.close()
        subprocess.run(["rm", "-rf", alice.folder, bob.folder], check=True)
