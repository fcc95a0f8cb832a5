"""A file's record is stored once, and stays readable whichever of its rows goes first."""

import pytest

from tests.support.world import meet, noise


def rows_of(node, name):
    [entry], [folder] = node.entries_at(name), node.space.folders
    return entry, node.store.copies.get(entry.copy), node.store.files.get(folder, entry.path)


@pytest.mark.parametrize("side", [0, 1], ids=["scanned", "fetched"])
@pytest.mark.parametrize("change", ["remove", "set_aside", "unlink"])
def test_a_copy_and_a_file_keep_their_records_without_their_entry(world, side, change):
    node = world.pair({"d/a": "text"})[side]
    store, (entry, copy, file) = node.store, rows_of(node, "d/a")
    getattr(store.entries, change)(entry)
    assert store.copies.of_path(entry.namespace, entry.path) == [copy]
    store.copies.forget(copy.id)
    assert store.files.get(node.space.folders[0], entry.path) == file


def test_a_file_keeps_its_record_without_its_copy(world):
    alice = world.owner({"a": "text"})
    entry, copy, file = rows_of(alice, "a")
    alice.store.copies.forget(copy.id)
    assert alice.store.files.get(alice.space.folders[0], entry.path) == file


def test_a_small_file_takes_under_700_bytes_of_the_home(world):
    def size(node):
        node.restart()
        return sum(file.stat().st_size for file in node.home.glob("*.db*"))

    nodes = alice, bob = world.pair()
    before = list(map(size, nodes))
    alice.write_all({f"0/{number // 100}/file-{number}": noise(20, number) for number in range(1000)})
    meet(alice, bob)
    assert len(bob.files()) == 1000
    assert max(size(node) - empty for node, empty in zip(nodes, before, strict=True)) < 700 * 1000
