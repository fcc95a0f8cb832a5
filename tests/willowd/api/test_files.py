"""Listing, reading and writing files."""

import dataclasses
import io
import json
import os
import pickle
import tracemalloc
from datetime import UTC, datetime

import pytest
import trio

import willowd
from tests.support.api import paths_under
from tests.support.world import noise
from willowd.api import conversions
from willowd.api.content import MAX_PIECE
from willowd.commands.registry.programs import AuthoredFile


async def test_a_listed_file_has_its_time_and_author_and_can_be_given_back(device, tmp_path):
    await device.put(tmp_path / "notes/d/a", b"text")
    os.utime(tmp_path / "notes/d/a", (10**9, 10**9))
    (tmp_path / "notes/d/a").rename(tmp_path / "notes/d/b")
    [file] = await device.list("notes/d")
    assert (file.target, file.author) == ("notes/d/b", device.id)
    assert file.modified == datetime(2001, 9, 9, 1, 46, 40, tzinfo=UTC)
    assert await device.get(file) == await device.get(pickle.loads(pickle.dumps(file))) == b"text"

    plain = willowd.File("d/b", 4, "file", True)
    assert (file, hash(file), repr(file)) == (plain, hash(plain), repr(plain))
    assert json.dumps(dataclasses.asdict(file)) == '{"path": "d/b", "size": 4, "kind": "file", "here": true}'
    with pytest.raises(willowd.Error, match="names no space"):
        await device.remove(plain)
    await device.remove(file)
    assert await device.list("notes") == []


@pytest.mark.parametrize(("seconds", "year"), [(2**40, 9999), (-(2**40), 1)])
def test_any_time_that_a_peer_can_send_becomes_a_date(seconds, year):
    found = AuthoredFile("notes", "a", 0, "file", True, seconds * 10**6, "id", None)
    assert conversions.file(found).modified.year == year


async def test_content_may_come_from_a_buffer_a_file_or_an_iterable(device, tmp_path):
    async def pieces():
        yield b"te"
        yield b""
        yield bytearray(b"xt")

    (tmp_path / "source").write_bytes(b"text")
    async with await trio.open_file(tmp_path / "source", "rb") as file:
        for number, content in enumerate(
            [bytearray(b"text"), io.BytesIO(b"text"), file, [b"te", b"xt"], pieces()]
        ):
            await device.put(f"notes/{number}", content)
            assert await device.get(f"notes/{number}") == b"text"
    await device.put("notes/empty", b"")
    async with device.read("notes/empty") as stream:
        assert [piece async for piece in stream] == []
    for wrong in ("", io.StringIO(""), [1], None):
        with pytest.raises(TypeError):
            await device.put("notes/0", wrong)
    assert await device.get("notes/0") == b"text"


async def test_a_large_file_is_streamed_both_ways_in_bounded_memory(device):
    block, count, received = noise(MAX_PIECE), 24, 0
    tracemalloc.start()
    try:
        await device.put("notes/large", (block for _ in range(count)))
        # The first reader takes nothing, and so must hold its sender back.
        async with device.read("notes/large"), device.read("notes/large") as stream:
            async for piece in stream:
                received += len(piece)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert received == count * MAX_PIECE
    assert peak < 16 * MAX_PIECE


async def test_a_write_that_fails_or_is_cancelled_leaves_the_old_file_and_no_draft(device, tmp_path):
    async def failing():
        yield noise(2 * MAX_PIECE)
        raise FileNotFoundError

    async def cancelled():
        yield noise(2 * MAX_PIECE)
        scope.cancel()

    await device.put("notes/a", b"old")
    before = paths_under(tmp_path / "notes")
    with pytest.raises(FileNotFoundError):
        await device.put("notes/a", failing())
    with trio.CancelScope() as scope:
        await device.put("notes/a", cancelled())
    assert scope.cancelled_caught
    assert await device.get("notes/a") == b"old"
    with trio.fail_after(60):  # A daemon discards a draft once it sees that the caller has gone.
        while paths_under(tmp_path / "notes") != before:  # noqa: ASYNC110
            await trio.sleep(0.02)


async def test_an_endless_source_is_refused_at_once_if_its_target_is_wrong(device):
    with pytest.raises(willowd.Error, match="no space"):
        await device.put("nowhere/a", iter(lambda: bytes(1000), None))


async def test_a_read_may_be_left_early_and_one_that_breaks_off_is_an_error(device, tmp_path):
    await device.put("notes/a", noise(4 * MAX_PIECE))
    with pytest.raises(willowd.Error, match="no file"):
        async with device.read("notes/b"):
            pytest.fail("the block ran")
    with pytest.raises(FileNotFoundError):
        async with device.read("notes/a") as stream:
            await anext(stream)
            raise FileNotFoundError
    with pytest.raises(willowd.Error, match="has ended"):
        await anext(stream)
    async with device.read("notes/a") as stream:
        await trio.Path(tmp_path / "notes/a").write_bytes(b"shorter")
        with pytest.raises(willowd.Error, match="has changed"):
            async for _ in stream:
                pass
