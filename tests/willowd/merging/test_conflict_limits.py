"""Conflicts whose copy has a path that no record can have."""

import os
import pathlib

import pytest

from store import fs
from tests.support.systems import IS_WINDOWS
from tests.support.world import meet
from willowd.commands import files, resolving

LONGEST = pytest.mark.wine_lacks("paths of over 4096 bytes")


class Place:
    """A directory in which the path of `name` just fits. A plain one is too deep to be opened by its path."""

    def __init__(self, sealed, name="report.txt"):
        self.name = name
        self.parts = (
            ["d" * 239] * 15 + ["e" * (207 if sealed else 250)] + ["f" * (261 - len(name))] * (not sealed)
        )
        self.target = "/".join(["notes", *self.parts, name])

    def enter(self, node):
        """Returns a way to name the directory. Windows limits the working directory, and not a path."""
        if IS_WINDOWS:
            directory = pathlib.Path(os.fsdecode(fs.long_path(bytes(node.folder))), *self.parts)
            directory.mkdir(parents=True, exist_ok=True)
            return directory
        os.chdir(node.folder)
        for part in self.parts:
            os.makedirs(part, exist_ok=True)
            os.chdir(part)
        return pathlib.Path()

    def write(self, node, name, text):
        (self.enter(node) / name).write_text(text)

    def files(self, node):
        return {file.name: file.read_text() for file in self.enter(node).iterdir()}

    def copy(self, node):
        [name] = self.files(node).keys() - {self.name}
        return name

    def settle(self, *nodes):
        for node in nodes[1:] * 2:
            meet(nodes[0], node)
        for node in nodes:
            assert self.files(node) == self.files(nodes[0])
            assert all("is a conflict copy of" in message for message in node.problems().values())
        return self.files(nodes[0])


@pytest.fixture(params=["sealed", pytest.param("plain", marks=LONGEST)])
def place(request, world, monkeypatch):
    monkeypatch.chdir(world.root)
    world.sealed = request.param == "sealed"
    return Place(world.sealed)


def in_conflict(world, place):
    """Bob's version wins, and Alice's is the copy."""
    nodes = world.pair()
    for node in nodes:
        place.write(node, place.name, node.name)
        node.scan()
    meet(*nodes)
    assert place.files(nodes[0])[place.copy(nodes[0])] == "alice"
    return nodes


OUTCOMES = {
    "edit the file": ["alice", "edited"],
    "edit the copy": ["bob", "edited"],
    "delete the file": ["alice"],
    "delete the copy": ["bob"],
    "delete both": [],
    "resolve with the file": ["bob"],
    "resolve with the copy": ["alice"],
    "resolve with another": ["merged"],
}


@pytest.mark.parametrize("who", [0, 1], ids=["loser", "winner"])
@pytest.mark.parametrize(
    ("place", "act"),
    [*(("sealed", act) for act in OUTCOMES), pytest.param("plain", "edit the copy", marks=LONGEST)],
    indirect=["place"],
)
def test_a_conflict_at_the_length_limit_converges_whatever_is_done_next(world, place, who, act):
    nodes = in_conflict(world, place)
    node = nodes[who]
    copy = place.copy(node)
    name = copy if act.endswith("copy") else place.name
    if act.startswith("edit"):
        place.write(node, name, "edited")
    elif act.startswith("delete"):
        for doomed in (name, copy) if act.endswith("both") else (name,):
            (place.enter(node) / doomed).unlink()
    elif act.endswith("another"):
        resolving.resolve(node.device, place.target, "/elsewhere", [b"merged"])
    else:
        resolving.resolve(node.device, place.target, name)
    assert sorted(place.settle(*nodes).values()) == OUTCOMES[act]


def test_edits_of_both_sides_on_both_devices_lose_nothing(world, place):
    nodes = in_conflict(world, place)
    for node in nodes:
        place.write(node, place.copy(node), f"{node.name}'s copy")
        place.write(node, place.name, f"{node.name}'s file")
        node.scan()
    expected = {f"{node.name}'s {what}" for node in nodes for what in ("copy", "file")}
    assert set(place.settle(*nodes).values()) >= expected


def test_an_edit_from_before_a_restore_is_kept_at_the_length_limit_too(world, place):
    alice = world.owner()
    bob = world.member("bob", alice, write=True, bind=False)
    meet(alice, bob)
    restore = bob.back_up(bob.home)
    bob.put(place.target, "before")
    meet(alice, bob)
    restore()
    bob.put(place.target, "after")
    meet(alice, bob)
    assert sorted(place.files(alice).values()) == ["after", "before"]


@pytest.mark.parametrize("loses", [True, False])
@pytest.mark.parametrize("act", ["keep the file", "keep the copy", "edit", "delete"])
def test_a_device_that_may_write_just_the_file_can_settle_its_conflict(world, loses, act):
    alice = world.owner({"a": "old"})
    bob = world.member("bob", alice, "notes/a", write=True, bind=False)
    meet(alice, bob)
    loser, winner = (bob, alice) if loses else (alice, bob)
    for node in (loser, winner):
        node.put("notes/a", node.name)
    meet(alice, bob)
    [copy] = alice.files().keys() - {"a"}
    if act == "edit":
        bob.put("notes/a", "edited")
    elif act == "delete":
        files.rm(bob.device, "notes/a", recursive=False)
    else:
        resolving.resolve(bob.device, "notes/a", copy if act.endswith("copy") else "a")
    meet(alice, bob)
    expected = {"keep the file": [winner.name], "edit": [loser.name, "edited"]}.get(act, [loser.name])
    assert sorted(alice.files().values()) == expected
    assert bob.cat("notes/a").decode() == alice.files()["a"]
