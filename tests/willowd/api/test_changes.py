"""The stream of changes."""

from datetime import UTC, datetime, timedelta

import pytest
import trio

import willowd
from tests.support.api import QUIET, opened
from willowd.commands import changes
from willowd.errors import UserError


async def test_changes_come_once_they_can_be_read_from_here_and_from_a_peer(tmp_path, attached):
    async with willowd.open_home(tmp_path / "a") as alice, opened(tmp_path / "b", attached=attached) as bob:
        await alice.create("notes")
        ticket = await alice.grant("notes", bob.id, expires=timedelta(days=1))
        assert await bob.join(ticket, tmp_path / "folder", name="hers") == "hers"
        async with alice.changes("notes/in") as own, bob.changes("hers/in") as heard:
            await alice.put("notes/out", b"elsewhere")
            await alice.put("notes/in/a", b"text")
            assert await anext(own) == willowd.Change("in/a", deleted=False)
            async with alice.serve(**QUIET) as there, bob.serve(**QUIET, peers=[there.address]):
                assert (written := await anext(heard)) == willowd.Change("in/a", deleted=False)
                assert (tmp_path / "folder/in/a").read_bytes() == await bob.get(written) == b"text"
                assert await bob.list("hers/in") == [willowd.File("in/a", 4, "file", True)]
                await alice.remove("notes/in/a")
                assert (deleted := await anext(heard)) == willowd.Change("in/a", deleted=True)
            assert (written.author, deleted.author, deleted.target) == (alice.id, alice.id, "hers/in/a")
            assert datetime(2020, 1, 1, tzinfo=UTC) < written.modified <= deleted.modified
            assert (await anext(own)).deleted
            await alice.put("notes/in/b", b"after serving")
            assert (await anext(own)).path == "in/b"


async def test_a_cancelled_wait_loses_no_change_and_leaving_the_space_ends_the_stream(device):
    async with device.changes("notes") as stream:
        with trio.move_on_after(0.05) as waiting:
            await anext(stream)
        assert waiting.cancelled_caught
        await device.put("notes/a", b"1")
        await device.remove("notes/a")
        assert await anext(stream) == willowd.Change("a", True)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(device.leave, "notes")
            with pytest.raises(willowd.Error, match="no space"):
                await anext(stream)


async def test_changes_beyond_the_limit_wait_their_turn(world, monkeypatch):
    monkeypatch.setattr(changes, "MAX_PENDING_BYTES", 1)
    alice = world.owner({"a": "1", "d/e/f": "2"})
    seq, pending, batches = 0, [], []
    for _ in range(2):
        batch = await trio.to_thread.run_sync(changes.await_changes, alice.device, "notes", seq, pending)
        seq, pending = batch.seq, batch.pending
        batches.append([change.path for change in batch.changes])
    assert sorted(batches) == [["a"], ["d/e/f"]]


async def test_a_position_from_before_the_index_was_lost_is_refused(world):
    alice = world.owner({"a": "1"})
    with pytest.raises(UserError, match="rebuilt"), trio.fail_after(30):
        await trio.to_thread.run_sync(changes.await_changes, alice.device, "notes", 1000, [])
