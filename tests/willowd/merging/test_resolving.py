"""Looking at a conflict, merging its versions and keeping them all."""

import re

import pytest

from tests.support.systems import NEEDS_MODES
from tests.support.world import World, at_rest, meet, meet_all
from willowd.cli.main import run
from willowd.commands import comparing, conflicts, resolving
from willowd.commands.drafts import Drafts
from willowd.errors import UserError
from willowd.folders.scanner import Scanner
from willowd.merging.catalogue import Catalogue
from willowd.merging.versions import Version

OLD = "a\nb\nc\nd\ne\n"


def save(node, *contents, name="f.txt"):
    for content in contents:
        node.write(name, content)
        node.scan()


def apart(world, alices, bobs, old=OLD):
    alice, bob = world.pair({"f.txt": old})
    save(alice, *alices)
    save(bob, *bobs)
    meet(alice, bob)
    return alice, bob


def in_history(node):
    history = node.store.history
    kept = history.below(node.space.namespace, ())
    return {b"".join(history.read(p)).decode() for p in kept if not Version.of_record(p.record).is_directory}


def merge(node, name="f.txt"):
    return resolving.merge(node.device, f"notes/{name}")


def copy_name(node):
    [name] = [name for name in node.files() if "(conflict" in name]
    return name


@pytest.mark.parametrize(("sealed", "merger"), [(False, 0), (False, 1), (True, 0)])
def test_edits_made_in_place_on_two_devices_merge_though_neither_has_the_old_content(
    tmp_path, sealed, merger
):
    alices, bobs = "A\nb\nc\nd\nE\n", "a\nb\nC\nd\ne\n"
    with World(tmp_path, sealed=sealed) as world:
        nodes = apart(world, ["A\nb\nc\nd\ne\n", alices], ["a\nb\n?\nd\ne\n", bobs])
        assert OLD not in in_history(nodes[merger])
        assert comparing.compare(nodes[merger].device, "notes/f.txt").merges
        merge(nodes[merger])
        assert at_rest(*nodes)
        assert [node.files() for node in nodes] == [{"f.txt": "A\nb\nC\nd\nE\n"}] * 2
        assert in_history(nodes[merger]) >= {alices, bobs}


def test_a_merge_outlasts_more_saves_than_a_record_remembers(world):
    alice, _ = apart(world, [f"{n}\nb\nc\nd\ne\n" for n in range(20)], ["a\nb\nc\nd\nE\n"])
    merge(alice)
    assert alice.files() == {"f.txt": "19\nb\nc\nd\nE\n"}


def test_a_conflict_is_merged_in_a_paused_space(world):
    alice, _ = apart(world, ["A\nb\nc\nd\ne\n"], ["a\nb\nc\nd\nE\n"])
    alice.store.pauses.pause(None)
    merge(alice)
    assert alice.files() == {"f.txt": "A\nb\nc\nd\nE\n"}


def test_an_undone_edit_stays_undone(world):
    alice, bob = world.pair({"f.txt": OLD})
    save(alice, "X\nb\nc\nd\ne\n")
    meet(alice, bob)
    save(alice, OLD)
    save(bob, "X\nb\nc\nd\nE\n")
    meet(alice, bob)
    merge(bob)
    assert bob.files() == {"f.txt": "a\nb\nc\nd\nE\n"}


def test_the_history_supplies_a_common_version_that_cannot_be_rebuilt(world):
    alice, bob = world.pair({"f.txt": OLD})
    alice.put("notes/f.txt", "A\nb\nd\ne\n")
    save(bob, "a\nb\nd\nE\n")
    meet(alice, bob)
    with pytest.raises(UserError, match="is not here"):
        merge(bob)
    merge(alice)
    assert alice.files() == {"f.txt": "A\nb\nd\nE\n"}


def test_three_versions_merge_and_a_late_edit_of_one_merges_with_the_result(world):
    alice, bob = world.pair({"f.txt": OLD})
    carol = world.member("carol", alice, write=True)
    meet(alice, carol)
    for node, text in ((carol, "a\nb\nC\nd\ne\n"), (bob, "a\nB\nc\nd\ne\n"), (alice, "A\nb\nc\nd\ne\n")):
        save(node, text)
    meet(alice, carol)
    meet(alice, bob)
    save(carol, "a\nb\nc\nd\nE\n", name=copy_name(carol))
    merge(alice)
    assert alice.files() == {"f.txt": "A\nB\nC\nd\ne\n"}
    meet_all(alice, bob, carol)
    merge(bob)
    assert bob.files() == {"f.txt": "A\nB\nc\nd\nE\n"}


def test_an_edit_made_after_the_conflict_is_merged_too(world):
    alice, _ = apart(world, ["A\nb\nc\nd\ne\n"], ["a\nb\nc\nd\nE\n"])
    alice.write("f.txt", "a\nb\nC\nd\nE\n")
    merge(alice, copy_name(alice))
    assert alice.files() == {"f.txt": "A\nb\nC\nd\nE\n"}


@pytest.mark.parametrize(
    ("one", "other", "cause"),
    [
        ("a\nX\nc\nd\ne\n", "a\nY\nc\nd\ne\n", "clash"),
        (OLD + "x\n", OLD + "y\n", "both add lines after line 5"),
        ("\0" + OLD, OLD + "y\n", "not text"),
        ("x" * 300 + OLD, OLD + "y\n", "larger than"),
    ],
)
def test_a_merge_that_is_refused_changes_nothing(world, monkeypatch, one, other, cause):
    monkeypatch.setattr(comparing, "MAX_TEXT", 200)
    alice, _ = apart(world, [one], [other])
    before = alice.files(), alice.store.entries.last_seq()
    with pytest.raises(UserError, match=f"{cause}.*--keep"):
        merge(alice)
    assert cause in comparing.compare(alice.device, "notes/f.txt").reason
    assert (alice.files(), alice.store.entries.last_seq()) == before


def test_files_that_were_made_apart_are_not_merged(world):
    alice, bob = world.pair()
    save(alice, OLD)
    save(bob, OLD + "f\n")
    meet(alice, bob)
    with pytest.raises(UserError, match="no version is known"):
        merge(alice)


@pytest.mark.parametrize(("step", "is_scanned"), [("add", False), ("publish", False), ("publish", True)])
@pytest.mark.parametrize("in_copy", [False, True])
def test_a_save_during_the_merge_stays_in_the_folder(world, monkeypatch, step, is_scanned, in_copy):
    alice, bob = apart(world, ["A\nb\nc\nd\ne\n"], ["a\nb\nc\nd\nE\n"])
    name, original = copy_name(alice) if in_copy else "f.txt", getattr(Drafts, step)

    def after_a_save(*arguments):
        alice.write(name, "saved meanwhile")
        if is_scanned:
            alice.scan()
        return original(*arguments)

    monkeypatch.setattr(Drafts, step, after_a_save)
    if step == "add":
        with pytest.raises(UserError, match="has changed meanwhile"):
            merge(alice)
    else:
        merge(alice)
    meet_all(alice, bob)
    assert "saved meanwhile" in bob.files().values() and alice.files() == bob.files()


@NEEDS_MODES
def test_a_merge_takes_a_new_executable_bit_and_the_stricter_privacy(world):
    alice, bob = world.pair({"f.txt": OLD})
    (alice.folder / "f.txt").chmod(0o700)
    save(alice, "A\nb\nc\nd\ne\n")
    save(bob, "a\nb\nc\nd\nE\n")
    meet(alice, bob)
    merge(bob)
    assert (bob.folder / "f.txt").stat().st_mode & 0o777 == 0o700


def test_keeping_both_gives_the_copy_a_free_ordinary_name(world, monkeypatch):
    monkeypatch.setattr("platform.node", lambda: "laptop")
    alice, bob = apart(world, ["alice's"], ["bob's"])
    bob.write("f-laptop.txt", "not scanned yet")
    resolving.keep_both(bob.device, "notes/f.txt")
    meet(alice, bob)
    expected = {"f.txt": "bob's", "f-laptop.txt": "not scanned yet", "f-laptop-2.txt": "alice's"}
    assert alice.files() == bob.files() == expected
    assert conflicts.conflicts(alice.device, None) == []


def test_the_copy_of_an_ignore_file_keeps_its_name(world):
    alice, bob = world.pair({".willowignore": "a\n"})
    for node in (alice, bob):
        save(node, f"a\n{node.name}\n", name=".willowignore")
    meet(alice, bob)
    with pytest.raises(UserError, match="cease to hold"):
        resolving.keep_both(alice.device, "notes/.willowignore")


def test_a_listing_names_the_authors_and_looks_at_no_other_file(world, monkeypatch):
    alice, bob = world.pair({f"other{n}": "" for n in range(30)})
    visitor = world.member("visitor", alice, bind=False)
    save(alice, "alice's")
    save(bob, "bob's!")
    meet(alice, bob)
    save(bob, "bob's")  # This gives Alice's copy a record that Bob signs.
    save(alice, "1", name="g")
    save(bob, "2", name="g")
    meet_all(alice, bob, visitor, rounds=1)
    looked_at, at = set(), Catalogue.at
    monkeypatch.setattr(
        Catalogue, "at", lambda self, path, *rest: looked_at.add(path) or at(self, path, *rest)
    )
    monkeypatch.delattr(Scanner, "scan")
    for node in (alice, bob, visitor):
        first, second = conflicts.conflicts(node.device, "notes")
        assert [(v.author, v.size) for v in first.versions] == [(bob.id, 5), (alice.id, 7)]
        assert [v.name == "this device" for v in second.versions] == [node is bob, node is alice]
    assert "notes/f.txt and 1 more file" in conflicts.conflicts_hint(bob.device, bob.space, ())
    assert conflicts.conflicts_hint(bob.device, bob.space, (b"d",)) is None
    assert not any(path[-1].startswith(b"other") for path in looked_at)


def test_a_listing_has_a_copy_that_has_not_arrived_and_not_one_that_was_just_deleted(world):
    alice, bob = apart(world, ["alice's"], ["bob's"])
    carol = world.member("carol", alice)
    (alice.folder / copy_name(alice)).unlink()
    meet(alice, carol, scan=False)
    [conflict] = conflicts.conflicts(carol.device, None)
    assert [version.here for version in conflict.versions] == [True, False]
    (bob.folder / copy_name(bob)).unlink()
    assert conflicts.conflicts(bob.device, None) == []


def test_the_commands_show_a_diff_as_plain_text_and_take_the_copy_on_disk(world, capsys):
    alice, _ = apart(world, ["\x1b[2J\nb\nc\nd\ne\n"], ["a\nb\nc\nd\nE\n"])
    copy = alice.folder / copy_name(alice)
    alice.close()

    def willowd(*arguments):
        with pytest.raises(SystemExit) as ending:
            run(["--home", str(alice.home), *arguments])
        return ending.value.code, *capsys.readouterr()

    _, _, listed = willowd("conflicts")
    assert re.search(r"by this device, \d{4}-\d\d-\d\d \d\d:\d\d, 13 B", listed)
    assert "    -a\n    +\\x1b[2J\n" in listed
    code, _, error = willowd("resolve", str(copy))
    assert code == 2 and "--keep-both" in error
    assert willowd("resolve", str(copy), "--merge")[:2] == (0, "")
    alice.open()
    assert alice.files() == {"f.txt": "\x1b[2J\nb\nc\nd\nE\n"}


def test_a_merge_of_ignore_files_takes_in_no_removed_rule_unasked(world):
    alice, bob = world.pair({".willowignore": "secret.env\nx\ny\nz\n"})
    alice.write_all({"secret.env": "password", ".willowignore": "secret.env\nx\ny\nz\nmore\n"})
    bob.write(".willowignore", "x\ny\nz\n")
    meet(alice, bob)
    resolving.merge(alice.device, "notes/.willowignore")
    meet(alice, bob)
    meet(alice, bob)
    assert "secret.env" not in bob.files() and "no longer ignores secret.env" in alice.messages()
