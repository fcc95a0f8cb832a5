"""The folder of one space inside the folder of another."""

import shutil

import pytest
from msgspec.structs import replace

from store.index.phases import Phase
from tests.support.systems import NEEDS_LINKS
from tests.support.world import DAY, at_rest, meet, meet_all, tree
from willowd.commands import (
    files,
    grants,
    groups,
    leaving,
    overview,
    pausing,
    questions,
    revoking,
    sharing,
    spaces,
)
from willowd.commands.browsing import browse
from willowd.commands.relocating import relocate
from willowd.commands.restoring import restore
from willowd.commands.targets import target_of_place
from willowd.errors import NeedsConsent, UserError
from willowd.folders import nesting
from willowd.formats.tickets import parse_ticket
from willowd.reports.status import DaemonReport

FILES = {"cat.jpg": "cat", "2026/trip/beach.jpg": "beach"}


@pytest.fixture
def alice(world):
    """She has shared 2026/trip as a space, and then the folder around it."""
    node = world.node("alice")
    node.write_all(FILES)
    node.trip = node.folder / "2026/trip"
    spaces.create(node.device, "trip", str(node.trip), world.sealed)
    node.scan()
    assert sharing.target_for(node.device, str(node.folder)).result == "folder"
    node.scan()
    return node


def include(node, target, *, undo=False):
    return questions.confirm(node.device, target, undo, about="nested")


def test_the_new_receiver_gets_all_and_the_earlier_one_keeps_just_the_inner_folder(world, alice):
    bob = world.member("bob", alice, "trip", write=True)
    carol = world.member("carol", alice, "folder", write=True)
    meet_all(alice, bob, carol)
    assert (bob.files(), carol.files()) == ({"beach.jpg": "beach"}, FILES)
    bob.write("beach.jpg", "bob's")
    carol.write_all({"2026/trip/hotel.jpg": "carol's", "dog.jpg": "dog"})
    meet_all(alice, bob, carol)
    assert bob.files() == {"beach.jpg": "bob's", "hotel.jpg": "carol's"}
    assert alice.files() == carol.files() and len(alice.files()) == 4
    assert alice.ls("folder") == carol.ls("folder") == ["cat.jpg", "dog.jpg"]
    assert at_rest(alice, carol) and not alice.messages() and not carol.messages()


def test_a_path_on_disk_names_the_innermost_space_and_the_outer_name_points_to_it(alice):
    assert target_of_place(alice.device, "beach.jpg", str(alice.trip)) == "trip/beach.jpg"
    assert target_of_place(alice.device, "..", str(alice.trip)) == "folder/2026"
    assert target_of_place(alice.device, "folder/2026/trip/new.jpg", "") == "trip/new.jpg"
    with pytest.raises(UserError, match=r"give trip/new\.jpg"):
        alice.put("folder/2026/trip/new.jpg", "new")


@pytest.mark.parametrize("end", ["revoke", "unshare"])
def test_ending_the_outer_grant_ends_the_inner_one(world, alice, end):
    carol = world.member("carol", alice, "folder")
    meet(alice, carol)
    getattr(revoking, end)(alice.device, "folder", *[carol.id] * (end == "revoke"))
    alice.write_all({"later.jpg": "later", "2026/trip/later.jpg": "later"})
    meet(alice, carol)
    assert carol.files() == FILES


def test_pausing_the_outer_folder_pauses_the_inner_one(alice):
    pausing.pause(alice.device, "folder")
    assert [space.paused for space in alice.status().spaces] == [True, True]
    pausing.resume(alice.device, "folder", DaemonReport())
    assert [space.paused for space in alice.status().spaces] == [False, False]


def test_a_grant_beside_the_inner_folder_or_with_it_ignored_does_not_give_it(world, alice):
    bob = world.node("bob")
    assert not parse_ticket(alice.grant("folder/cat.jpg", bob)).inner
    assert [names for names, _ in parse_ticket(alice.grant("folder/2026", bob)).inner] == [(b"trip",)]
    alice.write(".willowignore", "2026/\n")
    done = grants.grant(alice.device, "folder", world.node("carol").id, False, None)
    assert not parse_ticket(done.result).inner and "is left out" in " ".join(done.hints)


def test_someone_elses_space_is_passed_on_only_with_consent_and_no_further_than_it_was_given(world):
    owner, bob, carol = world.owner({"a": "1"}), world.node("bob"), world.node("carol")
    bob.join(owner.grant("notes", bob), bob.folder / "theirs")
    spaces.create(bob.device, "mine", str(bob.folder))

    def give(pass_on):
        return grants.grant(bob.device, "mine", carol.id, True, None, pass_on=pass_on)

    with pytest.raises(NeedsConsent, match="holds notes"):
        give(None)
    assert not parse_ticket(give(False).result).inner
    [(_, inner)] = parse_ticket(give(True).result).inner
    assert inner.name == "notes" and inner.grant.write is None


def test_no_space_is_made_or_joined_inside_a_synced_folder(world, alice):
    with pytest.raises(UserError, match="a part of folder already"):
        spaces.create(alice.device, "more", str(alice.folder / "more"))
    with pytest.raises(UserError, match="a part of"):
        alice.join(world.owner(name="other").grant("notes", alice), alice.trip / "more")


def test_the_outer_spaces_entries_at_the_inner_place_are_relayed_and_reported_but_not_written(world, alice):
    bob, carol = world.node("bob"), world.node("carol")
    for node in (bob, carol):  # They have only the outer space, as with an older willowd.
        node.join(
            replace(parse_ticket(alice.grant("folder", node, write=True)), inner=()).text(), node.folder
        )
    bob.write("2026/trip/beach.jpg", "bob's")
    meet(alice, bob)
    meet(alice, carol)
    assert alice.files() == FILES and carol.files()["2026/trip/beach.jpg"] == "bob's"
    assert "another space's folder" in alice.problems()["2026/trip/beach.jpg"]
    assert (alice.cat("folder/2026/trip/beach.jpg"), alice.cat("trip/beach.jpg")) == (b"bob's", b"beach")


@pytest.mark.parametrize("new_name", ["trip", "renamed"])
def test_after_leaving_the_inner_space_its_files_stay_out_until_the_user_adds_them(alice, new_name):
    assert "stay out of folder" in " ".join(leaving.leave(alice.device, "trip").hints)
    alice.trip.rename(alice.trip.with_name(new_name))
    alice.lose_index()
    for folder in alice.store.spaces.folders():
        alice.store.phases.set(folder, Phase.UNSCANNED)
    alice.scan()
    assert alice.ls("folder") == ["cat.jpg"] and "another space's" in alice.problems()[f"2026/{new_name}"]
    with pytest.raises(UserError, match="nothing else waits"):
        questions.confirm(alice.device, "folder", False)
    include(alice, f"folder/2026/{new_name}", undo=True)
    assert alice.ls("folder") == ["cat.jpg"] and not alice.messages()
    include(alice, f"folder/2026/{new_name}")
    assert alice.ls("folder") == [f"2026/{new_name}/beach.jpg", "cat.jpg"]


def test_an_inner_folder_that_is_renamed_or_copied_is_not_sent_with_the_outer(alice):
    shutil.copytree(alice.trip, alice.folder / "copy")
    alice.scan()
    moved = alice.trip.rename(alice.folder / "italy")
    alice.scan()
    assert alice.ls("folder") == ["cat.jpg"] and "willowd relocate" in alice.problems()["italy"]
    with pytest.raises(UserError, match="still another space's folder"):
        include(alice, "folder/italy")
    relocate(alice.device, str(moved))
    include(alice, "folder/copy")
    assert (alice.ls("folder"), alice.ls("trip")) == (["cat.jpg", "copy/beach.jpg"], ["beach.jpg"])
    assert not alice.messages()


def test_a_folder_that_is_moved_into_another_stays_its_own_and_moves_along_with_it(world, alice):
    (world.root / "diary").mkdir()
    (world.root / "diary/secret").write_text("secret")
    spaces.create(alice.device, "diary", str(world.root / "diary"))
    relocate(alice.device, str((world.root / "diary").rename(alice.folder / "diary")))
    alice.folder = alice.folder.rename(world.root / "moved")
    assert len(relocate(alice.device, str(alice.folder)).hints) == 3
    alice.scan()
    assert (alice.ls("folder"), alice.ls("diary")) == (["cat.jpg"], ["secret"]) and not alice.messages()


def test_a_receiver_that_has_the_inner_space_elsewhere_keeps_it_there(world, alice):
    bob = world.member("bob", alice, "trip")
    hints = bob.join(alice.grant("folder", bob), world.root / "photos").hints
    meet(alice, bob)
    assert str(bob.folder) in hints[1] and bob.files() == {"beach.jpg": "beach"}
    assert (world.root / "photos/cat.jpg").exists() and not (world.root / "photos/2026/trip").exists()


@pytest.mark.parametrize(
    "names",
    [(b"..", b"outside"), (), (b".willowd",), (b"ignored",), pytest.param((b"link",), marks=NEEDS_LINKS)],
)
def test_a_granter_cannot_put_an_inner_space_over_the_receivers_other_files(world, alice, names):
    bob, outside = world.node("bob"), world.root / "bob/outside"
    ticket = parse_ticket(alice.grant("folder", bob, write=True))
    bob.join(replace(ticket, inner=()).text(), bob.folder)
    bob.write_all(
        {".willowignore": "ignored\nlink\n", "ignored/secret": "secret", "../outside/secret": "secret"}
    )
    if names == (b"link",):
        (bob.folder / "link").symlink_to(outside / "new")
    hints = bob.join(replace(ticket, inner=((names, ticket.inner[0][1]),)).text(), bob.folder).hints
    meet(alice, bob)
    assert "with no folder here" in hints[1] and alice.ls("trip") == ["beach.jpg"]


@pytest.mark.parametrize("where", ["away", "along, and not followed"])
def test_the_inner_grant_ends_with_the_outer_wherever_its_folder_has_gone(world, alice, where):
    bob, carol = world.member("bob", alice, "trip"), world.member("carol", alice, "folder")
    if where == "away":
        relocate(alice.device, str(alice.trip.rename(world.root / "away")))
        assert not alice.store.spaces.all()[0].nested
    else:
        alice.folder = alice.folder.rename(world.root / "moved")
        alice.write("2026/trip/beach.jpg", "edited")
        assert "has not followed" in relocate(alice.device, str(alice.folder)).hints[1]
    revoking.revoke(alice.device, "folder", carol.id)
    states = {grant.receiver: grant.state for grant in overview.grants(alice.device, "trip")}
    assert (states[bob.id], states[carol.id]) == ("live", "revoked")


@pytest.mark.parametrize("own", ["2026", "2026/trip"])
def test_an_inner_space_takes_nothing_from_a_space_that_the_receiver_has_there(world, alice, own):
    bob = world.node("bob")
    bob.write("2026/trip/private", "private")
    spaces.create(bob.device, "mine", str(bob.folder / own))
    bob.join(alice.grant("folder", bob, write=True), bob.folder)
    meet(alice, bob)
    assert alice.files() == FILES and len(bob.ls("mine")) == 1
    assert "--about nested" not in bob.messages()


def test_outer_rules_that_name_files_of_the_inner_folder_make_sharing_it_a_question(world, alice):
    bob = world.node("bob")
    alice.write(".willowignore", "*.env\n")
    assert "only its own .willowignore" in " ".join(grants.plan(alice.device, "folder", False, None).hints)
    alice.write("2026/trip/keys.env", "secret")
    with pytest.raises(NeedsConsent, match="ignore rules of folder name"):
        alice.grant("folder", bob)
    alice.write(".willowignore", "2026/trip/**\n")
    assert not grants.plan(alice.device, "folder", False, None).inner


def test_deleting_the_directory_around_an_inner_folder_leaves_it_and_advises_nothing(alice):
    files.rm(alice.device, "folder/2026", True)
    alice.scan()
    assert alice.files() == FILES and alice.problems() == {"2026": nesting.STAYS}


def test_a_group_gets_both_spaces_when_they_are_sealed(world):
    world.sealed = True
    alice, bob = world.node("alice"), world.node("bob")
    alice.write_all(FILES)
    for name, place in (("trip", "2026/trip"), ("folder", "")):
        spaces.create(alice.device, name, str(alice.folder / place), True)
    groups.create(alice.device, "family")
    groups.add(alice.device, "family", bob.id, ["prove"])
    bob.join(alice.grant("folder", "family"), bob.folder)
    meet_all(alice, bob, rounds=3)
    assert bob.files() == FILES


def test_a_folder_that_was_moved_in_and_left_before_any_scan_stays_out(world, alice):
    (diary := world.root / "diary").mkdir()
    (diary / "secret").write_text("secret")
    spaces.create(alice.device, "diary", str(diary))
    diary.rename(alice.folder / "diary")
    leaving.leave(alice.device, "diary")
    alice.scan()
    assert alice.ls("folder") == ["cat.jpg"]


def test_a_new_directory_in_the_place_of_one_that_was_kept_out_is_asked_about_again(alice):
    leaving.leave(alice.device, "trip")
    include(alice, "folder/2026/trip", undo=True)
    shutil.rmtree(alice.trip)
    alice.write("2026/trip/new", "new")
    assert "--about nested" in alice.problems()["2026/trip"]


def test_an_inner_space_does_not_take_the_joiners_files_out_from_under_its_rules(world, alice):
    bob = world.node("bob")
    bob.write_all({".willowignore": "*.env\n", "2026/trip/keys.env": "secret"})
    assert "is not free" in bob.join(alice.grant("folder", bob, write=True), bob.folder).hints[1]
    meet(alice, bob)
    assert "secret" not in alice.files().values()


def test_a_ticket_makes_an_inner_space_two_way_only_with_consent(world, alice):
    bob = world.member("bob", alice, "trip", files={"mine": "private"})
    ticket, photos = alice.grant("folder", bob, write=True), str(world.root / "photos")
    assert "join again with --yes" in bob.join(ticket, photos).hints[-1]
    meet_all(alice, bob)
    assert alice.ls("trip") == ["beach.jpg"]
    spaces.join(bob.device, ticket, photos, None, two_way_ok=True)
    meet_all(alice, bob)
    assert alice.ls("trip") == ["beach.jpg", "mine"]


def test_a_directory_that_was_kept_out_stays_out_in_the_place_of_a_synced_one(alice):
    alice.write("old/beach.jpg", "old")
    leaving.leave(alice.device, "trip")
    include(alice, "folder/2026/trip", undo=True)
    shutil.rmtree(alice.folder / "old")
    alice.trip.rename(alice.folder / "old")
    alice.scan()
    assert [file.size for file in files.ls(alice.device, "folder/old")] == [len("old")]


def test_going_back_in_time_takes_the_inner_folder_along(world, alice):
    world.now += DAY
    for target in ("folder/cat.jpg", "trip/beach.jpg"):
        alice.put(target, "junk")
    restore(alice.device, "folder", None, "2 hours ago", str(world.root / "copy"))
    assert tree(world.root / "copy")["2026/trip/beach.jpg"] == b"beach"
    restore(alice.device, "folder", None, "2 hours ago")
    assert alice.files() == FILES
    assert [inner.path for inner in browse(alice.device, "folder").inner] == ["2026/trip"]


def test_going_back_in_time_leaves_someone_elses_inner_space_alone(world, alice):
    carol = world.member("carol", alice, "folder", write=True)
    meet(alice, carol)
    world.now += DAY
    alice.put("trip/beach.jpg", "alice's edit")
    meet(alice, carol)
    assert "leaves out trip" in restore(carol.device, "folder", None, "2 hours ago").hints[-1]
    assert carol.files()["2026/trip/beach.jpg"] == "alice's edit"


def test_an_outer_folder_that_was_deleted_whole_comes_back_and_then_the_inner_one(world, alice):
    carol = world.member("carol", alice, "folder")
    meet(alice, carol)
    alice.store.address_book.note(carol.key.public, (), alice.clock())
    shutil.rmtree(alice.folder)
    with pytest.raises(UserError, match="around it is missing too"):
        restore(alice.device, "trip", None, refill_ok=True)
    for name in ("folder", "trip"):
        with pytest.raises(UserError, match="have not all come back yet"):
            restore(alice.device, name, None, refill_ok=True)
    meet_all(alice, carol)
    assert alice.files() == FILES and alice.ls("folder") == ["cat.jpg"] and not alice.messages()
