"""What work is done, and by whom. How long it takes is the benchmark's business."""

import os
import shutil

import pytest

from capabilities.areas import Area
from capabilities.timestamps import SECOND, to_unix_ns
from protocol.messages import Fetch, Request
from store.blobs import download_manager
from store.database import Database
from store.model.content import REF
from tests.support.rogue import Rogue
from tests.support.world import Meeting, World, meet, noise, tree
from willowd.folders import read_ahead
from willowd.folders.tree import Tree

MIB = 2**20


@pytest.fixture
def read(monkeypatch):
    """The names of the files that get hashed."""
    names, chunk = [], Tree._chunk
    monkeypatch.setattr(
        Tree, "_chunk", lambda tree, path, *rest: names.append(path[-1]) or chunk(tree, path, *rest)
    )
    return names


def two_seeds(world, files):
    alice, bob = world.pair(files)
    carol = world.member("carol", alice)
    carol.scan()
    return alice, carol, [Meeting(carol, alice), Meeting(carol, bob)]


def take_turns(meetings, until):
    for _ in range(2000):
        if until():
            return
        for meeting in meetings:
            meeting.turn()
    raise AssertionError("it did not happen")


@pytest.mark.parametrize("count", [1, 160])
def test_content_is_fetched_from_several_peers_at_once_and_each_chunk_once(world, count):
    alice, carol, meetings = two_seeds(world, {f"{n}": noise(40 * MIB // count, n) for n in range(count)})
    take_turns(meetings, lambda: all(meeting.level for meeting in meetings))
    shares = [meeting.sent[meeting.nodes[1]] for meeting in meetings]
    assert min(shares) > 10 * MIB and sum(shares) < 41 * MIB
    assert tree(carol.folder) == tree(alice.folder)


def test_a_shared_download_goes_on_when_one_peer_leaves(world, monkeypatch):
    monkeypatch.setattr(download_manager, "SHARED_SIZE", 1)
    alice, carol, (stays, leaves) = two_seeds(world, {"big": noise(24 * MIB)})
    take_turns([stays, leaves], lambda: leaves.sent[leaves.nodes[1]] > MIB)
    leaves.close()
    stays.run()
    assert tree(carol.folder) == tree(alice.folder)


def test_text_is_compressed_on_the_wire(world):
    text = "".join(f"line {number}\n" for number in range(100_000))
    alice = world.owner({"text": text})
    bob = world.member("bob", alice)
    assert meet(alice, bob).sent[alice] < len(text) / 4
    assert bob.files() == {"text": text}


@pytest.mark.parametrize("content", [noise(200_000), bytes(200_000)], ids=["noise", "zeros"])
def test_a_turn_keeps_to_its_room_however_much_is_asked_and_however_well_it_compresses(world, content):
    alice, bob = world.pair({"a": content})
    rogue, [entry] = Rogue(alice).enter(bob.key, bob.space.grants[0]), alice.entries_at("a")
    rogue.list(entry.namespace, Area())
    first, _ = next(REF.iter_unpack(entry.record.content.refs))
    rogue.channel.send(rogue.frames(Fetch((Request(entry.id, first),) * 1000)))
    rogue.exchange.turn(rogue.channel.data_to_send(), room=100_000)
    assert rogue.exchange.has_more and len(rogue.exchange._backlog.upcoming(1000)) > 990


def test_a_restart_hashes_nothing_and_an_edit_only_its_own_file(world, read):
    alice, bob = world.pair({f"d{n % 3}/{n}": f"file {n}" for n in range(20)})
    read.clear()
    for node in (alice, bob):
        node.restart()
    meet(alice, bob)
    assert read == []
    alice.write("d1/1", "edited")
    alice.scan()
    assert read == [b"1"]
    meet(alice, bob)
    assert read == [b"1", b"1"]  # Bob checks the file that he replaces.


def test_a_large_file_is_read_outside_the_scan_and_only_once(world, read, monkeypatch):
    monkeypatch.setattr(read_ahead, "LARGE", 1000)
    alice = world.owner({".willowignore": "ignored"})
    alice.write_all({"new/large": noise(2000), "ignored": noise(2000), "small": "edit"})
    [folder], paths, large = alice.space.folders, {(b"new",), (b"ignored",), (b"small",)}, (b"new", b"large")
    read.clear()
    assert alice.device.engine.scan(folder, paths, quick=True).left_unread == {large}
    assert alice.entries_at("small") and not alice.entries_at("new/large")
    os.utime(alice.folder / "new/large", ns=(0, to_unix_ns(world.now)))
    assert not alice.device.engine.read_large(folder, large)  # it may still be growing
    world.now += 3 * SECOND
    assert alice.device.engine.read_large(folder, large)
    assert alice.device.engine.scan(folder, paths, quick=True).left_unread == set()
    assert alice.entries_at("new/large") and read == [b"small", b"large"]


def test_a_download_outlives_the_revocation_of_its_writer(world, monkeypatch):
    monkeypatch.setattr(download_manager, "SHARED_SIZE", 1)
    alice, bob = world.pair()
    bob.write("big", noise(20 * MIB))
    meet(bob, alice)
    carol = world.member("carol", alice)
    carol.scan()
    meeting = Meeting(carol, alice)
    take_turns([meeting], lambda: meeting.sent[alice] > MIB)
    alice.revoke(bob)
    meeting.run()
    assert tree(carol.folder) == tree(alice.folder) and meeting.sent[alice] < 21 * MIB


def test_what_was_read_ahead_is_not_published_if_the_file_has_changed_since(world):
    alice, bob = world.pair()
    alice.write("a", "first")
    alice.device.engine.read_large(alice.space.folders[0], (b"a",))
    alice.write("a", "later")
    os.utime(alice.folder / "a", (1, 1))
    meet(alice, bob)
    assert bob.files() == {"a": "later"}


def test_deleting_a_deep_tree_takes_statements_in_proportion_to_its_depth(tmp_path, monkeypatch):
    counts, real = [], Database.rows

    def counted(*arguments):
        counts[-1] += 1
        return real(*arguments)

    for depth in (100, 400):
        with World(tmp_path / str(depth)) as world:
            alice, bob = world.pair({"d/" * depth + "a": "text"})
            shutil.rmtree(alice.folder / "d")
            counts.append(0)
            with monkeypatch.context() as patch:
                patch.setattr(Database, "rows", counted)
                meet(alice, bob)
            assert not (bob.folder / "d").exists()
    assert counts[1] < 6 * counts[0]
