"""History, conflicts and local changes."""

from datetime import datetime

import pytest

import willowd
from tests.support.api import QUIET, sync


async def test_an_earlier_version_is_read_and_restored(device, tmp_path):
    for content in (b"one", b"two", b"three"):
        await device.put("notes/a", content)
    await device.remove("notes/a")
    versions = await device.history(tmp_path / "notes")
    assert [(v.target, v.deleted, v.author) for v in versions] == [
        ("notes/a", deleted, device.id) for deleted in (True, False, False)
    ]
    assert [await device.get(version) for version in versions] == [b"three", b"two", b"one"]
    await device.restore("notes/a")
    then = datetime.now()
    assert await device.get("notes/a") == b"three"
    with pytest.raises(willowd.Error, match="earlier version"):
        await device.remove(versions[2])
    await device.restore(versions[2])
    assert await device.get("notes/a") == b"one"
    await device.restore(versions[1], to=tmp_path / "aside")
    assert ((tmp_path / "aside/a").read_bytes(), await device.get("notes/a")) == (b"two", b"one")
    with pytest.raises(willowd.Error, match="only one"):
        await device.restore(versions[1], at=then)
    with pytest.raises(willowd.Error, match="as a time"):
        await device.restore("notes/a", at="soon")
    await device.restore("notes/a", at=then)
    assert await device.get("notes/a") == b"three"


async def test_a_file_that_was_deleted_by_hand_comes_back_from_a_peer(device, other, tmp_path):
    await other.join(await device.grant("notes", other.id))
    await device.put("notes/a", b"precious")
    async with device.serve(**QUIET) as there, other.serve(**QUIET, peers=[there.address]) as here:
        await here.sync()
        async with other.changes("notes") as changes:
            (tmp_path / "notes/a").unlink()
            await device.list("notes")
            assert (await anext(changes)).deleted
        [version] = await device.history("notes/a")
        assert not version.here
        await device.restore(version)
    assert (tmp_path / "notes/a").read_bytes() == b"precious"


async def test_conflicts_are_resolved_or_merged(device, other):
    names = ["kept", "merged", "rewritten"]
    await other.join(await device.grant("notes", other.id, write=True))
    for name in names:
        await device.put(f"notes/{name}", b"a\nb\nc\n")
    await sync(device, other)
    for name in names:
        await other.put(f"notes/{name}", b"a\nb\nC\n" if name == "merged" else b"theirs\n")
        await device.put(f"notes/{name}", b"A\nb\nc\n")
    await sync(device, other)

    kept, merged, rewritten = await device.conflicts()
    assert {file.author for file in kept.files} == {device.id, other.id}
    with pytest.raises(willowd.Error):
        await device.merge(kept)
    await device.resolve(kept, next(file for file in kept.files if file.author == other.id))
    await device.merge(merged)
    await device.resolve(rewritten, b"")
    assert await device.conflicts("notes") == []
    assert [await device.get(file) for file in await device.list("notes")] == [b"theirs\n", b"A\nb\nC\n", b""]


async def test_a_local_change_in_a_folder_that_may_only_be_read_is_reverted(device, other, tmp_path):
    await other.create("theirs")
    await other.put("theirs/a", b"shared")
    await device.join(await other.grant("theirs", device.id), tmp_path / "theirs")
    await sync(device, other)
    await device.list("theirs")
    (tmp_path / "theirs/a").write_bytes(b"edited here")
    await device.revert("theirs")
    await sync(device, other)
    await device.list("theirs")
    assert (tmp_path / "theirs/a").read_bytes() == b"shared"
