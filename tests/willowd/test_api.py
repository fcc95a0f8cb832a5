from datetime import timedelta

import pytest

import willowd

QUIET = {"listen": "127.0.0.1:0", "discovery": False}


async def test_changes_come_once_they_can_be_read_from_here_and_from_a_peer(tmp_path):
    async with willowd.open_home(tmp_path / "a") as alice, willowd.open_home(tmp_path / "b") as bob:
        await alice.create("notes")
        ticket = await alice.grant("notes", bob.id, expires=timedelta(days=1))
        assert await bob.join(ticket, tmp_path / "folder", name="hers") == "hers"
        async with alice.changes("notes/in") as own, bob.changes("hers/in") as heard:
            await alice.put("notes/out", b"elsewhere")
            await alice.put("notes/in/a", b"text")
            assert await anext(own) == willowd.Change("in/a", deleted=False)
            async with alice.serve(**QUIET) as there, bob.serve(**QUIET, peers=[there.address]):
                assert await anext(heard) == willowd.Change("in/a", deleted=False)
                assert (tmp_path / "folder/in/a").read_bytes() == await bob.get("hers/in/a") == b"text"
                assert await bob.list("hers/in") == [willowd.File("in/a", 4, "file", True)]
                await alice.remove("notes/in/a")
                assert await anext(heard) == willowd.Change("in/a", deleted=True)
            assert (await anext(own)).deleted
            await alice.put("notes/in/b", b"after serving")
            assert (await anext(own)).path == "in/b"


async def test_failures_are_one_kind_and_a_programs_own_pass_through(tmp_path):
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
