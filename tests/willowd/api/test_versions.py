"""History, conflicts and local changes."""

from datetime import UTC, datetime

import pytest

import willowd
from tests.support.api import sync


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
    assert await device.get("notes/a") == b"three"
    with pytest.raises(willowd.Error, match="earlier version"):
        await device.remove(versions[2])
    await device.restore(versions[2])
    assert await device.get("notes/a") == b"one"
    await device.restore(versions[1], to=tmp_path / "aside")
    assert ((tmp_path / "aside/a").read_bytes(), await device.get("notes/a")) == (b"two", b"one")
    with pytest.raises(willowd.Error, match="2001"):
        await device.restore("notes/a", at=datetime(2001, 6, 1, 0, 0, 0, 5, tzinfo=UTC))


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
