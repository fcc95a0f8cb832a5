"""Two devices act at once."""

import itertools
import os
import re
import shutil

import pytest

from capabilities.timestamps import SECOND
from tests.support.world import DAY, meet, noise, tree
from willowd.commands import conflicts, files, leaving, resolving, spaces
from willowd.engine import repair
from willowd.errors import UserError


def all_meet(*nodes):
    for pair in 2 * list(itertools.combinations(nodes, 2)):
        meet(*pair)
    assert all(tree(node.folder) == tree(nodes[0].folder) for node in nodes)
    return nodes[0].files()


def plain(found):
    """With each conflict mark shortened to a star."""
    return sorted((re.sub(r" \(conflict [^)]*\)", "*", name), text) for name, text in found.items())


def copy_of(node):
    [name] = [name for name in node.files() if "(conflict" in name]
    return name


def in_conflict(world, name="report.txt"):
    alice, bob = world.pair({name: "old"})
    alice.write(name, "alice's")
    bob.write(name, "bob's")
    meet(alice, bob)
    return alice, bob


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_two_edits_give_both_versions_everywhere_and_one_copy_however_many_devices(world, order):
    alice, bob = world.pair({"report.txt": "old"})
    carol, reader = world.member("carol", alice, write=True), world.member("reader", alice)
    for node in (alice, bob):
        node.write("report.txt", node.name)
        node.scan()
    nodes = [[alice, bob, carol][n] for n in order]
    assert plain(all_meet(reader, *nodes)) == [("report*.txt", "alice"), ("report.txt", "bob")]
    assert re.fullmatch(r"report \(conflict 2027-01-15 [\w -]+\)\.txt", copy_of(reader))
    for node in (alice, carol):  # each writes a record for the copy
        node.write("report.txt", "the same further edit")
    assert plain(all_meet(reader, *nodes)) == [
        ("report*.txt", "alice"),
        ("report.txt", "the same further edit"),
    ]


def test_a_reader_shows_both_versions_though_the_writers_never_meet(world):
    alice, bob = world.pair({"a": "old"})
    reader = world.member("reader", alice)
    for node in (alice, bob):
        node.write("a", node.name)
    for node in (bob, alice):
        meet(node, reader)
    assert sorted(reader.files().values()) == ["alice", "bob"]


@pytest.mark.parametrize("who", [0, 1])
@pytest.mark.parametrize("name", ["report.txt", "x" * 251 + ".txt"], ids=["short", "longest"])
@pytest.mark.parametrize(
    ("acts_on", "act", "expected"),
    [
        ("file", "edit", ["alice's", "edited"]),
        ("file", "delete", ["alice's"]),
        ("copy", "edit", ["bob's", "edited"]),
        ("copy", "delete", ["bob's"]),
        ("copy", "rename over the file", ["alice's"]),
    ],
)
def test_either_side_of_a_conflict_is_an_ordinary_file(world, who, name, acts_on, act, expected):
    nodes = in_conflict(world, name)
    node = nodes[who]
    file = node.folder / (name if acts_on == "file" else copy_of(node))
    if act == "edit":
        file.write_text("edited")
    elif act == "delete":
        file.unlink()
    else:
        file.replace(node.folder / name)
    mine = node.files()
    assert all_meet(*nodes) == mine
    assert sorted(mine.values()) == expected
    assert [node.status().spaces[0].files_to_fetch for node in nodes] == [0, 0]


def test_a_second_conflict_on_the_same_day_does_not_replace_the_first_copy(world):
    alice, bob = in_conflict(world)
    alice.write("report.txt", "alice's second")
    bob.write("report.txt", "bob's second")
    assert sorted(all_meet(alice, bob).values()) == ["alice's", "alice's second", "bob's second"]


def test_an_edit_extends_the_version_on_disk_and_not_one_that_is_downloading(world):
    alice, bob = world.pair({"a": "old"})
    alice.write("a", big := noise(12 * 2**20))
    meet(alice, bob, turns=14)
    assert bob.status().spaces[0].files_to_fetch == 1
    bob.write("a", "bob's")
    assert sorted(all_meet(alice, bob).values(), key=len) == ["bob's", big.decode("latin-1")]


@pytest.mark.parametrize("write", [True, False])
def test_joining_with_a_copy_of_the_folder_costs_no_conflict_and_no_transfer(world, write):
    alice = world.owner({"big": noise(2**21), "d/a": "1"})
    bob = world.node("bob")
    shutil.copytree(alice.folder, bob.folder, copy_function=shutil.copy)
    bob.join(alice.grant("notes", bob, write=write), bob.folder)
    before = alice.store.entries.last_seq()
    assert sum(meet(alice, bob).sent.values()) < 20_000
    assert (tree(bob.folder), bob.problems()) == (tree(alice.folder), {})
    assert alice.store.entries.last_seq() == before


def test_the_same_edit_on_both_sides_is_no_conflict(world):
    alice, bob = world.pair({"a": "old"})
    for node in (alice, bob):
        node.write("a", noise(2**20))
    assert sum(meet(alice, bob).sent.values()) < 20_000
    assert all_meet(alice, bob).keys() == {"a"}


@pytest.mark.parametrize("deleter", [0, 1])
def test_an_edit_or_addition_survives_the_deletion_of_its_directory(world, deleter):
    nodes = world.pair({"d/edited": "old", "d/untouched": "old", "d/e/x": "old", "file": "old"})
    shutil.rmtree(nodes[deleter].folder / "d")
    (nodes[deleter].folder / "file").unlink()
    nodes[1 - deleter].write_all(kept := {"d/edited": "new", "d/e/added": "new", "file": "new"})
    assert all_meet(*nodes) == kept


@pytest.mark.parametrize("who", [0, 1])
@pytest.mark.parametrize("before", [{}, {"x": "old"}, {"x/old": "old"}])
def test_a_file_and_a_directory_of_one_name_both_survive(world, who, before):
    nodes = world.pair(before)
    for node in nodes:
        shutil.rmtree(node.folder / "x", ignore_errors=True)
        (node.folder / "x").unlink(missing_ok=True)
    nodes[who].write("x", "the file")
    nodes[1 - who].write("x/inner", "inside")
    assert plain(all_meet(*nodes)) == [("x*", "the file"), ("x/inner", "inside")]


def test_a_displaced_file_that_was_deleted_does_not_come_back_when_the_directory_goes(world):
    alice = world.node("alice")
    spaces.create(alice.device, "notes", None)
    bob = world.member("bob", alice, write=True, bind=False)
    alice.put("notes/d/x", "1")
    bob.put("notes/d", "2")
    meet(alice, bob)
    for name in reversed(alice.ls()):
        files.rm(alice.device, f"notes/{name}", recursive=False)
    meet(alice, bob)
    assert alice.ls() == bob.ls() == []


OLD = {"deleted": "old", "edited then deleted": "old", "updated": "old", "dir/deleted": "old", "own": "old"}
MOVED_ON = {"updated": "newest", "own": "old"}


def move_on(alice, *others):
    for text in ("newer", "newest"):
        alice.write_all({"updated": text, "edited then deleted": text})
        all_meet(alice, *others)
    for name in ("deleted", "edited then deleted"):
        (alice.folder / name).unlink()
    shutil.rmtree(alice.folder / "dir")
    all_meet(alice, *others)


def test_a_device_that_returns_after_months_brings_nothing_back_and_keeps_its_edits(world):
    alice, bob = world.pair(OLD)
    move_on(alice)
    alice.scan()
    world.now += 200 * DAY
    alice.device.engine.sweep()
    bob.write("own", "bob's")
    assert all_meet(alice, bob) == {**MOVED_ON, "own": "bob's"}


@pytest.mark.parametrize("how", ["joins with an old copy", "leaves and joins again"])
def test_an_old_copy_brings_nothing_back_and_its_own_files_survive(world, how):
    alice, bob = world.pair(OLD)
    carol = world.member("carol", alice, write=True)
    if how == "leaves and joins again":
        leaving.leave(bob.device, "notes")
    else:
        bob = world.node("dave")
        bob.write_all(OLD)
    move_on(alice, carol)
    bob.write_all({"new": "bob's", "own": "bob's"})
    bob.join(alice.grant("notes", bob, write=True), bob.folder)
    found = all_meet(alice, bob, carol)
    assert plain(found) == [("new", "bob's"), ("own", "bob's"), ("own*", "old"), ("updated", "newest")]
    assert {past.path for past in bob.history()} == OLD.keys() - {"own"}


def test_an_unknown_older_file_that_a_newcomer_brings_does_not_take_the_name(world):
    alice = world.owner({"a": "current"})
    bob = world.member("bob", alice, write=True, files={"a": "ancient"})
    os.utime(bob.folder / "a", (0, 0))
    assert plain(all_meet(alice, bob)) == [("a", "current"), ("a*", "ancient")]


@pytest.mark.parametrize("parts", [("home", "folder"), ("home",)])
def test_a_restored_device_brings_nothing_back_and_keeps_its_edits(world, parts):
    alice, bob = world.pair(OLD)
    restore = bob.back_up(*(getattr(bob, part) for part in parts))
    move_on(bob, alice)
    restore()
    bob.write("own", "bob's")
    assert all_meet(alice, bob) == {**MOVED_ON, "own": "bob's"}


@pytest.mark.parametrize("skew", [0, -DAY], ids=["clock runs on", "clock set back"])
def test_an_edit_from_before_a_restore_becomes_a_conflict_copy_and_not_history(world, skew):
    alice, bob = world.pair({"a": "old"})
    restore = bob.back_up(bob.home, bob.folder)
    bob.write("a", "before the restore")
    meet(alice, bob)
    restore()
    bob.skew = skew
    bob.write("a", "after the restore")
    assert sorted(all_meet(alice, bob).values()) == ["after the restore", "before the restore"]


def test_a_reader_keeps_such_an_edit_too(world):
    alice, bob = world.pair({"a": "old"}, write=False)
    restore = alice.back_up(alice.home, alice.folder)
    alice.write("a", "before the restore")
    meet(alice, bob)
    restore()
    alice.write("a", "after the restore")
    meet(alice, bob)
    assert plain(bob.files()) == [("a", "after the restore"), ("a*", "before the restore")]
    assert "kept and not sent" in bob.problems()[copy_of(bob)]


@pytest.mark.parametrize("forgets", ["by leaving", "by losing its index"])
def test_a_device_that_has_forgotten_its_own_work_does_not_overwrite_it(world, forgets):
    alice, bob = world.pair()
    bob.write("report", "months of work")
    meet(alice, bob)
    (bob.folder / "report").unlink()
    if forgets == "by leaving":
        leaving.leave(bob.device, "notes")
        bob.join(alice.grant("notes", bob, write=True), bob.folder)
    else:
        bob.lose_index()
    bob.put("notes/report", "new")
    assert plain(all_meet(alice, bob)) == [("report", "new"), ("report*", "months of work")]


def test_a_record_whose_content_a_restore_wiped_is_given_up_and_kept_if_it_turns_up_after_all(world):
    alice, bob = world.pair({"a": "old"})
    carol = world.member("carol", alice, write=True)
    restore = bob.back_up(bob.home, bob.folder)
    bob.write("a", big := noise(12 * 2**20))
    meet(bob, carol)
    meet(bob, alice, turns=14)
    restore()
    for _ in range(2):
        meet(alice, bob)
        assert [node.status().spaces[0].files_to_fetch for node in (alice, bob)] == [1, 1]
        bob.device.engine.sweep()
        world.now += repair.PATIENCE + SECOND
    assert all_meet(alice, bob) == {"a": "old"}
    assert [node.status().spaces[0].files_to_fetch for node in (alice, bob)] == [0, 0]
    assert plain(all_meet(alice, bob, carol)) == [("a", "old"), ("a*", big.decode("latin-1"))]


@pytest.mark.parametrize("years", [-20, -3, 3, 100])
def test_with_a_clock_years_off_the_later_edit_still_wins_with_no_conflict(world, years):
    alice, bob = world.pair({"a": "old"})
    bob.skew = years * 365 * DAY
    for number, node in enumerate([bob, alice, bob, alice, bob]):
        bob.skew *= number < 4  # at last it is put right
        node.write("a", f"edit {number}")
        assert all_meet(alice, bob) == {"a": f"edit {number}"}


def test_a_grant_that_has_expired_by_one_clock_does_not_block_the_others(world):
    alice = world.owner({"a/x": "1", "b/x": "2"})
    bob = world.member("bob", alice, "notes/a")
    bob.join(alice.grant("notes/b", bob, lifetime=DAY))
    alice.skew = 2 * DAY
    meet(alice, bob)
    assert bob.ls() == ["a/x"]


def test_two_machines_that_run_a_copy_of_one_home_are_reported_and_lose_nothing(world):
    alice = world.owner({"a": "old"})
    bob, twin = world.member("bob", alice, write=True, bind=False), world.node("twin")
    meet(alice, bob)
    for node in (bob, twin):
        node.close()
    shutil.copytree(bob.home, twin.home, dirs_exist_ok=True)
    for node in (bob, twin):
        node.open()
        node.put("notes/a", node.name)
    for node in (bob, twin, bob, twin):
        meet(alice, node)
    assert sorted(alice.files().values()) == ["bob", "twin"]
    assert "copy of this device's key" in bob.problems()[""]
    assert alice.problems() == {}


@pytest.mark.parametrize("who", [0, 1])
@pytest.mark.parametrize("keep", ["the file", "the copy", "the copy by its place", "a merged file"])
def test_resolve_settles_a_conflict_everywhere(world, who, keep):
    nodes = in_conflict(world, "d/report.txt")
    node, copy = nodes[who], copy_of(nodes[who])
    [listed] = conflicts.conflicts(node.device, None)
    assert (listed.space, listed.path, listed.copies) == ("notes", "d/report.txt", [copy])
    assert node.status().spaces[0].conflicts == 1
    name, body, expected = {
        "the file": ("report.txt", None, "bob's"),
        "the copy": (copy, None, "alice's"),
        "the copy by its place": (str(node.folder / copy), [b"alice's"], "alice's"),
        "a merged file": ("/elsewhere/report.txt", [b"merged"], "merged"),
    }[keep]
    resolving.resolve(node.device, "notes/d/report.txt", name, body)
    assert all_meet(*nodes) == {"d/report.txt": expected}
    assert [conflicts.conflicts(node.device, "notes") for node in nodes] == [[], []]
    assert len([past for past in node.history() if past.size > len("old")]) >= 1


def test_resolve_changes_nothing_on_bad_input(world):
    alice, _ = in_conflict(world)
    before = alice.files()
    with pytest.raises(UserError, match=r"give --keep one of 'report\.txt', 'report \(conflict"):
        resolving.resolve(alice.device, "notes/report.txt", "typo")
    with pytest.raises(UserError, match="names both"):
        resolving.resolve(alice.device, "notes/report.txt", "/elsewhere/report.txt", [b"x"], "report.txt")
    with pytest.raises(UserError, match="not in conflict"):
        resolving.resolve(alice.device, "notes/other", "report.txt")
    assert alice.files() == before


def test_a_file_deleted_on_both_sides_leaves_no_trace_when_its_directory_goes_before_a_scan(world):
    alice, bob = world.pair({"d/e/a": "1"})
    shutil.rmtree(alice.folder / "d/e")
    alice.scan()
    (bob.folder / "d/e/a").unlink()
    meet(alice, bob, scan=False)
    assert (all_meet(alice, bob), bob.problems()) == ({}, {})
