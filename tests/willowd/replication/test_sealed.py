"""Sealed spaces among their members."""

import os

import pytest
from msgspec.structs import replace

from store.model.sealed import make_manifest
from tests.support.rogue import Rogue, authored
from tests.support.world import meet, noise, tree
from willowd.commands import conflicts, history, leaving, resolving
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.tickets import parse_ticket
from willowd.merging import publisher as publisher_module
from willowd.merging.meta import Kind, Meta
from willowd.merging.versions import Version

MIB = 2**20


@pytest.fixture
def world(sealed_world):
    return sealed_world


def test_members_see_ordinary_folders(world):
    alice = world.owner({"a/b/c.txt": "text", "empty": "", "large": noise(10 * MIB), "zeros": bytes(MIB)})
    (alice.folder / "link").symlink_to("a/b")
    (alice.folder / "a/b/c.txt").chmod(0o755)
    bob = world.member("bob", alice, write=True)
    meet(alice, bob)
    assert tree(bob.folder) == tree(alice.folder)
    assert os.access(bob.folder / "a/b/c.txt", os.X_OK)
    bob.put("notes/a/new", "from bob")
    (bob.folder / "empty").unlink()
    meet(alice, bob)
    assert tree(bob.folder) == tree(alice.folder)
    assert (alice.cat("notes/a/new"), alice.problems(), bob.status().spaces[0].sealed) == (
        b"from bob",
        {},
        True,
    )


def test_a_path_is_granted_and_passed_on_under_its_own_name(world):
    alice = world.owner({"home/bob/shared/x": "x", "home/bob/y": "y", "home/carol/z": "z"})
    bob = world.member("bob", alice, "notes/home/bob", write=True)
    dave = world.member("dave", bob, "notes/home/bob/shared", write=True)
    dave.write("from-dave", "d")
    for pair in ((alice, bob), (bob, dave), (alice, bob)):
        meet(*pair)
    assert dave.files() == {"x": "x", "from-dave": "d"}
    assert bob.ls() == ["home/bob/shared/from-dave", "home/bob/shared/x", "home/bob/y"]
    assert alice.cat("notes/home/bob/shared/from-dave") == b"d"
    assert [grant.path for grant in alice.grants()] == ["", "home/bob", "home/bob/shared"]
    with pytest.raises(UserError, match="no grant for notes/home/carol"):
        bob.grant("notes/home/carol", dave)


def test_a_stolen_ticket_gives_neither_a_key_nor_the_paths_name(world):
    alice, bob, thief = world.owner({"medical/x": "x"}), world.node("bob"), world.node("thief")
    text = alice.grant("notes/medical", bob)
    ticket, raw = parse_ticket(text), ids.from_text(text.removeprefix("willowd1"))
    bob.join(text, bob.folder)
    [holding] = bob.space.keyring.holdings
    assert (ticket.path(bob.key), ticket.path(thief.key)) == ((b"medical",), None)
    assert not any(secret in raw for secret in (b"medical", holding.name_key, *holding.epoch_keys.values()))


def test_a_conflict_is_kept_and_resolved_and_history_restores(world):
    alice, bob = world.pair({"a.txt": "old"})
    carol = world.member("carol", alice)
    alice.write("a.txt", "alice's")
    alice.scan()
    bob.write("a.txt", noise(MIB))
    meet(alice, bob)
    bob.write("a.txt", "later")
    meet(alice, bob)
    meet(bob, carol)
    assert tree(alice.folder) == tree(bob.folder) == tree(carol.folder)
    [conflict] = conflicts.conflicts(alice.device, "notes")
    resolving.resolve(alice.device, "notes/a.txt", conflict.copies[0])
    meet(alice, bob)
    kept = bob.files()
    history.restore(bob.device, "notes/a.txt", None)
    meet(alice, bob)
    assert (len(kept), alice.files()) == (1, {"a.txt": "later"})


@pytest.mark.parametrize("new_epoch", [False, True])
def test_a_small_edit_to_a_large_file_sends_little(world, new_epoch):
    data = noise(12 * MIB)
    alice, bob = world.pair({"large": data})
    if new_epoch:
        alice.revoke(world.member("eve", alice))
    alice.write("large", data[:1000] + b"inserted" + data[1000:])
    assert meet(alice, bob).sent[alice] < 400_000
    assert tree(bob.folder) == tree(alice.folder)


def test_a_renamed_file_is_not_sent_to_a_member_again(world):
    alice, bob = world.pair({"old/large": noise(4 * MIB)})
    (alice.folder / "old").rename(alice.folder / "new")
    assert meet(alice, bob).sent[alice] < 20_000
    assert tree(bob.folder) == tree(alice.folder)


def test_a_transfer_resumes(world):
    alice = world.owner({"large": noise(24 * MIB)})
    bob = world.member("bob", alice)
    first = meet(alice, bob, turns=40).sent[alice]
    assert 8 * MIB < first < 20 * MIB
    assert meet(alice, bob).sent[alice] < 27 * MIB - first
    assert tree(bob.folder) == tree(alice.folder)


def test_a_member_that_had_the_files_already_or_lost_its_index_can_serve_them(world):
    files = {"large": noise(3 * MIB), "small": "text"}
    alice = world.owner(files)
    bob, carol, dave = (
        world.member("bob", alice, files=files),
        world.member("carol", alice),
        world.member("dave", alice),
    )
    assert meet(alice, bob).sent[alice] < 20_000
    meet(bob, carol)
    carol.lose_index()
    meet(carol, bob)
    meet(carol, dave)
    assert tree(dave.folder) == tree(alice.folder)


def test_the_owner_takes_a_space_up_again_with_its_keys(world):
    alice, bob = world.pair({"a": "text"})
    leaving.leave(alice.device, "notes")
    [ticket] = alice.home.glob("left/*/ticket")
    alice.join(ticket.read_text(), alice.folder.with_name("again"))
    meet(alice, bob)
    assert alice.cat("notes/a") == b"text"


def test_a_record_that_no_key_opens_is_dropped_and_holds_nothing_up(world):
    alice, bob = world.pair({"a": "text"})
    [grant] = bob.space.grants
    rogue = Rogue(alice).enter(bob.key, grant)
    rogue.push(authored(bob.key, grant.write, (b"in clear",), world.now).signed)
    assert (rogue.ending, alice.ls(), alice.problems()) == (None, ["a"], {})


@pytest.mark.parametrize("size", [100, MIB])
def test_content_that_is_not_what_its_sealed_record_says_is_not_written(world, monkeypatch, size):
    alice, bob = world.pair()
    true = make_manifest(noise(size, 1), alice.space.namespace).content
    real = publisher_module.seal_record
    monkeypatch.setattr(
        publisher_module, "seal_record", lambda record, *rest: real(replace(record, content=true), *rest)
    )
    bob.write("a", noise(size, 2))
    meet(alice, bob)
    assert alice.files() == {}
    assert "not what its record says" in alice.problems()["a"]


def test_a_path_that_is_too_long_once_sealed_is_reported(world):
    name = "/".join(["d"] * 130)
    alice, bob = world.pair({name: "deep", "fine": "text"})
    assert bob.files() == {"fine": "text"}
    assert "too long" in alice.problems()[name]
    with pytest.raises(UserError, match="too long"):
        alice.grant(f"notes/{name}", bob)


@pytest.mark.parametrize("path", [(b"..", b"out"), (b".willowd", b"id"), (b"../out",)])
def test_a_sealed_name_that_would_leave_the_folder_is_refused(world, path):
    alice, bob = world.pair()
    with bob.store.index.transaction():
        bob.device.publisher(bob.space).write(path, Version(Meta(Kind.FILE)), None)
    meet(alice, bob)
    assert "is not written" in alice.problems()[b"/".join(path).decode()]
    assert (alice.files(), (alice.folder.parent / "out").exists()) == ({}, False)
