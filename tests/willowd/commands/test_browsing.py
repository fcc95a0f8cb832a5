"""The listings of the web page."""

import os

from tests.support.world import meet
from willowd.commands import browsing, files
from willowd.commands.browsing import browse


def rows(listing):
    return [(item.path, item.kind, item.files, item.size) for item in listing.items]


def test_a_listing_has_dates_and_the_totals_of_each_directory(any_world):
    alice = any_world.owner({"b": "12", "A": "", "z/one": "123", "z/deep/two": "1234", "z/gone": "12345"})
    (alice.folder / "empty").mkdir()
    (alice.folder / "z/gone").unlink()
    os.utime(alice.folder / "b", (1_000_000_000, 1_000_000_000))
    alice.scan()
    listing = browse(alice.device, "notes")
    assert rows(listing) == [
        ("empty", "directory", 0, 0),
        ("z", "directory", 2, 7),
        ("A", "file", 1, 0),
        ("b", "file", 1, 2),
    ]
    assert (listing.total, listing.files, listing.size) == (4, 4, 9)
    assert listing.items[-1].time.startswith("2001-09-09T01:46")
    assert listing.items[1].time.startswith("2027-01-15")
    assert rows(browse(alice.device, "notes/z")) == [("z/deep", "directory", 1, 4), ("z/one", "file", 1, 3)]


def test_a_conflict_counts_as_two_files_and_equal_work_as_one(world):
    alice, bob = world.pair()
    alice.write_all({"d/clash": "one", "d/same": "x"})
    bob.write_all({"d/clash": "two", "d/same": "x"})
    meet(alice, bob)
    assert rows(browse(alice.device, "notes")) == [("d", "directory", 3, 7)]
    assert {item.path for item in browse(alice.device, "notes/d").items} == set(alice.ls())
    files.rm(alice.device, "notes/" + next(path for path in alice.ls() if "conflict" in path), False)
    assert rows(browse(alice.device, "notes")) == [("d", "directory", 2, 4)]


def test_a_long_listing_comes_in_pages_and_can_be_searched(world, monkeypatch):
    monkeypatch.setattr(browsing, "PAGE_ITEMS", 2)
    monkeypatch.setattr("store.index.listing._BATCH", 2)
    alice = world.owner(dict.fromkeys(["a", "b", "Cat", "d", "scatter"], "x"))

    def page(start, find=""):
        listing = browse(alice.device, "notes", start, find)
        return [item.path for item in listing.items], listing.start, listing.total

    assert page(2) == (["Cat", "d"], 2, 5)
    assert page(99) == (["scatter"], 4, 5)
    assert page(-1, "cAT") == (["Cat", "scatter"], 0, 2)
    assert page(2, "nothing") == ([], 0, 0)
