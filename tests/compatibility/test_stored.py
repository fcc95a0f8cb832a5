"""What an earlier release stored opens whole, and what a later one stored is left alone."""

import contextlib
import json
import os
import pathlib
import sqlite3
import tarfile

import pytest

from capabilities.timestamps import SECOND
from tests.compatibility.facts import facts
from tests.gateway.bearers import get
from tests.willowd.test_group_grants import devices, take
from tests.world import Node, meet, tree
from willowd.commands import history, unpacking

FIXTURES = sorted(pathlib.Path(__file__).parent.glob("format-*.tar.xz"))


@pytest.fixture(params=FIXTURES, ids=lambda file: file.name)
def stored(request, world):
    with tarfile.open(request.param) as archive:
        archive.extractall(world.root, filter="tar")
    known = json.loads((world.root / "facts.json").read_text())
    for file in world.root.glob("*/home/spaces.db"):  # the folders have moved with the homes
        with contextlib.closing(sqlite3.connect(file)) as database, database:
            move = "UPDATE folders SET directory = CAST(replace(directory, ?, ?) AS BLOB)"
            database.execute(move, (known["root"], str(world.root)))
    world.now += 60 * SECOND
    return known


def opened(world, name):
    world.callback((node := Node(world, name, again=True)).close)
    return node


def within(old, new):
    """Fields may have been added since."""
    if isinstance(old, dict):
        return {key: within(value, new[key]) for key, value in old.items()}
    return [within(*pair) for pair in zip(old, new, strict=True)] if isinstance(old, list) else new


def test_there_is_a_fixture():
    assert FIXTURES


def test_each_home_opens_whole_and_goes_on(world, stored):
    alice, bob, mirror, carol = nodes = [opened(world, name) for name in ("alice", "bob", "mirror", "carol")]
    for node in nodes[:3]:
        assert within(stored["homes"][node.name], facts(node)) == stored["homes"][node.name]
        assert node.problems() == {}
    assert (alice.device.settings.history_days, len(alice.store.ledger.access.approvals)) == (99, 1)
    assert [get(alice, token, "/d/").status for token in stored["links"]] == [200, 403]
    history.restore(alice.device, "notes/gone", None)
    bob.put("sealed/d/third", "new")
    meet(alice, bob)
    assert (bob.files()["gone"], bob.files()["eve's"], alice.cat("sealed/d/third")) == (
        "old",
        "countersigned",
        b"new",
    )
    carol.join(stored["ticket"], carol.folder)
    meet(carol, mirror)
    assert set(carol.files()) == {"first", "second"}


def test_a_ticket_a_pack_and_a_group_file_open(world, stored):
    carol = opened(world, "carol")
    carol.join(stored["ticket"], carol.folder)
    unpacking.unpack(carol.device, str(world.root / "pack"))
    assert carol.files() == {"first": "in the first epoch", "second": "in the second epoch"}
    take(carol, stored["group"])
    assert carol.id in devices(carol, "team")


def test_a_home_from_a_newer_release_is_refused_untouched(alice):
    alice.run("create", "notes", alice.folder)
    (alice.home / "format").write_text("willowd-home-2\n")
    (alice.home / "lock").unlink()
    before = tree(alice.directory), os.stat(alice.home).st_mtime_ns
    for command in (
        ["status"],
        ["id"],
        ["create", "other"],
        ["run", "--no-discovery", "--listen", "127.0.0.1:0"],
    ):
        done = alice.attempt(*command)
        assert (done.returncode, b"newer willowd" in done.stderr) == (1, True)
    assert (tree(alice.directory), os.stat(alice.home).st_mtime_ns) == before


def test_an_emptied_database_is_not_taken_for_a_new_one(alice):
    alice.run("create", "notes")
    (alice.home / "spaces.db").write_bytes(b"")
    assert b"restore it from a backup" in alice.attempt("status").stderr
