"""The watcher, on real directories."""

import errno
import math
import os
import pathlib
import threading
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import pytest
import trio

from willowd.commands import doctor
from willowd.folders import watcher

pytestmark = pytest.mark.linux("inotify")


@asynccontextmanager
async def watching(node):
    """Gives a function that waits for a hint of a path, and returns all that were hinted until then."""
    send, receive = trio.open_memory_channel(math.inf)

    async def run():
        with send:
            await watcher.watch(node.space.folders[0], lambda paths, *_: send.send_nowait(paths))

    async def hinted(*path):
        found = set()
        with trio.fail_after(60):
            while tuple(map(os.fsencode, path)) not in found:
                found |= await receive.receive()
        return found

    async with trio.open_nursery() as nursery:
        nursery.start_soon(run)
        await receive.receive()
        yield hinted
        nursery.cancel_scope.cancel()


async def test_a_tree_deeper_than_any_path_is_watched(world, monkeypatch):
    alice, parts = world.owner(), ["d"] * 3000
    monkeypatch.chdir(alice.folder)
    for part in parts:
        os.mkdir(part)
        os.chdir(part)
    try:
        async with watching(alice) as hinted:
            os.mkdir("new")
            await hinted(*parts, "new")
    finally:
        await trio.run_process(["rm", "-rf", alice.folder / "d"], cwd=world.root)


async def test_odd_names_and_moves_are_followed_and_markers_and_links_are_not(world):
    odd = os.fsdecode(b"\xff\n")
    alice = world.owner({f"{odd}/inner/a": "1", "d/.willowd/id": "", "leaves/a": "1"})
    (world.root / "outside").mkdir()
    (alice.folder / "link").symlink_to(world.root / "outside")
    async with watching(alice) as hinted:
        (alice.folder / odd).rename(alice.folder / "d" / odd)
        (alice.folder / "leaves").rename(world.root / "left")
        await hinted("leaves")
        alice.write_all({"d/.willowd/id": "2", "link/a": "2", "../../left/a": "2"})
        (alice.folder / "d" / odd / ".willowd").mkdir()
        alice.write(f"d/{odd}/inner/a", "2")
        assert len(await hinted("d", odd, "inner", "a")) == 1


async def test_a_directory_that_becomes_readable_is_watched(world):
    alice = world.owner({"closed/inner/a": "1"})
    (alice.folder / "closed").chmod(0)
    async with watching(alice) as hinted:
        (alice.folder / "closed").chmod(0o700)
        await hinted("closed")
        alice.write("closed/inner/a", "2")
        await hinted("closed", "inner", "a")


def instances():
    """Returns the number of watches of each inotify instance of this process."""
    found = []
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(FileNotFoundError):
            if "inotify" in os.readlink(f"/proc/self/fd/{descriptor}"):
                found.append(pathlib.Path("/proc/self/fdinfo", descriptor).read_text().count("inotify wd:"))
    return found


def tree_at(directory):
    from willowd.platform.inotify import Inotify

    directory.mkdir(parents=True, exist_ok=True)
    return Inotify(bytes(directory), threading.Event(), lambda _: False)


async def test_many_folders_share_one_instance_and_each_hears_only_of_its_own_files(world):
    nodes = [world.owner(name=f"node{number}") for number in range(6)]
    async with AsyncExitStack() as stack:
        hints = [await stack.enter_async_context(watching(node)) for node in nodes]
        assert instances() == [len(nodes)]
        for node in nodes:
            node.write(node.name, "new")
        for node, hinted in zip(nodes, hints, strict=True):
            assert await hinted(node.name) == {(node.name.encode(),)}
    assert instances() == []


def test_a_directory_in_two_trees_is_watched_until_both_have_given_it_up(tmp_path):
    with tree_at(tmp_path / "outer/inner/deep"), tree_at(tmp_path / "outer") as outer:
        with tree_at(tmp_path / "outer/inner") as inner, tree_at(tmp_path / "other"):
            (tmp_path / "outer/inner/a").touch()
            assert (inner.read(0), outer.read(0), instances()) == ({b"a"}, {b"inner/a"}, [4])
        (tmp_path / "outer/inner/b").touch()
        assert (outer.read(0), instances()) == ({b"inner/b"}, [3])
        with tree_at(tmp_path / "outer/inner") as inner:
            (tmp_path / "outer/inner").rename(tmp_path / "moved")
            assert outer.read(0) == {b"inner"}
            (tmp_path / "moved/c").touch()
            assert (inner.read(0), outer.read(0)) == ({b"c"}, set())


def test_a_full_queue_makes_only_its_own_tree_untrusted(tmp_path, monkeypatch):
    from willowd.platform import inotify, shared_inotify

    monkeypatch.setattr(shared_inotify, "MAX_QUEUED", 10)
    with tree_at(tmp_path / "busy") as busy, tree_at(tmp_path / "quiet") as quiet:
        for name in (*(f"busy/{number}" for number in range(11)), "quiet/a"):
            (tmp_path / name).mkdir()
        assert quiet.read(0) == {b"a"}
        with pytest.raises(inotify.Untrusted):
            busy.read(0)


def test_an_overflow_of_the_systems_queue_makes_every_tree_untrusted(tmp_path):
    from willowd.platform import inotify

    with tree_at(tmp_path / "busy") as busy, tree_at(tmp_path / "quiet") as quiet:
        files = [tmp_path / "busy" / name for name in "ab"]  # The system would merge the events of one file.
        for number in range(int(pathlib.Path("/proc/sys/fs/inotify/max_queued_events").read_text())):
            files[number % 2].touch()
        (tmp_path / "quiet/lost").touch()
        for tree in (busy, quiet):
            with pytest.raises(inotify.Untrusted):
                tree.read(0)


def test_doctor_names_the_limit_only_if_this_process_can_have_no_instance(world, monkeypatch):
    def refuse():
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    def finding():
        [(_, message)] = doctor._watches(alice.device)
        return message

    alice = world.owner()
    with tree_at(alice.folder):
        monkeypatch.setattr("willowd.platform.shared_inotify.INotify", refuse)
        assert "instances" not in finding()
    assert "inotify instances is used up; raise it with" in finding()
