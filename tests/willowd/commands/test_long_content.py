"""Content that is longer than the disk allows."""

import itertools

import pytest

from store.blobs import stream_limit
from tests.support.disks import simulated_disk, used
from willowd.commands import files

MIB = 2**20


@pytest.mark.parametrize("byte", [b"y", b"\0"], ids=["data", "holes"])
def test_put_stops_above_the_floor_and_leaves_the_file_and_its_history(world, monkeypatch, byte):
    monkeypatch.setattr(stream_limit, "MAX_SPARSE_SIZE", MIB)
    alice = world.owner({"a": "first"})
    alice.put("notes/a", "second")
    before, history, peaks = used(world.root), alice.history(), []
    alice.store.room.floor = 8 * MIB

    def pieces():
        for piece in itertools.repeat(byte * MIB, 32):
            peaks.append(used(world.root))
            yield piece

    with simulated_disk(world.root, 16 * MIB), pytest.raises(OSError, match="min_free_space"):
        files.put(alice.device, "notes/a", pieces())
    assert max(peaks) <= 8 * MIB
    assert (used(world.root), alice.history(), alice.cat("notes/a")) == (before, history, b"second")
