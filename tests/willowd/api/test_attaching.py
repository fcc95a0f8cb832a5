"""Opening a home, with and without a daemon in it."""

import subprocess
import sys
from contextlib import AsyncExitStack

import pytest
import trio

import willowd
from tests.support.api import QUIET
from tests.support.world import noise
from willowd.api import connections
from willowd.api.content import MAX_PIECE


def test_dir_shows_the_exports_without_importing_them():
    program = (
        "import sys, willowd; print(*dir(willowd)); assert not {'trio', 'willowd.api'} & set(sys.modules)"
    )
    names = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert (
        {name for name in names.split() if name[0] != "_"} == set(willowd.__all__) == set(willowd.api.__all__)
    )


async def test_failures_are_one_kind_and_a_programs_own_pass_through(tmp_path, monkeypatch):
    monkeypatch.setattr(connections, "PATIENCE_SECONDS", 0)
    async with willowd.open_home(tmp_path) as device:
        with pytest.raises(willowd.Error, match="no space"):
            await device.get("notes/a")
        with pytest.raises(willowd.Error, match="in use"):
            async with willowd.open_home(tmp_path):
                pass
        with pytest.raises(FileNotFoundError):
            async with device.serve(**QUIET) as server:
                raise FileNotFoundError
        async with device.serve(listen=server.address, discovery=False):
            await device.create("notes")
    with pytest.raises(willowd.Error, match="closed"):
        await device.list("notes")


async def test_closing_a_device_ends_a_wait_in_another_task(tmp_path):
    async def wait(changes):
        with pytest.raises(willowd.Error, match="this device is closed"):
            await anext(changes)

    with trio.fail_after(60):
        async with trio.open_nursery() as nursery, willowd.open_home(tmp_path) as device:
            await device.create("notes")
            async with device.changes("notes") as changes:
                nursery.start_soon(wait, changes)
                await device.list("notes")


async def test_a_program_leaves_a_daemon_running_and_outlives_its_death(alice):
    alice.run("create", "notes", alice.folder)
    alice.start()
    async with willowd.open_home(alice.home) as device, device.serve() as server:
        assert (device.id, server.address) == (alice.id, alice.address)
        alice.run("create", "more")
        assert device.spaces == ["more", "notes"]
        await device.put("notes/a", old := noise(4 * MAX_PIECE))
    assert alice.json("status")["running"]

    async def dying():
        yield noise(2 * MAX_PIECE, seed=1)
        alice.kill()
        yield b"the rest"

    async with willowd.open_home(alice.home) as device, device.changes("notes") as changes:
        async with device.read("notes/a") as stream:
            with pytest.raises(willowd.Error, match="daemon stopped"):
                await device.put("notes/a", dying())
            with pytest.raises(willowd.Error, match="daemon stopped"):
                async for _ in stream:
                    pass
        with pytest.raises(willowd.Error, match="has stopped"):
            await anext(changes)
        alice.run("put", "notes/b", stdin=b"meanwhile")
        alice.start()
        assert (await anext(changes)).path == "b"
        assert await device.get("notes/a") == (alice.folder / "a").read_bytes() == old


async def test_a_daemon_that_stops_ends_a_wait_and_a_write(tmp_path):
    async def fails(function, *arguments):
        with pytest.raises(willowd.Error, match="daemon"):
            await function(*arguments)

    async def unfinished():
        yield noise(2 * MAX_PIECE)
        begun.set()
        await stopped.wait()

    begun, stopped = trio.Event(), trio.Event()
    async with willowd.open_home(tmp_path) as host, AsyncExitStack() as stack:
        await host.create("notes")
        async with trio.open_nursery() as nursery:
            async with host.serve(**QUIET):
                device = await stack.enter_async_context(willowd.open_home(tmp_path))
                changes = await stack.enter_async_context(device.changes("notes"))
                nursery.start_soon(fails, anext, changes)
                nursery.start_soon(fails, device.put, "notes/a", unfinished())
                await begun.wait()
            stopped.set()
        assert await host.list("notes") == []
