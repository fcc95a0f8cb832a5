"""What every blob backend must do. A new backend adds itself to the fixture."""

import os

import pytest

from store.blobs.backends.base import LocalFile
from store.blobs.backends.local import LocalBackend
from tests.support.world import noise


@pytest.fixture(params=["local"])
def backend(tmp_path):
    (tmp_path / "spool").mkdir()
    return LocalBackend(os.fsencode(tmp_path / "spool"))


def test_any_range_of_a_blob_reads_as_it_was_put(backend):
    pieces = [noise(70_000), bytes(100_000), b"end", bytes(9000)]
    whole = b"".join(pieces)
    backend.put("a", pieces)
    backend.flush(["a"])
    for offset, length in [(0, len(whole)), (69_990, 20), (len(whole) - 2, 10), (len(whole), 1)]:
        assert backend.read("a", offset, length) == whole[offset : offset + length]


def test_a_local_file_is_taken_over(backend, tmp_path):
    (tmp_path / "download").write_bytes(b"text")
    backend.put("a", LocalFile(os.fsencode(tmp_path / "download")))
    backend.flush(["a"])
    assert (backend.read("a", 0, 10), (tmp_path / "download").exists()) == (b"text", False)


def test_a_put_that_fails_leaves_nothing(backend):
    def pieces():
        yield b"beginning"
        raise OSError("the source has failed")

    with pytest.raises(OSError, match="source"):
        backend.put("a", pieces())
    assert backend.list() == set()


def test_a_deleted_blob_is_neither_listed_nor_read_and_may_be_deleted_again(backend):
    for name in ("a", "b"):
        backend.put(name, [b"text"])
    backend.flush(["a", "b"])
    backend.delete("a")
    backend.delete("a")
    assert backend.list() == {"b"}
    with pytest.raises(FileNotFoundError):
        backend.read("a", 0, 1)
