"""Going back to a time, restoring elsewhere, and versions of which only the record is here."""

import shutil

import pytest

from capabilities.timestamps import SECOND
from store.index import superseded
from tests.support.recalling import connected
from tests.support.rogue import Rogue, authored
from tests.support.world import DAY, meet, meet_all, tree
from willowd.commands import files
from willowd.commands.history import cat_version, history
from willowd.commands.restoring import Restoration, preview, restore
from willowd.commands.reverting import revert
from willowd.errors import NeedsConsent, UserError
from willowd.folders import deletions
from willowd.formats.moments import exact_text
from willowd.merging.meta import Kind, Meta

MONDAY = {"d/edited": "monday", "d/deleted": "short-lived", "d/same": "same"}
TUESDAY = {"d/edited": "tuesday", "d/same": "same", "d/new": "new"}


@pytest.fixture
def week(world):
    """Alice edits by hand on three days, and Bob follows. It is an hour after the last edit."""
    alice, bob = world.pair(MONDAY)
    world.now += DAY
    alice.write_all({"d/edited": "tuesday", "d/new": "new"})
    (alice.folder / "d/deleted").unlink()
    meet(alice, bob)
    world.now += DAY
    alice.write_all({"d/edited": "wednesday", "d/deleted": "again"})
    meet(alice, bob)
    world.now += 3600 * SECOND
    return alice, bob


@pytest.mark.parametrize("who", [0, 1])
def test_a_directory_goes_back_to_a_time_and_later_files_stay(week, who):
    node, peer = week[who], week[1 - who]
    done = connected([node, peer], restore, node.device, "notes/d", None, "2 days ago")
    meet(node, peer)
    assert node.files() == peer.files() == {**MONDAY, "d/new": "new"}
    assert done.hints == ["restored 2 files", "kept 1 file that did not exist then"]
    assert restore(node.device, "notes/d", None, "2d").hints[0] == "nothing has changed since then"
    restore(node.device, "notes/d/edited", None)
    assert node.files()["d/edited"] == "wednesday"


@pytest.mark.parametrize("who", [0, 1])
def test_another_directory_gets_exactly_what_was_there_and_the_folder_stays(week, who, tmp_path):
    node, peer = week[who], week[1 - who]
    before = node.files()
    connected([node, peer], restore, node.device, "notes", None, "yesterday", str(tmp_path / "out/new"))
    assert tree(tmp_path / "out/new") == {"d": None} | {name: text.encode() for name, text in TUESDAY.items()}
    assert node.files() == before


def test_each_time_that_the_history_gives_brings_back_its_version(week, tmp_path):
    _, bob = week
    for old, text in zip(bob.history("notes/d/edited"), ("tuesday", "monday"), strict=True):
        restore(bob.device, "notes/d/edited", None, old.time, str(tmp_path / text))
        assert tree(tmp_path / text) == {"edited": text.encode()}


def test_a_time_before_the_file_and_a_version_with_a_time_are_refused(week):
    _, bob = week
    for version, at, says in [(None, "2d", "knows of nothing"), (1, "1d", "only one of them")]:
        with pytest.raises(UserError, match=says):
            restore(bob.device, "notes/d/new", version, at)


def test_a_device_that_joined_later_goes_by_the_authors_times(world, tmp_path):
    alice, bob = world.pair({"a": "first"})
    world.now += DAY
    bob.write("a", "second")
    meet(alice, bob)
    world.now += 2 * DAY
    carol = world.member("carol", alice)
    meet(alice, carol)
    restore(carol.device, "notes", None, "yesterday", str(tmp_path / "out"))
    assert tree(tmp_path / "out") == {"a": b"second"}


def test_what_is_here_is_restored_and_the_rest_is_named(week):
    alice, _ = week
    files.rm(alice.device, "notes/d/same", recursive=False)
    with pytest.raises(
        UserError, match=r"restored 1 file, but not 2 more.*notes/d/deleted.*no peer could be"
    ):
        restore(alice.device, "notes/d", None, "2d")
    assert alice.files()["d/same"] == "same"


def test_with_no_peer_an_older_version_is_restored_with_a_warning(world):
    alice = world.owner({"a": "first"})
    alice.put("notes/a", "second")
    (alice.folder / "a").unlink()
    assert "an older one is restored" in restore(alice.device, "notes/a", None).hints[0]
    assert alice.files() == {"a": "first"}


def test_restoring_undoes_a_deletion_that_is_held(world, monkeypatch):
    monkeypatch.setattr(deletions, "MASS_DELETION", 1)
    alice, bob = world.pair(MONDAY)
    shutil.rmtree(bob.folder / "d")
    with pytest.raises(UserError, match="undid the deletion"):
        restore(bob.device, "notes/d", None)
    meet(alice, bob)
    assert alice.files() == bob.files() == MONDAY


def test_the_history_lists_versions_that_only_peers_keep_with_their_authors_and_in_pages(week):
    alice, bob = week
    listed = history(alice.device, "notes", only_kept=False)
    assert sorted((old.path, old.event, old.author, old.is_here) for old in listed) == [
        ("d/deleted", "deleted", alice.id, False),
        *[("d/edited", "replaced", alice.id, False)] * 2,
    ]
    assert history(alice.device, "notes", only_kept=False, offset=1, limit=1) == listed[1:2]
    assert alice.history() == []
    assert history(bob.device, "notes", only_kept=False) == bob.history()
    assert {(old.author, old.is_here) for old in bob.history()} == {(alice.id, True)}
    pieces = []
    connected([alice, bob], cat_version, alice.device, "notes/d/edited", listed[0].version, pieces.append)
    assert pieces == [b"tuesday"]


def test_another_directory_is_never_overwritten(week, tmp_path):
    _, bob = week
    (tmp_path / "out").mkdir()
    (tmp_path / "out/same").write_text("mine")
    for to, says in [("out", "exists"), ("out/same", "not a directory")]:
        with pytest.raises(UserError, match=says):
            restore(bob.device, "notes/d", None, "2d", str(tmp_path / to))
    assert tree(tmp_path / "out") == {"same": b"mine"}


@pytest.mark.posix("it needs links")
def test_neither_a_peers_names_nor_links_lead_out_of_another_directory(world, tmp_path):
    alice = world.owner({"d/a": "text"})
    bob = world.member("bob", alice, write=True)
    [grant] = bob.space.grants
    outside, out = tmp_path / "up/outside", tmp_path / "up/out"
    outside.mkdir(parents=True)
    out.mkdir()
    (out / "d").symlink_to(outside)
    rogue = Rogue(alice).enter(bob.key, grant)
    link = Meta(Kind.LINK, detail=bytes(outside))
    rogue.push(authored(bob.key, grant.write, (b"link",), world.now, meta=link).signed)
    for path in [(b"..", b"x"), (b"../y",), (b".willowd", b"id"), (b"link", b"z")]:
        rogue.push(authored(bob.key, grant.write, path, world.now).signed)
    with pytest.raises(UserError, match="but not"):
        restore(alice.device, "notes", None, exact_text(world.now), str(out))
    assert {name for name in tree(tmp_path / "up") if not name.startswith("out/")} == {"out", "outside"}
    assert not (out / ".willowd").exists()


def test_a_reader_is_warned_beforehand(world):
    alice, bob = world.pair(write=False)
    assert [preview(node.device, "notes").is_read_only for node in (alice, bob)] == [False, True]


def test_records_are_bounded_in_number_and_age_and_unchanged_files_have_none(world, monkeypatch):
    monkeypatch.setattr(superseded, "MAX_PER_PATH", 3)
    monkeypatch.setattr(superseded, "MAX_RECORDS", 2)
    alice = world.owner({"a": "0", "same": "same"})
    for size in range(2, 7):
        alice.write("a", "x" * size)
        alice.scan()

    def sizes(name):
        return [row.record.content.size for row in alice.store.superseded.at(alice.space.namespace, (name,))]

    assert (sizes(b"a"), sizes(b"same")) == ([3, 4, 5], [])
    alice.device.engine.sweep()
    assert sizes(b"a") == [4, 5]
    for _ in range(superseded.LEAST_DAYS + 1):
        world.now += DAY
        alice.device.engine.sweep()
    assert sizes(b"a") == []


def test_older_ignore_rules_that_come_back_send_nothing_unasked(world):
    alice, bob = world.pair({".willowignore": "*.tmp\n"})
    world.now += DAY
    bob.write(".willowignore", "*.tmp\nsecret.env\n")
    meet(alice, bob)
    alice.write("secret.env", "password")
    restore(alice.device, "notes", None, "2 hours ago")
    meet(alice, bob)
    meet(alice, bob)
    assert bob.files() == {".willowignore": "*.tmp\n"} and "no longer ignores secret.env" in alice.messages()


def test_an_edit_that_arrives_while_a_peer_is_asked_is_not_replaced(world):
    alice, bob = world.pair({"a": "first"})
    carol = world.member("carol", alice, write=True)
    meet(alice, carol)
    carol.write("a", "carol's")
    meet(alice, carol)
    (bob.folder / "a").unlink()
    earlier = Restoration(bob.device, "notes/a", None, None, None)
    assert earlier.needs_peers()
    meet(alice, bob)
    later = Restoration(bob.device, "notes/a", None, None, None, earlier.seen_up_to)
    assert "a newer version has just arrived" in connected([bob, alice], later.run).hints[1]
    assert bob.files() == {"a": "carol's"}


def test_a_directory_gets_back_a_revoked_writers_earlier_work_but_not_its_later(world):
    alice, bob = world.pair()
    carol = world.member("carol", alice, write=True)
    bob.write_all({"honest": "before", "a": "good"})
    meet_all(alice, bob, carol)
    alice.revoke(bob)
    for content in ("evil", "worse"):
        world.now += DAY
        bob.write("a", content)
        meet(bob, carol)
    alice.write("honest", "after")
    meet_all(alice, carol)
    assert "passed over notes/a" in restore(carol.device, "notes", None, "2 hours ago").hints[1]
    assert carol.files() == {"honest": "before", "a": "good"}


def test_a_directorys_restore_publishes_nothing_that_was_never_shared(world):
    alice, bob = world.pair({"gone": "text"}, write=False)
    bob.write("diary", "private")
    revert(bob.device, "notes")
    bob.join(alice.grant("notes", bob, write=True))
    files.rm(alice.device, "notes/gone", recursive=False)
    meet(alice, bob)
    restore(bob.device, "notes", None)
    meet(alice, bob)
    assert alice.files() == {"gone": "text"}


def test_a_file_that_the_history_could_not_keep_is_not_replaced(world):
    alice = world.owner({"a": "first"})
    alice.set('history_size = "100 kB"')
    alice.put("notes/a", "x" * 200_000)
    with pytest.raises(UserError, match="history would not keep"):
        restore(alice.device, "notes/a", None)
    assert len(alice.files()["a"]) == 200_000


def test_a_rename_by_hand_is_no_deletion_and_what_is_kept_here_is_enough_for_success(world):
    alice = world.owner({"old": "renamed", "by hand": "lost", "by command": "kept"})
    (alice.folder / "old").rename(alice.folder / "new")
    (alice.folder / "by hand").unlink()
    files.rm(alice.device, "notes/by command", recursive=False)
    assert "restored 1 file, but not 1 more" in restore(alice.device, "notes", None).hints[0]
    assert alice.files() == {"new": "renamed", "by command": "kept"}


@pytest.mark.parametrize("is_made_again", [False, True])
def test_a_folder_that_was_deleted_whole_comes_back_from_a_peer(world, is_made_again):
    alice, bob = world.pair({"a": "text", "d/b": "more"})
    alice.put("notes/a", "newer")
    meet(alice, bob)
    shutil.rmtree(alice.folder)
    alice.scan()
    if is_made_again:
        alice.folder.mkdir()
    assert "willowd restore" in alice.messages()
    alice.store.address_book.note(bob.key.public, (), alice.clock())
    with pytest.raises(NeedsConsent, match="If it was moved"):
        restore(alice.device, "notes", None)
    for target, at in (("notes/a", None), ("notes", "1h")):
        with pytest.raises(UserError, match="first fetch it again"):
            restore(alice.device, target, None, at, refill_ok=True)
    with pytest.raises(UserError, match="have not all come back yet"):
        restore(alice.device, "notes", None, refill_ok=True)
    meet(alice, bob)
    assert alice.files() == bob.files() == {"a": "newer", "d/b": "more"} and not alice.messages()


def test_a_folder_that_turns_up_after_it_was_made_anew_changes_nothing(world):
    alice, bob = world.pair({"a": "text", "gone": "text"})
    away = alice.folder.rename(world.root / "away")
    with pytest.raises(UserError, match="no other device has had it"):
        restore(alice.device, "notes", None, refill_ok=True)
    alice.store.address_book.note(bob.key.public, (), alice.clock())
    with pytest.raises(UserError, match="have not all come back yet"):
        restore(alice.device, "notes", None, refill_ok=True)
    (bob.folder / "gone").unlink()
    shutil.rmtree(alice.folder)
    away.rename(alice.folder)
    meet_all(alice, bob)
    assert bob.files() == {"a": "text"} and "cannot sync" in alice.messages()


def test_what_a_quick_restore_replaces_outlasts_the_rest_of_a_full_history(world):
    alice = world.owner({"old": "o" * 80_000, "a": "first"})
    alice.set('history_size = "100 kB"')
    world.now += DAY
    files.rm(alice.device, "notes/old", recursive=False)
    alice.put("notes/a", "e" * 40_000)
    restore(alice.device, "notes/a", None)
    alice.work()
    assert 40_000 in [past.size for past in alice.history()]
    world.now += 2 * DAY
    alice.put("notes/b", "first")
    alice.put("notes/b", "b" * 70_000)
    restore(alice.device, "notes/b", None)
    assert alice.files()["b"] == "first"
