"""Syncing needs no more room than the files do."""

import shutil

import pytest

from store.blobs import download_manager
from store.fs import disks
from tests.support.disks import simulated_disk, used
from tests.support.systems import NEEDS_OPEN_FILES
from tests.support.world import DAY, Meeting, World, meet, noise, tree
from willowd.commands import leaving
from willowd.commands.history import restore
from willowd.engine.history_cleaner import RENAME_WAIT
from willowd.errors import UserError

KIB, MIB = 2**10, 2**20
LOG = noise(MIB, 99)


@pytest.fixture(params=[False, True], ids=["plain", "sealed"])
def any_world(request, tmp_path):
    with World(tmp_path, sealed=request.param) as world:
        yield world


def send(alice, bob, files):
    """Writes the files at alice, or deletes those that are None, and lets the two meet."""
    for name, content in files.items():
        alice.write(name, content) if content is not None else (alice.folder / name).unlink()
    return meet(alice, bob)


def grow(alice, bob, count):
    """Returns the versions that the log has had, oldest first."""
    versions = [LOG + b"a line\n" * number for number in range(count)]
    for version in versions:
        send(alice, bob, {"log": version})
    return versions


def kept(node, name):
    """Returns the content of each version that `history` lists, oldest first."""
    history = node.store.history
    return [b"".join(history.read(history.get(v.version))) for v in reversed(node.history(f"notes/{name}"))]


def spool_files(node):
    return sorted((node.folder / ".willowd/spool").iterdir())


def write_sparse(file, size, offsets, length=4 * KIB):
    with file.open("wb") as stream:
        for offset in offsets:
            stream.seek(offset)
            stream.write(noise(length, offset))
        stream.truncate(size)
    return file.read_bytes()


def taken(file):
    return disks.bytes_taken(bytes(file))


def test_a_busy_log_costs_what_differs_and_each_version_comes_back(any_world):
    alice, bob = any_world.pair({"only copy": noise(MIB)})
    bob.set('history_size = "5 MiB"')
    send(alice, bob, {"only copy": None})
    versions = grow(alice, bob, 8)
    assert used(bob.folder / ".willowd") < 5 * MIB
    bob.write("log", "overwritten in place")
    assert (kept(bob, "only copy"), kept(bob, "log")) == ([noise(MIB)], versions[:-1])
    restore(bob.device, "notes/log", bob.history("notes/log")[-2].version)
    assert (bob.folder / "log").read_bytes() == versions[1]


def test_a_busy_file_is_thinned_out_before_another_loses_its_last_version(world):
    alice, bob = world.pair({"only copy": noise(100 * KIB)})
    bob.set('history_size = "350 KiB"')
    send(alice, bob, {"only copy": None})
    for seed in range(1, 7):
        send(alice, bob, {"busy": noise(100 * KIB, seed)})
        assert used(bob.folder / ".willowd/spool") <= 350 * KIB
    assert kept(bob, "busy") == [noise(100 * KIB, 4), noise(100 * KIB, 5)]
    for seed in (7, 8):
        send(alice, bob, {"busy": noise(300 * KIB, seed)})
    assert kept(bob, "only copy") == [noise(100 * KIB)]


def test_the_limit_counts_whole_blocks_and_holds_soon_after_a_deletion(world):
    names = [str(number) for number in range(60)]
    alice, bob = world.pair({name: name for name in names})
    bob.set('history_size = "64 KiB"')
    send(alice, bob, dict.fromkeys(names))
    world.now += RENAME_WAIT
    bob.work()
    assert 0 < used(bob.folder / ".willowd/spool") <= 128 * KIB


def test_the_newest_version_is_the_displaced_file_and_a_save_to_it_harms_no_other(world):
    alice, bob = world.pair()
    versions = grow(alice, bob, 4)
    inode = (bob.folder / "log").stat().st_ino
    send(alice, bob, {"log": "new"})
    [displaced] = spool_files(bob)
    assert displaced.stat().st_ino == inode
    displaced.write_text("a late save")
    assert kept(bob, "log") == versions[:-1]
    assert sorted(bob.files().values()) == ["a late save", "new"]


@pytest.mark.parametrize("pressure", ["compaction", "history_size", "disk"])
def test_a_displaced_file_that_was_saved_to_is_never_given_up(world, pressure):
    alice, bob = world.pair()
    grow(alice, bob, 2)
    [displaced] = spool_files(bob)
    with displaced.open("ab") as stream:
        stream.write(b"a late save")
    if pressure == "history_size":
        (bob.home / "settings.toml").write_text("history_size = 0")
        bob.device.reload_settings()
    with simulated_disk(bob.folder, (3 if pressure == "disk" else 100) * MIB):
        for number in range(3):
            alice.write("log", noise(MIB, number) if pressure == "disk" else LOG + b"more" * number)
            alice.scan()
            meet(alice, bob, scan=False)
    bob.scan()
    assert LOG + b"a late save" in tree(bob.folder).values()


@NEEDS_OPEN_FILES
def test_a_displaced_file_that_is_still_open_for_writing_is_not_compacted(world):
    alice, bob = world.pair()
    grow(alice, bob, 2)
    with spool_files(bob)[0].open("ab") as stream:
        grow(alice, bob, 2)
        stream.write(b"a late save")
    bob.scan()
    assert LOG + b"a late save" in tree(bob.folder).values()


def test_history_lists_no_version_whose_chunks_have_gone_and_leaves_none_behind(world):
    alice, bob = world.pair()
    versions = grow(alice, bob, 5)
    shutil.rmtree(bob.folder / ".willowd/history")
    assert kept(bob, "log") == versions[-2:-1]
    grow(alice, bob, 4)
    world.now += 31 * DAY
    bob.history()
    world.now += DAY
    assert (bob.history(), used(bob.folder / ".willowd/history"), spool_files(bob)) == ([], 0, [])
    grow(alice, bob, 4)
    leaving.leave(bob.device, "notes")
    assert not (bob.folder / ".willowd").exists()


def test_history_gives_way_oldest_first_and_status_says_so(any_world):
    alice, bob = any_world.pair({name: noise(MIB, seed) for seed, name in enumerate("abc")})
    with simulated_disk(bob.folder, 4 * MIB):
        for name in "bac":
            send(alice, bob, {name: None})
        send(alice, bob, {"new": noise(3 * MIB // 2, 9)})
    assert tree(bob.folder) == tree(alice.folder)
    assert [past.path for past in bob.history()] == ["c", "a"]
    assert list(bob.problems()) == ["b"] and "dropped from the history" in bob.problems()["b"]


def test_shared_chunks_give_way_too(world):
    alice, bob = world.pair()
    grow(alice, bob, 5)
    with simulated_disk(bob.folder, 4 * MIB):
        send(alice, bob, {"new": noise(3 * MIB // 2)})
    assert (tree(bob.folder), len(kept(bob, "log"))) == (tree(alice.folder), 1)


@pytest.mark.parametrize("content", [noise(5 * MIB, 1), b"x" * 5 * MIB], ids=["noise", "uniform"])
def test_a_file_that_cannot_fit_costs_no_history_and_stops_no_smaller_one(world, content):
    alice, bob = world.pair({"old": noise(MIB)})
    with simulated_disk(bob.folder, 4 * MIB):
        send(alice, bob, {"old": None})
        send(alice, bob, {"huge": content})
        send(alice, bob, {"small": "text", "medium": noise(2 * MIB, 2)})
    assert (sorted(bob.files()), kept(bob, "old")) == (["medium", "small"], [noise(MIB)])
    assert "needs 5 MiB" in bob.problems()["huge"]


def test_history_on_another_disk_does_not_give_way(world):
    alice, bob = world.pair({"old": noise(MIB)})
    send(alice, bob, {"old": None})
    with simulated_disk(bob.home, MIB), pytest.raises(OSError, match="No space left"):
        bob.store.room.make(bob.store.copies.spool(None), MIB)
    assert kept(bob, "old") == [noise(MIB)]


def test_an_update_that_does_not_fit_says_what_it_needs_and_goes_on_once_there_is_room(world):
    alice, bob = world.pair({"a": noise(2 * MIB)})
    bob.write("ballast~", noise(2 * MIB))
    with simulated_disk(bob.folder, 5 * MIB):
        alice.write("a", noise(2 * MIB, 1))
        alice.scan()
        meeting = Meeting(alice, bob).run()
        assert "needs 2 MiB, beside any version that it replaces; free 2 MiB" in bob.problems()["a"]
        (bob.folder / "ballast~").unlink()
        bob.work()
        meeting.run()
    assert (tree(bob.folder), bob.problems()) == (tree(alice.folder), {})


def test_a_file_is_renamed_on_a_disk_that_cannot_hold_it_twice(world):
    alice, bob = world.pair({"a": noise(2 * MIB)})
    with simulated_disk(bob.folder, 3 * MIB):
        send(alice, bob, {"a": None, "b": noise(2 * MIB)})
    assert tree(bob.folder) == tree(alice.folder)


@pytest.mark.parametrize(("count", "size"), [(100, 15 * KIB), (5, 400 * KIB)])
@pytest.mark.parametrize("mirror", [False, True])
def test_fetching_stops_at_the_floor(sealed_world, count, size, mirror):
    alice = sealed_world.owner({str(number): noise(size, number) for number in range(count)})
    bob = sealed_world.mirror(alice) if mirror else sealed_world.member("bob", alice)
    bob.set('min_free_space = "1 MiB"')
    with simulated_disk(bob.home.parent, 2 * MIB):
        meet(alice, bob)
        assert MIB - size - 8 * KIB < used(bob.home.parent) <= MIB
        assert count - bob.status().spaces[0].files_to_fetch >= 0.9 * MIB // (size + KIB)
        assert any("min_free_space" in message for message in bob.problems().values())
        assert len(bob.problems()) <= 6


def test_records_alone_do_not_fill_the_disk_of_the_home_and_deletions_still_arrive(world):
    alice, bob = world.pair({"gone": "old"})
    bob.set('min_free_space = "1 MiB"')
    with simulated_disk(bob.home, 400 * KIB):
        meeting = send(alice, bob, {"gone": None, "new": ""})
        assert (bob.entries_at("new"), bob.files(), meeting.exchanges[0].whole) == ([], {}, False)
        assert "is nearly full" in bob.problems()[None]
    meet(alice, bob)
    assert (bob.files(), bob.problems()) == ({"new": ""}, {})


def test_no_directory_or_empty_file_is_made_below_the_floor(world):
    alice, bob = world.pair()
    bob.set('min_free_space = "1 MiB"')
    with simulated_disk(bob.folder, MIB):
        (alice.folder / "directory").mkdir()
        send(alice, bob, {"empty": ""})
        assert tree(bob.folder) == {}
    bob.work()
    assert (tree(bob.folder), bob.problems()) == (tree(alice.folder), {})


def test_a_restore_never_drops_the_version_that_it_brings_back(world):
    alice, bob = world.pair({"a": noise(MIB), "b": noise(MIB, 1)})
    for name in "ab":
        send(alice, bob, {name: None})
    with simulated_disk(bob.folder, 2 * MIB), pytest.raises(UserError, match="nothing was restored"):
        restore(bob.device, "notes/a", None)
    with simulated_disk(bob.folder, 5 * MIB // 2):
        restore(bob.device, "notes/a", None)
    assert (tree(bob.folder), [past.path for past in bob.history()]) == ({"a": noise(MIB)}, ["a"])


@pytest.mark.posix("holes in the files that willowd writes")
@pytest.mark.parametrize("step", [7 * MIB, 200 * KIB], ids=["few extents", "scattered"])
def test_a_sparse_file_that_is_larger_than_the_disk_arrives_and_stays_sparse(any_world, step):
    alice, bob = any_world.pair()
    image = write_sparse(alice.folder / "image", 12 * MIB, range(0, 11 * MIB, step))
    room = taken(alice.folder / "image") + 16 * KIB
    with simulated_disk(bob.folder, 2 * MIB):
        meet(alice, bob)
        assert (bob.folder / "image").read_bytes() == image and taken(bob.folder / "image") <= room
        bob.set('history_size = "1 MiB"')
        send(alice, bob, {"image": None})
        restore(bob.device, "notes/image", None)
        assert (bob.folder / "image").read_bytes() == image and taken(bob.folder / "image") <= room


def cut_short(alice, bob, sent):
    """Returns a meeting in which alice has sent so many bytes."""
    alice.scan()
    meeting = Meeting(alice, bob)
    while meeting.sent[alice] < sent:
        meeting.turn()
    meeting.turn()
    return meeting


@pytest.mark.posix("holes in the files that willowd writes")
def test_a_resumed_download_stays_sparse_and_keeps_nothing_of_a_superseded_version(any_world):
    alice, bob = any_world.pair()
    write_sparse(alice.folder / "image", 16 * MIB, range(0, 16 * MIB, 4 * MIB), MIB)
    cut_short(alice, bob, 2 * MIB).close()
    assert not (bob.folder / "image").exists()
    image = write_sparse(alice.folder / "image", 10 * MIB, [4 * MIB], MIB)
    meet(alice, bob)
    assert (bob.folder / "image").read_bytes() == image and taken(bob.folder / "image") < 4 * MIB


@pytest.mark.parametrize("between", ["nothing", "a restart"])
def test_a_log_that_grows_faster_than_it_is_sent_still_arrives(any_world, between):
    alice, bob = any_world.pair()
    log = noise(7 * MIB)
    alice.write("log", log)
    alice.scan()
    meeting = Meeting(alice, bob)
    for _ in range(12):
        start = meeting.sent[alice]
        while meeting.sent[alice] < start + 2 * MIB and not meeting.level:
            meeting.turn()
        meeting.turn()
        if (bob.folder / "log").exists():
            break
        log += b"a line\n"
        alice.write("log", log)
        alice.scan()
        if between == "a restart":
            meeting.close()
            bob.restart()
            bob.device.engine.sweep()
            meeting = Meeting(alice, bob)
    assert log.startswith((bob.folder / "log").read_bytes())


def test_a_stalled_download_of_a_superseded_version_cannot_spoil_its_successor(world, monkeypatch):
    monkeypatch.setattr(download_manager, "SHARED_SIZE", 1)
    alice, carol = world.pair({"a": noise(4 * MIB)})
    bob = world.member("dave", alice)
    bob.scan()
    stalled = cut_short(carol, bob, MIB)
    send(alice, bob, {"a": noise(3 * MIB, 1)})
    assert tree(bob.folder) == tree(alice.folder)
    stalled.run()
    assert (tree(bob.folder), spool_files(bob)) == (tree(alice.folder), [])


def test_a_download_that_is_superseded_just_before_it_lands_is_not_fetched_again(world, monkeypatch):
    alice, bob = world.pair()
    with monkeypatch.context() as patch:
        patch.setattr(bob.store.downloads, "commit", lambda _: False)
        alice.write("log", LOG)
        meeting = cut_short(alice, bob, MIB).run(6)
        alice.write("log", LOG + b"a line")
        alice.scan()
        patch.setattr(bob, "work", lambda: None)
        meeting.run(4)
    assert meeting.run().sent[alice] < 1.5 * MIB and tree(bob.folder) == tree(alice.folder)
